"""The probability at other thresholds than the event's."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, partial

import numpy as np
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.inference.estimate import Estimate
from otak.inference.system import SystemPosterior
from otak.results.failure_domain import (
    FailureDomain,
    band_of,
    event_system,
    generator,
    margin_band,
    nearest_seen,
    predictions,
)
from otak.results.record import Record
from otak.sampling.population import Population

_SIZE = 20_000
_PRECISE = 0.02  # a sampling error that is little more than a sample of its own would leave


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
    shifts = record.problem.components[component].margin(np.array(thresholds)).tolist()
    edges = [nearest_seen(record, component, shift) for shift in shifts]
    shifted = dict(_shifted(base, component, {*shifts, *edges}, level))
    slope = cache(lambda: _slope(base, component))
    for threshold, shift, edge in zip(thresholds, shifts, edges, strict=True):
        probability, low, high = shifted[shift]
        if shift != edge and 0 < record.estimate.probability < 1:
            at_edge, *bounds = shifted[edge]
            least, most = ndtr(ndtri(bounds) + slope() * (shift - edge)).tolist()
            low, high = (low, max(high, most)) if probability < at_edge else (min(low, least), high)
        yield threshold, probability, low, high


def _depth(domain: FailureDomain, component: int, share: float) -> float:
    """How far past the threshold this share of the failures reaches."""
    surrogate = domain.record.estimate.surrogates[component]
    u = domain.failures.resample(2000, generator(domain.record, 6))
    g = surrogate.unwarp(surrogate.mean(u))
    depths = np.abs(g)
    return float(np.quantile(depths[g <= 0] if (g <= 0).any() else depths, share))


def _slope(base: FailureDomain, component: int) -> float:
    """Of the probability's normal score against the shift, at the event's own threshold."""
    depth, sample = _depth(base, component, 0.5), base.sample
    deeper = event_system(base.record, component, -depth)
    own, other = (sample.mass(p.margin(sample.u) <= 0)[0] for p in (base.system, deeper))
    is_known = depth > 0 and min(own, other) > 0 and max(own, other) < 1
    return float(ndtri(own) - ndtri(other)) / depth if is_known else 0.0


def _shifted(
    base: FailureDomain, component: int, shifts: Iterable[float], level: float
) -> Iterator[tuple[float, tuple[float, float, float]]]:
    """Each shift with its probability and bounds, from the likeliest event down.

    An event holds all the rarer ones, so its sample serves them too, as far as it is precise.
    """
    record, reach = base.record, float(ndtri(0.5 + level / 2))
    drawn: tuple[Population, Array] | None = None
    sign = next(limit.sign for limit in record.problem.limits if limit.component == component)
    for shift in sorted(shifts, reverse=sign > 0):
        system = event_system(record, component, shift)
        masses = _masses(record, system, *drawn, reach) if drawn else None
        if not masses or masses[0][1] >= (_PRECISE * masses[0][0]) ** 2:
            drawn = _drawn(base, system, reach)
            masses = _masses(record, system, *drawn, reach)
        yield shift, _bounds(base, system, masses, level)


def _drawn(base: FailureDomain, system: SystemPosterior, reach: float) -> tuple[Population, Array]:
    """A sample of where `system` may fail, with the predictions there."""
    margins = partial(margin_band, base.record, system, reach=reach)
    sample = base.draw(_SIZE, [system.margin, lambda u: margins(u)[1]])
    return sample, predictions(system, sample.u)


def _masses(
    record: Record, system: SystemPosterior, sample: Population, predicted: Array, reach: float
) -> list[tuple[float, float]]:
    return [sample.mass(margin <= 0) for margin in band_of(record, system, predicted, reach)]


def _bounds(
    base: FailureDomain,
    system: SystemPosterior,
    masses: Iterable[tuple[float, float]],
    level: float,
) -> tuple[float, float, float]:
    """The probability and its bounds, which take the surrogate's errors to be all of one sign."""
    fixed = base.unforeseen
    fixed_mass = float(fixed.weights @ (system.margin(fixed.u) > 0)) if len(fixed) else 0.0
    central, most, least = (
        Estimate(min(mass + fixed_mass, 1.0), variance, 0.0) for mass, variance in masses
    )
    probability, run = central.probability, base.record.estimate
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
