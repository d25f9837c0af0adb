"""The worst case over many outputs; then models that cannot be learnt, beside subset simulation."""

import numpy as np
import openturns as ot

import otak
from otak.benchmark import worst_cases as cases
from otak.benchmark.runner import Options, Row, configured, table
from otak.usecases import UseCase

_CALLS = 2000
_SUBSET_RUNS = 100  # subset sampling is run so many times, for comparison
_CHAIN = 10  # it is given as many blocks as a chain is long


def _subset_error(case: UseCase) -> str:
    """With 500 points a level, these events take four levels: the same calls."""
    errors, calls = [], []
    for _ in range(_SUBSET_RUNS):
        algorithm = ot.SubsetSampling(case.event)
        algorithm.setMaximumOuterSampling(_CHAIN)
        algorithm.setBlockSize(_CALLS // 4 // _CHAIN)
        algorithm.run()
        errors.append(algorithm.getResult().getProbabilityEstimate() / case.probability - 1)
        calls.append(algorithm.getStepsNumber() * _CALLS // 4)
    return f"{np.sqrt(np.mean(np.square(errors))):.1%} in {np.mean(calls):.0f} calls"


def main(options: Options) -> None:
    learnt = [cases.mixedMargins(), cases.worstBar(), cases.weakestSection()]
    learnt += [cases.weakestSection(10_000), cases.vibration()]
    table([Row("learnt", case, otak.AdaptiveReliability, seeds=10) for case in learnt], options)
    build = configured(otak.AdaptiveReliability, MaximumCallsNumber=_CALLS)
    for case in (cases.stiffening(), cases.asOneNumber(cases.vibration())):
        if runs := table([Row("sampled", case, build, seeds=10)], options):
            error = np.sqrt(np.mean([run.error**2 for run in runs]))
            print(
                f"\nRoot-mean-square error {error:.1%}; ot.SubsetSampling {_subset_error(case)}\n"
            )
