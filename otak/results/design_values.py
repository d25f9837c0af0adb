"""The sensitivity factors, design values and partial factors of EN 1990 and ISO 2394."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otak import _checks
from otak._types import Array
from otak.problem.blocks import Coupled
from otak.problem.space import StandardSpace

# The search for a design point leaves the sign of a smaller sensitivity factor in doubt.
LEAST_SIGNED_FACTOR = 0.02


def sensitivity_factors(space: StandardSpace, point: Array) -> Array:
    """Minus each input's normal score at the standard design `point`, over that point's distance.

    Scores, unlike the standard coordinates, do not depend on the order of dependent inputs.
    """
    if not point.any():
        raise RuntimeError(
            "The inputs fail at their medians, so there is no design point to take factors from. "
            "Check the side of the event's threshold."
        )
    u = point[None, : space.dimension]  # the coordinates of a noise follow
    x = space.to_physical(u)
    scores = np.zeros(space.physical_dimension)
    scores[space.random] = space.correlated(u)[0]
    for axes, block in space.blocks:
        if not isinstance(block, Coupled):
            for column in space.random[axes].tolist():
                scores[column] = _marginal(space, column).to_standard(x[:, [column]]).item()
    return 0.0 - scores / np.linalg.norm(point)  # a bare minus would give a fixed input -0


def design_values(space: StandardSpace, alphas: Array, beta: float) -> Array:
    """The quantile of each marginal at the normal score ``-alpha * beta``."""
    values = space.constants.copy()
    for column in space.random.tolist():
        score = np.array([[-alphas[column] * beta]])
        values[column] = _marginal(space, column).to_physical(score).item()
    return values


def _marginal(space: StandardSpace, column: int) -> StandardSpace:
    return StandardSpace(space.distribution.getMarginal(column))


def partial_factor(characteristic: float, design: float, alpha: float) -> float:
    """An input is a resistance if it fails towards zero, so a load may be counted negative."""
    if abs(alpha) < LEAST_SIGNED_FACTOR or not characteristic * design > 0:
        return math.nan
    is_resistance = alpha * characteristic > 0
    return characteristic / design if is_resistance else design / characteristic


def characteristic_values(given: Any, names: Sequence[str]) -> dict[int, float]:
    """By column, from a value for each input or from a dict of some."""
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"characteristic has {unknown[0]!r}, which is no input. Use the names "
                f"{list(names)}."
            )
        columns = [names.index(name) for name in given]
        entries = list(given.values())
    else:
        columns = list(range(len(names)))
        entries = _checks.by_label("characteristic", given, names)
    try:
        values = np.asarray(entries, dtype=float).ravel()
    except (TypeError, ValueError):
        raise TypeError(
            f"characteristic must be a list of numbers, or a dict of them by name; got {given!r}."
        ) from None
    if len(values) != len(columns) or not np.isfinite(values).all():
        raise ValueError(
            f"characteristic must have one finite value for each of {[names[c] for c in columns]}, "
            f"got {given!r}. To leave an input out, give a dict of the others by name."
        )
    return dict(zip(columns, values.tolist(), strict=True))
