"""Quantiles, fragility curves and design for a target, beside runs of the default method."""

import contextlib
import io
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

import otak
from otak._types import Array
from otak.benchmark.families import Family, sweeps, thresholds
from otak.benchmark.runner import Options, print_header, print_line

_TARGET = 1e-4  # this is the probability whose parameter is sought
_POINTS = 10  # a whole curve is judged at so many values
_BASELINE_RUNS = 10  # of the default method for each row, whose mean calls need no more
_MOST_CALLS = 600

Judge = Callable[[Any], tuple[Array, Array]]
"""From a result to its relative errors on the probability, and whether each interval holds."""


@dataclass(frozen=True)
class Row:
    """`events` are those that the default method would have to be run on."""

    name: str
    build: Callable[[], Any]
    judge: Judge
    events: Sequence[Any]


def _quantile(family: Family, probability: float) -> Row:
    event, true = family.case.event, family.root(probability)
    vector = ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())

    def judge(result: Any) -> tuple[Array, Array]:
        error = family.probability(result.getQuantile()) / probability - 1
        return np.array([error]), np.array(
            [result.getQuantileConfidenceInterval().contains([true])]
        )

    build = partial(otak.AdaptiveQuantile, vector, probability, event.getOperator()(1.0, 0.0))
    events = [family.event(family.case.distribution, true)]
    return Row(f"quantile at {probability:.0e}, {family.name}", build, judge, events)


def _sweep(family: Family, target: float | None) -> otak.AdaptiveFragility:
    last = family.case.distribution.getDimension() - 1
    algorithm = otak.AdaptiveFragility(family.case.event, last, ot.Interval(*family.interval))
    algorithm.setTargetProbability(target)
    return algorithm


def _curve(family: Family) -> Row:
    values = np.linspace(*family.interval, _POINTS)
    true = np.array([family.probability(value) for value in values])

    def judge(result: Any) -> tuple[Array, Array]:
        probability, low, high = np.transpose(result.computeProbabilityAt(values))
        return probability / true - 1, (low <= true) & (true <= high)

    events = [family.at_value(value) for value in values]
    return Row(f"curve, {family.name}", partial(_sweep, family, None), judge, events)


def _target(family: Family) -> Row:
    true = family.root(_TARGET)

    def judge(result: Any) -> tuple[Array, Array]:
        value, low, high = result.computeParameterAt(_TARGET)
        return np.array([family.probability(value) / _TARGET - 1]), np.array([low <= true <= high])

    build, events = partial(_sweep, family, _TARGET), [family.at_value(true)]
    return Row(f"target of {_TARGET:.0e}, {family.name}", build, judge, events)


def _rows() -> Iterator[Row]:
    yield from (_quantile(family, p) for family in thresholds() for p in (1e-3, 1e-6))
    yield from map(_target, sweeps()[:2])
    yield from map(_curve, sweeps())


def _solved(algorithm: Any, seed: int) -> Any:
    ot.RandomGenerator.SetSeed(seed)
    algorithm.setMaximumCallsNumber(_MOST_CALLS)
    with contextlib.redirect_stderr(io.StringIO()):  # no progress bar inside a table
        algorithm.run()
    return algorithm.getResult()


def _baseline(row: Row, seeds: range) -> float:
    """The calls of the default method on all the row's events."""
    runs = min(_BASELINE_RUNS, len(seeds)) if len(row.events) == 1 else len(row.events)
    events = (row.events[i % len(row.events)] for i in range(runs))
    results = (_solved(otak.AdaptiveReliability(e), seeds[0] + i) for i, e in enumerate(events))
    return len(row.events) * float(np.mean([result.getCallsNumber() for result in results]))


def main(options: Options) -> None:
    columns = ["calls", "default", "ratio", "mean error", "worst", "covered", "seconds"]
    print_header(["problem", *columns])
    for row in (row for row in _rows() if options.wants(row.name)):
        runs, seeds, start = [], options.seed_range(20), time.process_time()
        for seed in seeds:
            result = _solved(row.build(), seed)
            runs.append((result.getCallsNumber(), result.getHasConverged(), *row.judge(result)))
            if options.verbose:
                print(f"seed {seed}:", *runs[-1], file=sys.stderr)
        seconds = (time.process_time() - start) / len(seeds)
        calls, converged, errors, covered = map(np.array, zip(*runs, strict=True))
        default, unconverged = _baseline(row, seeds), np.sum(~converged)
        print_line(
            [
                row.name,
                f"{calls.mean():.1f}",
                f"{default:.1f}",
                f"{calls.mean() / default:.2f}",
                f"{np.abs(errors).mean():.1%}",
                f"{errors.flat[np.argmax(np.abs(errors))]:+.1%}",
                f"{covered.sum()}/{covered.size}"
                + (f" ({unconverged} unconverged)" if unconverged else ""),
                f"{seconds:.1f}",
            ]
        )
