"""An answer must agree with the calls that it was learnt from, whatever its surrogate."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from otak.checks.check import Claim
from otak.evaluation.dataset import Dataset
from otak.inference.calibration import reliability_index
from otak.surrogates.posterior import Posterior, contradictions

_DEVIATIONS = 3.0  # a smaller error is already in the surrogate's variance
_POINTS = 1000  # so many failures stand for the estimate
_LEVELS = 100  # the noise at each call is given so many values
_COUNT_DEVIATIONS = 4.0  # of a count of failing calls: one false alarm in 16000


def contradicted(claim: Claim) -> tuple[int, float, float]:
    """How many calls the surrogates misplace; the probability that this takes away, and adds.

    A safe call that is predicted to fail takes away the failures for which it is the nearest of the
    calls that are predicted to. A failing one that is predicted safe adds a flat mode through it.
    """
    view, estimate, count, below, above = claim.view.without_reach(), claim.estimate, 0, 0.0, 0.0
    beta = reliability_index(estimate.probability)
    for component, surrogate in enumerate(estimate.surrogates):
        data = view.data(component)
        if not len(data):
            continue
        if excess := _excess_failures(surrogate, data):
            count += round(abs(excess[0] - excess[1]))
            below += estimate.probability * max(1 - excess[0] / excess[1], 0.0)
            above += estimate.probability * max(excess[0] / excess[1] - 1, 0.0)
        wrong = contradictions(surrogate, data.u, data.g, beta, _DEVIATIONS)
        if not wrong.any():
            continue
        count, fails = count + int(wrong.sum()), surrogate.mean(data.u) <= 0
        if estimate.failures and (wrong & fails).any():
            u = estimate.failures.resample(_POINTS, np.random.default_rng(view.study.seed))
            nearest = KDTree(data.u[fails]).query(u)[1]
            below += estimate.probability * float(wrong[fails][nearest].mean())
        above += float(ndtr(-np.linalg.norm(data.u[wrong & ~fails], axis=1).min(initial=np.inf)))
    return count, below, above


def _excess_failures(surrogate: Posterior, data: Dataset) -> tuple[float, float] | None:
    """The calls that fail and those that should, if noise cannot explain the gap between the two.

    Under noise any one call may fall on either side, but their number is still foreseen.
    """
    if not any(part.noise_law for part in surrogate.parts):
        return None
    chances, pairs = np.zeros(len(data)), [(part, part.mean(data.u)) for part in surrogate.parts]
    for z in ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS):
        values = [m + part.noise_at(data.u, m, np.full(len(m), z)) for part, m in pairs]
        chances += (surrogate.combine(values) <= 0) / _LEVELS
    seen, expected = float(np.sum(data.g <= 0)), float(chances.sum())
    is_off = abs(seen - expected) > _COUNT_DEVIATIONS * np.sqrt(1 + chances @ (1 - chances))
    return (seen, max(expected, 1.0)) if is_off else None
