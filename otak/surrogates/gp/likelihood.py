"""The restricted likelihood of a Gaussian process, and the search for its length scales."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from otak._types import Array
from otak.surrogates.compiled import radial_with_slope
from otak.surrogates.gp.optimiser import descend
from otak.surrogates.gp.process import factorise, orthonormalise

SCALE_BOUNDS = (np.log(0.02), np.log(500.0))  # from a spike to a plane
_PRIOR_SCALE = np.log(3.0)  # standard deviations: about the distance to failure
_LEAST_VARIANCE = 1e-30  # an exact fit would make the likelihood infinite
_LEAST_GAIN = 0.005  # of log likelihood


@dataclass(frozen=True)
class Likelihood:
    """Minus the log restricted likelihood, with trend and variance profiled out.

    Its differential is ``sum(by_matrix * dK) / 2 + by_values @ dy``.
    """

    cost: float
    by_matrix: Array
    by_values: Array


def restricted_likelihood(
    matrix: Array, nugget: float | Array, trend: Array, values: Array
) -> Likelihood:
    """If `values` has several columns, each has its own variance, and their mean cost is taken."""
    factor, _ = factorise(matrix, nugget)
    size, count = len(values), values.size // len(values)
    white = np.concatenate([values.reshape(size, count), trend], axis=1)
    white = lapack.dtrtrs(factor, white, lower=True)[0]
    basis, _, log_volume = orthonormalise(white[:, count:])
    residuals = white[:, :count] - basis @ (basis.T @ white[:, :count])
    freedom = max(size - basis.shape[1], 1)
    squares = np.maximum((residuals * residuals).sum(axis=0), _LEAST_VARIANCE * freedom)
    cost = freedom / 2 * np.log(squares / freedom).sum() / count + np.log(factor.diagonal()).sum()
    roots = np.sqrt(count / freedom * squares)
    back = np.concatenate([residuals / roots, basis], axis=1)
    back = lapack.dtrtrs(factor, back, lower=True, trans=1)[0]
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    half = blas.dsyrk(-1.0, back, beta=1.0, c=half, lower=True, overwrite_c=True)
    by_matrix = np.add(half, half.T, order="C")
    by_matrix.ravel()[:: size + 1] /= 2
    by_values = (back[:, :count] / roots).reshape(values.shape)
    return Likelihood(float(cost + log_volume), by_matrix, by_values)


def by_coordinates(scaled: Array, by_matrix: Array, slope: Array) -> Array:
    """Gradient of the cost with respect to the scaled design, for a radial kernel."""
    pull = by_matrix * slope
    pull.flat[:: len(pull) + 1] = 0.0
    return pull @ scaled - pull.sum(axis=1)[:, None] * scaled


def fit_scales(
    u: Array,
    values: Array,
    smoothness: float,
    trend: Array,
    nugget: float,
    starts: Sequence[Array],
    spread: float = 2.0,
    longest: float = np.inf,
) -> Array:
    """The most likely length scales, under a weak prior that settles what the data leave open."""
    values = values / (np.max(np.abs(values)) or 1.0)

    def objective(log_scales: Array) -> tuple[float, Array]:
        scaled = np.ascontiguousarray(u / np.exp(log_scales))
        matrix, slope = radial_with_slope(scaled, np.ascontiguousarray(scaled.T), smoothness)
        likelihood = restricted_likelihood(matrix, nugget, trend, values)
        gradient = -np.sum(by_coordinates(scaled, likelihood.by_matrix, slope) * scaled, axis=0)
        prior = (log_scales - _PRIOR_SCALE) / spread
        return likelihood.cost + prior @ prior / 2, gradient + prior / spread

    bounds = [(SCALE_BOUNDS[0], min(SCALE_BOUNDS[1], np.log(longest)))] * u.shape[1]
    found = [descend(objective, np.log(start), bounds, least_gain=_LEAST_GAIN) for start in starts]
    return np.exp(min(found, key=lambda pair: pair[0])[1])
