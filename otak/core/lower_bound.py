"""A bound under a probability that rests on calls alone, however wrong the surrogate is.

A point is drawn from the failures that a surrogate claims, and called. If the claim is p and the
truth at most t, it fails with a chance of at most t / p. So a bet on its failure, at those odds,
gains nothing on average, and by Ville's inequality (1939) the gains of a run of such bets seldom
grow large, however often they are looked at. Some money is kept back for each later bet, as the
first claims may be wild.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from otak.inference.calibration import NOTHING

MOST_DRAWS = 20
"""If so many give no bound, the surrogate's failures are too far from the truth."""
_FIRST_SHARE = 0.6  # of the money: most surrogates are about right from the start
_GAINS = 40.0  # a false bound reaches them once in so many runs: one side of a 95 % interval
_STAKE = 0.85  # of the gains so far: a call that is safe must not lose them all


def lower_bound(claims: Sequence[float], has_failed: Sequence[bool]) -> float:
    """From the probability that was claimed at each draw, and the outcome of its call."""
    payoffs = np.where(has_failed, claims, 0.0)

    def excess(log_bound: float) -> float:
        money = np.log(_FIRST_SHARE)
        for gain in np.log(1 - _STAKE + _STAKE * payoffs / np.exp(log_bound)):
            money = np.logaddexp(money + gain, np.log((1 - _FIRST_SHARE) / MOST_DRAWS))
        return float(money - np.log(_GAINS))

    least = np.log(NOTHING)
    return float(np.exp(brentq(excess, least, 0.0))) if excess(least) > 0 else 0.0
