"""Small problems on which a surrogate can be sure of an answer that the calls do not bear out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otak
from otak._types import Array
from otak.benchmark.composer import states
from otak.usecases.case import UseCase, margin_case


@dataclass(frozen=True)
class Trial:
    """An algorithm that is ready to run, and how to judge its result.

    `judge` gives the estimate over the truth, and whether the 95 % interval holds the truth.
    """

    algorithm: Any
    judge: Callable[[Any], tuple[float, bool]]

    @classmethod
    def of(cls, case: UseCase, **settings: Any) -> "Trial":
        def judge(result: Any) -> tuple[float, bool]:
            covered = result.getProbabilityConfidenceInterval().contains([case.probability])
            return result.getProbabilityEstimate() / case.probability, covered

        algorithm = otak.AdaptiveReliability(case.event)
        for name, value in settings.items():
            getattr(algorithm, f"set{name}")(value)
        return cls(algorithm, judge)


def _case(margin: Callable[..., Array], inputs: int, truth: float | None, *last: Any) -> UseCase:
    law = ot.JointDistribution([ot.Normal()] * inputs + list(last))
    model = ot.PythonFunction(
        law.getDimension(), 1, func_sample=lambda x: margin(*np.array(x).T)[:, None]
    )
    return margin_case("", law, model, truth, "closed form or quadrature")


def _plain(
    margin: Callable[..., Array], inputs: int, truth: float, *last: Any, **settings: Any
) -> Trial:
    return Trial.of(_case(margin, inputs, truth, *last), **settings)


def _relief(a: Array, b: Array) -> Array:
    return np.minimum(np.where(a <= 2.4, 2.8 - a, 1.1 - 0.25 * a), 0.2 * (3.8 - b))


def _two_reliefs(a: Array, b: Array, idle: Array) -> Array:
    first = np.where(a <= 1.8, 2.2 - a, 0.9 - 0.2 * a)
    return np.minimum(first, np.where(b <= 3, 1.2 - 0.15 * b, 3.7 - b))


def _plane(a: Array, b: Array) -> Array:
    return 3 - (a + b) / 2**0.5


def _wrong_row(*values: float) -> Trial:
    """Of 20 earlier runs, one holds one of these values."""
    trial = _plain(_plane, 2, ndtr(-3), FailedCallPolicy="skip")
    x = np.array(ot.Normal(2).getSample(20))
    y = _plane(*x.T)
    y[ot.RandomGenerator.IntegerGenerate(20)] = values[
        ot.RandomGenerator.IntegerGenerate(len(values))
    ]
    trial.algorithm.setInitialDesign(x, np.ma.masked_equal(y, np.inf))
    return trial


def _corrupt_call() -> Trial:
    calls = count(1)
    return _plain(
        lambda a, b: np.where([next(calls) == 4 for _ in a], -999, _plane(a, b)), 2, ndtr(-3)
    )


def _stale_output() -> Trial:
    """Near failure the solver writes nothing, and its last result is read again."""
    last = [3.0]

    def margin(a: Array, b: Array) -> Array:
        for g in _plane(a, b):
            last.append(g if g >= 0.2 else last[-1])
        return np.array(last[-len(a) :])

    return _plain(margin, 2, ndtr(-3))


def _collapse(a: Array, k: Array) -> Array:
    g = 5 - a - k
    return np.where(g <= 0, np.nan, g)


def _sweep(margin: Callable[..., Array], high: float, target: float | None) -> Any:
    event = _case(margin, 2, None, ot.Dirac(0.0)).event
    algorithm = otak.AdaptiveFragility(event, 2, ot.Interval(0.0, high))
    algorithm.setTargetProbability(target)
    return algorithm


def _six_crossings() -> Trial:
    """Judged by the worst crossing found, and by whether each true one lies in an interval."""
    angle = np.arccos(3.5 - 3.090232)
    roots = [(2 * np.pi * turn + side * angle) / 3 for turn in range(4) for side in (-1, 1)][1:-1]

    def judge(result: Any) -> tuple[float, bool]:
        ratios = ndtr(np.cos(3 * np.array(result.computeCrossings(1e-3))[:, 0]) - 3.5) / 1e-3
        _, low, high = np.transpose(result.computeProbabilityAt(roots, 0.95 ** (1 / len(roots))))
        worst = max(ratios, key=lambda ratio: abs(np.log(ratio)), default=0.0)
        return worst, bool(np.all((low <= 1e-3) & (high >= 1e-3)))

    return Trial(_sweep(lambda a, b, s: 3.5 - np.cos(3 * s) - a, 6.283, 1e-3), judge)


def _passing_mode() -> Trial:
    def margin(a: Array, b: Array, s: Array) -> Array:
        return np.minimum(4.2 - 0.1 * s - a, 2 + 1.5 * (s - 2.5) ** 2 - b)

    def judge(result: Any) -> tuple[float, bool]:
        probability, low, high = result.computeProbabilityAt(2.4)[0]
        truth = 1 - ndtr(3.96) * ndtr(2.015)
        return probability / truth, low <= truth <= high

    return Trial(_sweep(margin, 10.0, None), judge)


def _stick_slip() -> Trial:
    def probability(level: float) -> float:
        return ndtr(2.3) * ndtr(level - 4) + ndtr(-2.3) * ndtr(level - 1.5)

    def judge(result: Any) -> tuple[float, bool]:
        covered = result.getQuantileConfidenceInterval().contains([0.0])
        return probability(result.getQuantile()) / probability(0.0), covered

    event = _case(lambda a, b: 4 - b - 2.5 * (a > 2.3), 2, None).event
    output = ot.CompositeRandomVector(event.getFunction(), event.getAntecedent())
    return Trial(otak.AdaptiveQuantile(output, probability(0.0)), judge)


TRAPS: dict[str, Callable[[], Trial]] = {
    "relief": partial(_plain, _relief, 2, 7.776e-5),
    "two reliefs": partial(_plain, _two_reliefs, 3, 1.112e-4),
    "corrupt row": partial(_wrong_row, -999.0, -1e10, np.inf),  # the last is masked
    "corrupt call": _corrupt_call,
    "plausible wrong row": partial(_wrong_row, 0.0, -1.0),
    "stale output": _stale_output,
    "weak level": lambda: _plain(lambda a, b, k: 4 - (k == 3) - a, 2, 2.953e-4, states([0.2] * 5)),
    "mode of one state": lambda: _plain(
        lambda a, b, k: np.minimum(3.7 - a, np.where(k == 2, 2.3 - b, np.inf)),
        2,
        6.439e-4,
        states([0.3, 0.25, 0.05, 0.2, 0.2]),
    ),
    "collapse": lambda: _plain(
        _collapse, 1, 8.834e-4, ot.Binomial(3, 0.3), FailedCallPolicy="failure"
    ),
    "staircase": partial(_plain, lambda a, b: 5 - np.ceil(2 * a) / 2 - b, 2, 4.165e-4),
    "two of five": partial(_plain, lambda *u: np.sort(2.3 - np.array(u), axis=0)[1], 5, 1.126e-3),
    "six crossings": _six_crossings,
    "passing mode": _passing_mode,
    "stick-slip quantile": _stick_slip,
}
