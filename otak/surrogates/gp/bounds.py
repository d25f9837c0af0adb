"""Calls that only bound a Gaussian process, by expectation propagation (Minka, 2001)."""

import math
from typing import Any

import numpy as np

from otak._types import Array
from otak.surrogates.compiled import _compile

_SLACK = 3e-4  # of a point's deviation: a bound is that soft, which keeps its site finite
_IDLE = 4.0  # a bound this many deviations away does not bind
_SWEEPS = 4  # the sites have mostly settled by then
_LEAST_CHANGE = 1e-3  # a site that changes the process by less is taken to change nothing
_BULK = 0.2  # of the margin at the origin: the largest deviation left at a call
_FAR_TAIL = -20.0  # deviations: beyond, the exact formula loses its digits


@_compile
def _tail(z: float) -> tuple[float, float]:
    """``log Phi(z)`` and ``phi(z) / Phi(z)``."""
    log_density = -z * z / 2 - math.log(2 * math.pi) / 2
    if z < _FAR_TAIL:
        return log_density - math.log(-z), -z - 1 / z + 2 / z**3
    mass = math.erfc(-z / math.sqrt(2)) / 2
    return math.log(mass), math.exp(log_density) / mass


@_compile
def _log_mean(mean: float, variance: float, precision: float, pull: float) -> float:
    """``log E exp(pull x - precision x^2 / 2)`` for a normal x."""
    spread = 1 + precision * variance
    exponent = (pull * pull * variance + 2 * pull * mean - precision * mean * mean) / spread
    return (exponent - math.log(spread)) / 2


@_compile
def _propagate(mean: Array, covariance: Array, sites: Array) -> float:
    """Fill the four rows of `sites`: precisions, pulls, constants and a spare. The arguments are
    spoilt. With the constants, the result is the log probability that all are positive."""
    size, total = len(mean), 0.0
    precisions, pulls, constants, link = sites[0], sites[1], sites[2], sites[3]
    for _ in range(_SWEEPS):
        for i in range(size):
            variance = covariance[i, i]
            if variance <= 0 or precisions[i] * variance >= 1:
                continue
            cavity = variance / (1 - precisions[i] * variance)
            centre = cavity * (mean[i] / variance - pulls[i])
            width = math.sqrt(cavity + _SLACK**2)
            log_mass, ratio = _tail(centre / width)
            left = max(1 - cavity * ratio * (centre / width + ratio) / width**2, _SLACK**2)
            precision = (1 / left - 1) / cavity
            pull = ((centre + cavity * ratio / width) / left - centre) / cavity
            more, push = precision - precisions[i], pull - pulls[i]
            moves = abs(more) * variance + abs(push - more * mean[i]) * math.sqrt(variance)
            if moves > _LEAST_CHANGE:
                total += _log_mean(mean[i], variance, more, push)
                precisions[i], pulls[i] = precision, pull
                spread = 1 + more * variance
                shift = (push - more * mean[i]) / spread
                for j in range(size):
                    link[j] = covariance[i, j]
                for j in range(size):
                    mean[j] += link[j] * shift
                    factor = link[j] * more / spread
                    for k in range(size):
                        covariance[j, k] -= factor * link[k]
            constants[i] = log_mass - _log_mean(centre, cavity, precisions[i], pulls[i])
    return total


def binding(gaps: Array, sd: Array) -> Array:
    """The rows whose bound may bind, the tightest first; `gaps` are from the bound to the mean."""
    scores = gaps / np.maximum(sd, 1e-150)
    rows = np.argsort(scores, kind="stable")
    return rows[scores[rows] < _IDLE]


def positive(mean: Array, covariance: Array) -> tuple[float, Array, Array]:
    """For a normal vector, the log probability that it is positive, and what that says of it.

    That is an observation of each entry, given by its value and its precision, which may be 0.
    """
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    matrix = np.clip(covariance / np.outer(sd, sd), -1.0, 1.0)
    np.fill_diagonal(matrix, 1.0)
    precisions, pulls, constants, _ = sites = np.zeros((4, len(sd)))
    log_mass = _propagate(np.clip(mean / sd, -1e3, 1e3), matrix, sites)
    log_mass = min(log_mass + constants.sum(), 0.0)
    values = np.divide(pulls, precisions, out=np.zeros(len(sd)), where=precisions > 0)
    return log_mass if math.isfinite(log_mass) else -math.inf, sd * values, precisions / sd**2


def bounded(process: Any, u: Array, limits: Array, signs: Array) -> tuple[Any, float]:
    """`process` given ``signs * (G(u) - limits) > 0``, and minus the log probability of that."""
    mean, sd = process.predict(u)
    gaps = signs * (mean - limits)
    rows = binding(gaps, np.hypot(sd, process.noise))
    if not len(rows):
        return process, 0.0
    u, limits, signs = u[rows], limits[rows], signs[rows]
    covariance = process.covariance(u) * np.outer(signs, signs) + process.noise**2 * np.eye(len(u))
    log_mass, values, precisions = positive(gaps[rows], covariance)
    told = precisions * np.diagonal(covariance) > _LEAST_CHANGE
    if not told.any() or not process.variance or log_mass == -math.inf:
        return process, -log_mass
    variances = 1 / precisions[told] + process.noise**2
    held = process.given(u[told], (limits + signs * values)[told], variances)
    # A normal law keeps a tail beyond each bound, which in the bulk of the inputs would outweigh
    # any rare failure, however many calls were made there.
    (mean, sd), most = held.predict(u), _BULK * abs(held.mean(0 * u[:1])[0])
    vague = sd > most
    if most and vague.any():
        held = held.given(u[vague], mean[vague], np.full(vague.sum(), most**2))
    return held, -log_mass
