"""Other coordinates in which a model may be simpler than in the standard space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otak._types import Array
from otak.problem.blocks import CopulaScores, Coupled
from otak.problem.space import StandardSpace

Map = Callable[[Array], Array] | None

_REACH = 12.0  # the table of an input spans so many standard deviations on each side
_NODES = 9601  # they lie 1/400 of a standard deviation apart
_COARSE = np.linspace(-_REACH, _REACH, 241)
_CORE = np.abs(_COARSE) <= 5
# An input is bent if it lies so many standard deviations from its normal score somewhere.
_BENT = 0.05
_BOUNDED = 5.0  # it is bounded if it stays within so many of its mean
_POSITIVE = 4.0  # an input has a logarithm if it keeps clear of 0 so many standard deviations down
_CLEAR = 1e-3  # clear of 0 is over this share of its median
_NEAR_ZERO = 0.1  # if it reaches 0, its logarithm goes on as a line under this share of its median


@dataclass(frozen=True)
class _Physical:
    """Some of the physical inputs, centred and scaled, read from a table for speed."""

    space: StandardSpace
    columns: Array
    table: Array

    def __call__(self, u: Array) -> Array:
        space, table = self.space, self.table.ravel()
        z = np.array(space.correlated(space.canonical(u)))
        if self.table.ndim > 1:  # a flat table was stored before there were rough inputs
            for axes, block in space.blocks:
                if block.rough.any():
                    z[:, axes] = block.unfolded(u[:, axes])
        place = (np.clip(z[:, self.columns], -_REACH, _REACH - 1e-9) + _REACH) * (
            (_NODES - 1) / (2 * _REACH)
        )
        node = place.astype(int)
        flat = node + _NODES * np.arange(len(self.columns))
        low = table[flat]
        z[:, self.columns] = low + (place - node) * (table[flat + 1] - low)
        return z


def feature_maps(space: StandardSpace, logs: bool = False, mixed: bool = False) -> list[Map]:
    """The standard space; then with bounded inputs, and with all inputs, on their own scale.

    With `logs`, the second has the logarithms of positive inputs, of which a product is a plane.
    If `mixed`, one more has all but the lognormal inputs on their own scale.
    Inputs with gaps or humps are on their own scale in all of them: the calls on one hump could not
    tell that the standard space is a poor guide to the next.
    """
    maps = [space.unfolded if space.is_rough else space.canonical if space.has_atoms else None]
    if any(isinstance(b, Coupled) and isinstance(b.copula, CopulaScores) for _, b in space.blocks):
        return list(maps)  # its scores are slow
    x = np.tile(_COARSE[:, None], space.dimension)
    for axes, block in space.blocks:
        if isinstance(block, Coupled):
            for i in np.flatnonzero(~block.rough).tolist():
                x[:, axes[i]] = block.marginals[i].to_physical(_COARSE)
    own, bent = _scaled(x)
    factors = np.isclose(x[_CORE][:-2] * x[_CORE][2:], x[_CORE][1:-1] ** 2, 1e-8, 0.0).all(axis=0)
    second = _scaled(_logarithms(x)) if logs else (own, bent & (np.abs(own).max(axis=0) < _BOUNDED))
    tables: dict[bytes, _Physical] = {}
    for values, mask in (second, (own, bent & ~(factors & mixed)), (own, bent)):
        if mask.any() and (key := mask.tobytes() + values[:, mask].tobytes()) not in tables:
            from scipy.interpolate import PchipInterpolator

            table = PchipInterpolator(_COARSE, values[:, mask])(
                np.linspace(-_REACH, _REACH, _NODES)
            )
            tables[key] = _Physical(space, np.flatnonzero(mask), np.ascontiguousarray(table.T))
    return [*maps, *tables.values()]


def _scaled(x: Array) -> tuple[Array, Array]:
    """The columns of `x`, centred and scaled; and which of them then differ from their scores."""
    weights = np.exp(-(_COARSE**2) / 2)
    x = x - np.average(x, axis=0, weights=weights)
    x /= np.sqrt(np.average(x**2, axis=0, weights=weights))
    usable = (np.diff(x[_CORE], axis=0) > 0).all(axis=0) & np.isfinite(x).all(axis=0)
    return x, usable & (np.abs(x[_CORE] - _COARSE[_CORE, None]).max(axis=0) > _BENT)


def _logarithms(x: Array) -> Array:
    """Of the columns that keep clear of 0; where one comes near it, that goes on as a line."""
    medians = x[len(x) // 2]
    ratios = x / np.where(medians > 0, medians, np.inf)
    kept = ratios[np.searchsorted(_COARSE, -_POSITIVE)] > _CLEAR
    floors = np.where(ratios[0] > 0, 0.0, _NEAR_ZERO)[kept]
    held, x = np.maximum(ratios[:, kept], floors), x.copy()
    x[:, kept] = np.log(held) + (ratios[:, kept] - held) / held
    return x


def bounded_map(space: StandardSpace) -> Map:
    """The standard space, with bounded inputs on their own scale: it would stretch their ends."""
    maps = feature_maps(space)
    is_bounded = [isinstance(m, _Physical) and np.abs(m.table).max() < _BOUNDED for m in maps]
    return maps[int(np.argmax(is_bounded))]
