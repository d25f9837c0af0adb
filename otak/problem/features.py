"""Other coordinates in which a model may be simpler than in the standard space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.problem.space import StandardSpace

_REACH, _NODES = 12.0, 9601


@dataclass(frozen=True)
class _Physical:
    """Some of the physical inputs, centred and scaled, read from a table for speed."""

    space: StandardSpace
    columns: Array
    table: Array

    def __call__(self, u: Array) -> Array:
        z = np.array(self.space.correlated(self.space.snap(u)))
        place = (np.clip(z[:, self.columns], -_REACH, _REACH - 1e-9) + _REACH) * (
            (_NODES - 1) / (2 * _REACH)
        )
        node = place.astype(int)
        flat = node + _NODES * np.arange(len(self.columns))
        low = self.table[flat]
        z[:, self.columns] = low + (place - node) * (self.table[flat + 1] - low)
        return z


def feature_maps(space: StandardSpace) -> list[Callable[[Array], Array] | None]:
    """The standard space; then with bounded inputs, and with all inputs, on their own scale."""
    maps: list[Callable[[Array], Array] | None] = [space.snap if space.has_atoms else None]
    if not space.has_normal_copula:
        return maps
    coarse = np.linspace(-_REACH, _REACH, 241)
    x = space.marginal_values(np.tile(coarse[:, None], space.dimension))
    weights = np.exp(-(coarse**2) / 2)
    mean = np.average(x, axis=0, weights=weights)
    x = (x - mean) / np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    core = np.abs(coarse) <= 5
    usable = (np.diff(x[core], axis=0) > 0).all(axis=0) & np.isfinite(x).all(axis=0)
    bent = usable & (np.abs(x[core] - coarse[core, None]).max(axis=0) > 0.05)
    bounded = bent & (np.abs(x).max(axis=0) < 5)
    for chosen in dict.fromkeys(tuple(np.flatnonzero(mask)) for mask in (bounded, bent)):
        if chosen:
            from scipy.interpolate import PchipInterpolator

            columns = np.array(chosen)
            table = PchipInterpolator(coarse, x[:, columns])(np.linspace(-_REACH, _REACH, _NODES))
            maps.append(_Physical(space, columns, table.T.ravel()))
    return maps


def bounded_map(space: StandardSpace) -> Callable[[Array], Array] | None:
    """The standard space, with bounded inputs on their own scale: it would stretch their ends."""
    maps = feature_maps(space)
    is_bounded = [isinstance(m, _Physical) and np.abs(m.table).max() < 5 for m in maps]
    return maps[int(np.argmax(is_bounded))]
