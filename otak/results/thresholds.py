"""The probability at other thresholds than the event's."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.inference.estimate import Estimate
from otak.results.failure_domain import (
    FailureDomain,
    event_system,
    generator,
    margin_band,
    nearest_seen,
)
from otak.results.record import Record

_SIZE = 20_000


def nearby_thresholds(domain: FailureDomain, component: int) -> Array:
    """Nine thresholds around the event's, over which the probability changes about tenfold."""
    threshold = domain.record.problem.components[component].threshold
    return threshold + _depth(domain, component, 0.9) * np.linspace(-1, 1, 9)


def probabilities_at(
    base: FailureDomain, component: int, thresholds: Array, level: float
) -> Iterator[tuple[float, float, float, float]]:
    """Each threshold, with the probability and its bounds.

    Beyond the outputs seen, a process falls back to its mean, and overstates how fast the
    probability changes. The bounds then also allow for a reliability index that goes straight on.
    """
    record = base.record
    shifted = cache(lambda shift: _shifted(base, component, shift, level))
    slope = cache(lambda: _slope(base, component))
    for threshold in thresholds:
        shift = float(record.problem.components[component].margin(np.array(threshold)))
        probability, low, high = shifted(shift)
        edge = nearest_seen(record, component, shift)
        if shift != edge and 0 < record.estimate.probability < 1:
            at_edge, *bounds = shifted(edge)
            least, most = ndtr(ndtri(bounds) + slope() * (shift - edge)).tolist()
            low, high = (low, max(high, most)) if probability < at_edge else (min(low, least), high)
        yield threshold, probability, low, high


def _depth(domain: FailureDomain, component: int, share: float) -> float:
    """How far past the threshold this share of the failures reaches."""
    surrogate = domain.record.estimate.surrogates[component]
    u = domain.failures.resample(2000, generator(domain.record, 6))
    depths = np.abs(g := surrogate.unwarp(surrogate.mean(u)))
    return float(np.quantile(depths[g <= 0] if (g <= 0).any() else depths, share))


def _slope(base: FailureDomain, component: int) -> float:
    """Of the probability's normal score against the shift, at the event's own threshold."""
    depth, sample = _depth(base, component, 0.5), base.sample
    deeper = event_system(base.record, component, -depth)
    own, other = (sample.mass(p.margin(sample.u) <= 0)[0] for p in (base.system, deeper))
    is_known = depth > 0 and min(own, other) > 0 and max(own, other) < 1
    return float(ndtri(own) - ndtri(other)) / depth if is_known else 0.0


def _shifted(
    base: FailureDomain, component: int, shift: float, level: float
) -> tuple[float, float, float]:
    """The probability and its bounds, which take the surrogate's errors to be all of one sign."""
    record: Record = base.record
    system = event_system(record, component, shift)
    margins = partial(margin_band, record, system, reach=float(ndtri(0.5 + level / 2)))
    sample = base.draw(_SIZE, [system.margin, lambda u: margins(u)[1]])
    fixed = base.unforeseen
    fixed_mass = float(fixed.weights @ (system.margin(fixed.u) > 0)) if len(fixed) else 0.0
    central, most, least = (
        Estimate(min(mass + fixed_mass, 1.0), variance, 0.0)
        for mass, variance in map(sample.mass, margins(sample.u) <= 0)
    )
    probability, run = central.probability, record.estimate
    low, high = least.interval(level)[0], most.interval(level)[1]
    # No other threshold is known better than the one that was learnt.
    run_low, run_high = run.interval(level)
    rare = min(run.probability, 1 - run.probability)
    ratio = min(probability, 1 - probability) / rare if rare else math.nan
    if math.isfinite(ratio):
        low = min(low, probability - ratio * (run.probability - run_low))
        high = max(high, probability + ratio * (run_high - run.probability))
    if not probability:  # nothing was reached, which proves nothing
        high = max(high, run_high)
    low, high = min(low, probability - run.below), max(high, probability + run.above)
    return probability, max(low, 0.0), min(high, 1.0)
