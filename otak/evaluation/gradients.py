"""The gradients that come with calls: in the standard space, and held against the values."""

from collections.abc import Sequence

import numpy as np
import openturns as ot
from scipy.spatial import KDTree

from otak._types import Array
from otak.evaluation.lattice import lattice_step
from otak.problem.space import StandardSpace

TEST_STEP = 0.1
"""Standard deviations between two calls that test their gradients.

Over that length the mean of the two gradients gives the change of a smooth output all but exactly,
and the rounding of a result file does not hide an error."""

_STEP = 1e-4  # this finite difference gives the slope of the map to the physical inputs
_SAME = 1e-9  # two standard points that are nearer than this are one
_CLOSE = (0.5 * TEST_STEP, 1.5 * TEST_STEP)
_TOLERANCE = 0.04  # of a typical change over that step: an adjoint is seldom better than a percent


def refuse_finite_differences(model: ot.Function) -> None:
    text = repr(model.getGradient())
    if "FiniteDifferenceGradient" in text or "class=NoGradient" in text:
        raise ValueError(
            "setUseGradient(True) needs the solver's own gradient, and this model has OpenTURNS's "
            "default, a finite difference (CenteredFiniteDifferenceGradient), which would make up "
            f"to {2 * model.getInputDimension()} hidden calls for each one. Give it a gradient, as "
            "in ot.PythonFunction(..., gradient=adjoint) or otak.ExternalModel(..., gradients=...)."
        )


def in_standard_space(
    space: StandardSpace, u: Array, gradient: Array | None, outputs: int
) -> Array:
    """The `gradient` of one call by its standard coordinates `u`; NaN if it has none."""
    if gradient is None or not np.isfinite(gradient[space.random]).all():
        return np.full((len(u), outputs), np.nan)
    steps = _STEP * np.eye(len(u))
    ahead, behind = np.split(space.to_physical(np.vstack([u + steps, u - steps])), 2)
    return (ahead - behind)[:, space.random] @ gradient[space.random] / (2 * _STEP)


def close_pairs(u: Array, slopes: Array) -> Array:
    """The two rows of each pair of calls that can test their gradients."""
    rows = np.flatnonzero(np.isfinite(slopes).all(axis=1))
    pairs = rows[KDTree(u[rows]).query_pairs(_CLOSE[1], output_type="ndarray")].reshape(-1, 2)
    return pairs[np.linalg.norm(u[pairs[:, 0]] - u[pairs[:, 1]], axis=1) > _CLOSE[0]]


def resized_pairs(u: Array, slopes: Array, held: Sequence[int]) -> Array:
    """Likewise, of calls that only differ by the fixed sizes of a design, on the axes `held`."""
    rows = np.flatnonzero(np.isfinite(slopes).all(axis=1) & bool(held))
    others = u[rows].copy()
    others[:, list(held)] = 0.0
    return rows[KDTree(others).query_pairs(_SAME, output_type="ndarray")].reshape(-1, 2)


def are_refuted(u: Array, g: Array, slopes: Array, held: Sequence[int] = ()) -> bool:
    """Whether the margins `g` of some pair differ by other than their `slopes` say.

    Even across a kink, or from one size of a catalogue to the next, the change lies between those
    that the two gradients give.
    """
    first, second = np.vstack([close_pairs(u, slopes), resized_pairs(u, slopes, held)]).T
    moves, rises = u[second] - u[first], g[second] - g[first]
    a, b = (np.sum(slopes[rows] * moves, axis=1) for rows in (first, second))
    sizes = np.linalg.norm(slopes[first], axis=1) + np.linalg.norm(slopes[second], axis=1)
    typical = sizes / 2 * np.linalg.norm(moves, axis=1) / np.sqrt(u.shape[1])
    slack = np.abs(a - b) / 2 + _TOLERANCE * typical + 1.5 * lattice_step(g)
    return bool(np.any(np.abs(rises - (a + b) / 2) > slack + 1e-9 * np.abs(g[first])))
