"""An answer must agree with the calls that it was learnt from, whatever its surrogate."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from otak.checks.check import Claim
from otak.inference.calibration import reliability_index
from otak.surrogates.posterior import contradictions

_DEVIATIONS = 3.0  # a smaller error is already in the surrogate's variance
_POINTS = 1000


def contradicted(claim: Claim) -> tuple[int, float, float]:
    """How many calls the surrogates misplace; the probability that this takes away, and adds.

    A safe call that is predicted to fail takes away the failures for which it is the nearest of the
    calls that are predicted to. A failing one that is predicted safe adds a flat mode through it.
    """
    view, estimate, count, below, above = claim.view.without_reach(), claim.estimate, 0, 0.0, 0.0
    beta = reliability_index(estimate.probability)
    for component, surrogate in enumerate(estimate.surrogates):
        if not len(data := view.data(component)):
            continue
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
