"""Gradients and coarse models, good and bad, each against the same run without the setting."""

import time
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import openturns as ot

import otak
from otak.benchmark import gradient_and_coarse
from otak.benchmark.runner import Options, print_header, print_line
from otak.benchmark.smooth import smooth
from otak.usecases import UseCase

_MOST_CALLS = 400  # this is the budget of a run
_WRONG = 0.25  # a converged answer with a larger relative error counts as wrong
_COLUMNS = (
    "setting, runs, converged, and wrong, covered, median cost, without, ratio, seconds a call"
)

_large = lru_cache(1)(gradient_and_coarse.problem)
_usual = cache(smooth)

Setup = tuple[UseCase, dict[str, tuple[object, ...]]]
"""A problem, and the arguments of each setter to call."""


def _coarse(case: UseCase, model: ot.Function) -> Setup:
    return case, {"CoarseModel": (model, gradient_and_coarse.COARSE_COST)}


def _gradient(case: UseCase, wrong_sign: bool = False) -> Setup:
    return gradient_and_coarse.with_gradient(case, wrong_sign), {"UseGradient": (True,)}


_ROWS: dict[str, tuple[int, Callable[[int], Setup]]] = {
    "a coarse model": (40, lambda s: _coarse(_usual(s), gradient_and_coarse.coarse(_usual(s), s))),
    "an unrelated coarse model": (
        40,
        lambda s: _coarse(_usual(s), gradient_and_coarse.unrelated(_usual(s), s)),
    ),
    "a coarse model that lacks a mode": (
        40,
        lambda s: _coarse(
            gradient_and_coarse.with_a_mode(_usual(s), s), gradient_and_coarse.coarse(_usual(s), s)
        ),
    ),
    "a gradient with one wrong sign": (40, lambda s: _gradient(_usual(s), wrong_sign=True)),
    "gradients, 10 to 100 inputs": (40, lambda s: _gradient(_large(s))),
    "gradients, layers": (10, lambda s: _gradient(gradient_and_coarse.layers())),
}


def _run(setup: Setup, seed: int) -> list[float]:
    (case, settings), start = setup, time.process_time()
    ot.RandomGenerator.SetSeed(seed)
    algorithm = otak.AdaptiveReliability(case.event)
    algorithm.setMaximumCallsNumber(_MOST_CALLS)
    for name, arguments in settings.items():
        getattr(algorithm, f"set{name}")(*arguments)
    algorithm.run()
    result, seconds = algorithm.getResult(), time.process_time() - start
    calls, is_done = result.getCallsNumber(), result.getHasConverged()
    is_wrong = is_done and abs(result.getProbabilityEstimate() / case.probability - 1) > _WRONG
    covered = result.getProbabilityConfidenceInterval().contains([case.probability])
    cost = calls + gradient_and_coarse.COARSE_COST * result.getCoarseCallsNumber()
    return [is_done, is_wrong, covered, cost, seconds / calls]


def main(options: Options) -> None:
    print_header(_COLUMNS.split(", "))
    alone: dict[tuple[str, float | None, int], float] = {}
    for name, (count, build) in _ROWS.items():
        runs = []
        for seed in range(options.seeds or count) if options.wants(name) else ():
            seed = seed + options.first_seed
            case, _ = setup = build(seed)
            if (key := (case.name, case.probability, seed)) not in alone:
                alone[key] = _run((case, {}), seed)[3]
            runs.append([*_run(setup, seed), alone[key]])
            if options.verbose:
                print(case.name, np.round(runs[-1], 2).tolist(), flush=True)
        if runs:
            *flags, costs, seconds, without = np.transpose(runs)
            medians = np.median([costs, without], axis=1)
            cells = [name, len(runs), *(f"{own.sum():.0f}" for own in flags)]
            cells += [*(f"{m:.1f}" for m in medians), f"{np.median(costs / without):.2f}"]
            print_line([*cells, f"{seconds.mean():.2f}"])
