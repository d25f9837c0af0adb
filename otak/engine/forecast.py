"""How many more calls a run will need.

The error of a surrogate falls by fits and starts, so its trend says little. The forecast is instead
a regression of the calls that remained, at every stage of 24 recorded runs of the default method,
on three things that a run knows: its calls so far, its error, and how far its checks have come.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# The fitted law is remaining = _FACTOR * calls**_BY_CALLS * excess**_BY_ERROR * _TESTED**tested.
_FACTOR = 0.7
_BY_CALLS = 0.77  # this is the power of the calls made
_BY_ERROR = 0.43  # this is the power of the error's excess over its target
_TESTED = 0.25  # this factor applies in full once the usual test calls are made
# Nine in ten of the recorded stages lay between this factor of the law and `_ABOVE`.
_BELOW = 0.3
_ABOVE = 4.4
_MOST_EXCESS = 100.0  # times the target: a larger error only says that the learning has not begun
_RECENT_STEPS = 3  # the error jumps from one step to the next, so it is averaged
# The calls that noise needs go as its variance, which is only known to a factor of 2.
_NOISE_BELOW = 0.5
_NOISE_ABOVE = 2.0
_USUAL_TESTS = 18  # test calls, after which the search for hidden modes is usually over


class Range(NamedTuple):
    """The most likely value of a forecast, between its bounds."""

    lower: float
    likely: float
    upper: float


def calls_needed(
    history: Sequence[Mapping[str, float]], calls: int, tests: int, target: float
) -> Range:
    """The calls still to make, after `calls` of which `tests` searched for hidden modes."""
    excesses = [_excess(row, target) for row in history[-_RECENT_STEPS:]] or [_MOST_EXCESS]
    excess = math.prod(excesses) ** (1 / len(excesses))
    tested = min(tests / _USUAL_TESTS, 1.0)
    likely = _FACTOR * calls**_BY_CALLS * excess**_BY_ERROR * _TESTED**tested
    return Range(int(_BELOW * likely), max(round(likely), 1), max(math.ceil(_ABOVE * likely), 1))


def with_noise(forecast: Range, needed: int, calls: int) -> Range:
    """`forecast`, if the noise of the model is expected to take the `needed` calls in all."""
    totals = (_NOISE_BELOW * needed, needed, _NOISE_ABOVE * needed)
    return Range(*(max(own, round(n - calls)) for own, n in zip(forecast, totals, strict=True)))


def _excess(row: Mapping[str, float], target: float) -> float:
    """The surrogate's error at one step, in multiples of the `target`."""
    if not (probability := row["probability"]) > 0:
        return _MOST_EXCESS
    scale = min(probability, max(1 - probability, 0.1))  # as in `Estimate.scale`
    excess = math.sqrt(row["surrogateVariance"]) / scale / target
    return max(excess, 1.0) if excess < _MOST_EXCESS else _MOST_EXCESS
