"""AdaptiveDesign, against the optimum of the true model and one default run there."""

import time

import numpy as np
import openturns as ot

import otak
from otak.benchmark.design_case import DesignCase
from otak.benchmark.designs import TUNING
from otak.benchmark.held_out_designs import HELD_OUT
from otak.benchmark.runner import Options, print_header, print_line
from otak.benchmark.tall_tower import tall_tower

_SEEDS = 10  # a case has so many runs by default
_MOST_CALLS = 400  # this is the budget of a run
_SINGLE_RUNS = 2  # so many runs give the calls of one analysis, for comparison
_LONG_SEEDS = 2  # for the tall tower, a run of which takes minutes
_COST = 0.005  # a design is right if its cost is within this share of the least
_PROBABILITY = 1.1  # its probabilities must also be under so many times their targets
_COLUMNS = "problem, variables, inputs, converged, right, worst cost, worst probability"
_MORE = "covered, median calls, one run, seconds a call"


def _single_calls(case: DesignCase) -> int:
    """Of the default method at the optimum, on the union of the constraints."""
    model, events = case.events(case.optimum)
    algorithm = otak.AdaptiveReliability(ot.UnionEvent(events) if len(events) > 1 else events[0])
    algorithm.setSharedModel(model)
    algorithm.setMaximumCallsNumber(_MOST_CALLS)
    algorithm.run()
    return algorithm.getResult().getCallsNumber()


def _run(case: DesignCase, seed: int) -> list[float]:
    ot.RandomGenerator.SetSeed(seed)
    start, algorithm = time.process_time(), case.algorithm()
    algorithm.setMaximumCallsNumber(_MOST_CALLS)
    algorithm.run()
    result, seconds = algorithm.getResult(), time.process_time() - start
    excess = result.getOptimalValue() / case.problem().getObjective()(case.optimum)[0] - 1
    truths = case.probabilities(list(result.getOptimalPoint()))
    _, low, high = np.transpose(result.getConstraintProbabilities())
    covered = np.mean((low <= truths) & (truths <= high))
    worst, calls = np.max(truths / case.targets), result.getCallsNumber()
    return [result.getHasConverged(), excess, worst, covered, calls, seconds / calls]


def main(options: Options) -> None:
    print_header(f"{_COLUMNS}, {_MORE}".split(", "))
    largest = tall_tower()
    for name, case in (TUNING | HELD_OUT | {"tall tower": largest}).items():
        name = f"{name} (held out)" if name in HELD_OUT else name
        if not options.wants(name):
            continue
        count = options.seeds or (_LONG_SEEDS if case is largest else _SEEDS)
        runs = np.array([_run(case, options.first_seed + seed) for seed in range(count)])
        if options.verbose:
            print(runs.round(4))
        converged, excess, worst, covered, calls, seconds = runs.T
        is_right = (np.abs(excess) <= _COST) & (worst <= _PROBABILITY)
        cells = [name, len(case.bounds), case.inputs_at(case.optimum).getDimension()]
        cells += [f"{flags.sum():.0f}/{len(runs)}" for flags in (converged, is_right)]
        cells += [f"{excess[np.argmax(np.abs(excess))]:+.2%}", f"{worst.max():.2f}"]
        single = np.median([_single_calls(case) for _ in range(_SINGLE_RUNS)])
        cells += [f"{covered.mean():.0%}", f"{np.median(calls):g}", f"{single:g}"]
        print_line([*cells, f"{seconds.mean():.2f}"])
