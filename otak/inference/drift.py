"""Holding the error of a probability against the way that the last estimates have moved."""

from collections import deque

import numpy as np

from otak.inference.calibration import SHORTEST_MEMORY
from otak.inference.estimate import Estimate
from otak.inference.settings import USUAL_TARGET
from otak.inference.system import SystemPosterior
from otak.inference.view import View
from otak.sampling.population import Population

STEPS_KEPT = 14

_CALLS_PER_LEVEL = 15
_FLEXIBLE, _MOST_CONFIRMATIONS = 4, 12  # a learnt direction or a jump can fit a few calls by luck
_LEAST_CLAIM = 0.01  # a coefficient of variation: a smaller gap is the sample's own noise
_LARGEST_GAP = 10.0  # as a factor, or in claimed deviations: beyond, an estimate was simply early
_FADING = 0.7  # of a step's weight against the next one's


def difficulty(view: View) -> int:
    """How hard the model has been to learn: 1 for every 15 calls of learning.

    The design, the search and the calls that only average out a noise do not count. Under a looser
    target it takes more calls, as only larger surprises would matter.
    """
    size = max(len(view.data(c)) for c in view.problem.one_component_per_model)
    learning = size - view.study.settings.design_size - view.study.ledger.tests_made
    looseness = max(view.study.settings.target / USUAL_TARGET, 1.0)
    return int(max(learning - view.study.calls_needed, 0) / _CALLS_PER_LEVEL / looseness)


def confirmations(view: View, system: SystemPosterior) -> int:
    """How many calls must bear a posterior out before it is believed."""
    pieces = max(len(surrogate.parts) for surrogate in system.surrogates)
    least = _FLEXIBLE if system.is_flexible else min(pieces, _FLEXIBLE)
    return min(least + difficulty(view), _MOST_CONFIRMATIONS)


class Drift:
    """Raises a variance if the last estimates lay further from today's than they claimed."""

    def __init__(self) -> None:
        self._past: deque[tuple[SystemPosterior, float, int]] = deque(maxlen=STEPS_KEPT)

    def record(self, fitted: SystemPosterior, estimate: Estimate) -> None:
        calls = sum(len(surrogate.values) for surrogate in fitted.surrogates)
        self._past.append((fitted, max(estimate.surrogate_variation, _LEAST_CLAIM), calls))

    def widened(self, view: View, variance: float, sample: Population, probability: float) -> float:
        """The earlier posteriors are weighed on the same event and `sample` as `probability`."""
        *earlier, (latest, _, now) = self._past
        window = confirmations(view, latest)
        # Windows are in calls, and hold one step at least however large it is.
        ages = [now - calls for _, _, calls in earlier]
        long, short = (
            int(np.clip(np.sum(np.less_equal(ages, size)), 1, size))
            for size in (max(window, SHORTEST_MEMORY), window)
        )
        if not (earlier := earlier[-long:]):
            return variance
        past = [sample.weights @ (view.read(old).margin(sample.u) <= 0) for old, *_ in earlier]
        gaps = np.log(np.clip(np.divide(past, probability), 1 / _LARGEST_GAP, _LARGEST_GAP))
        ratios = np.minimum(np.abs(gaps) / [claim for _, claim, _ in earlier], _LARGEST_GAP) ** 2
        excess = np.average(ratios, weights=_FADING ** np.arange(len(gaps))[::-1])
        drift = np.mean(gaps[-short:] ** 2) * probability**2
        return max(variance, drift, excess * max(variance, (_LEAST_CLAIM / 2 * probability) ** 2))
