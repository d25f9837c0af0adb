"""AK-MCS on the four tables of Lugo Rojas (2022)."""

from typing import Any

import numpy as np
import openturns as ot

import otak
from otak import usecases
from otak.benchmark.runner import Options, Row, configured, table


def _gap_to_monte_carlo(case: usecases.UseCase, result: Any) -> float:
    """Relative gap to the true model on the very population of the run."""
    failed = np.array(case.model(result.getPopulation())) <= case.event.getThreshold()
    return abs(result.getProbabilityEstimate() / failed.mean() - 1)


def main(options: Options) -> None:
    functions = {"U": otak.UFunction(), "EFF": otak.EFFunction(), "H": otak.HFunction()}
    tables = [
        (usecases.sine(), 10_000, 5, {"U": "14"}),
        (usecases.fourBranches(3, 6), 1_000_000, 12, {"U": "126", "EFF": "123", "H": "113"}),
        (usecases.fourBranches(3, 7), 1_000_000, 12, {"U": "103", "EFF": "107", "H": "65 (31 %)"}),
        (usecases.oscillator(), 70_000, 12, {"U": "60", "EFF": "43", "H": "66"}),
    ]
    rows = [
        Row(
            f"AKMCS {name}",
            case,
            configured(
                otak.AKMCS,
                PopulationSize=size,
                InitialDesignSize=design,
                LearningFunction=functions[name],
                Surrogate=otak.Kriging(ot.SquaredExponential([3.0])),
            ),
            calls,
            seeds=10,
            extra=_gap_to_monte_carlo,
        )
        for case, size, design, published in tables
        for name, calls in published.items()
    ]
    table(rows, options, extra="gap to Monte Carlo")
