"""The sections of a report that only a design has."""

import math

import numpy as np

from otak.results.design import DesignResult
from otak.results.report import findings, study
from otak.results.report.discretion import without_errors
from otak.results.report.page import Section, Table


def sections(result: DesignResult) -> list[Section]:
    """The design and its constraints; then the input laws and each failure, at that design."""
    if not result._has_design:
        return [Section("The design", ["The run has no design yet."])]
    details, texts = result._details, result._constraint_texts()
    own = [result.getConstraintResult(index) for index in range(len(texts))]
    columns = zip(details["names"], details["design"], *details["bounds"], strict=True)
    sizes = [[name, *(f"{value:.6g}" for value in values)] for name, *values in columns]
    rows = [
        [f"{j}: {texts[j]}", result._state(j), *(f"{p:.3g}" for p in (target, *row)), _cost(cost)]
        for j, (target, row, cost) in enumerate(
            zip(
                details["targets"],
                np.array(result.getConstraintProbabilities()),
                details["safer"],
                strict=True,
            )
        )
    ]
    header = "constraint", "state", "target", "probability", "lower", "upper", "cost if safer"
    parts: list[str | Table] = [
        Table(sizes, ("variable", "value", "lower bound", "upper bound"), 1),
        Table(rows, header, 2),
        "The intervals are at 95 %. A constraint that lies well under its target is only shown to "
        "lie there. The last column is the least cost if that target were ten times smaller; it "
        "comes from the surrogates alone, with no checks.",
    ]
    found = [Section("The design", parts), study.inputs(own[0]._record)]
    found[1].title += " at the design"
    for index, each in enumerate(own):
        status = without_errors(each.getStatusMessage())
        found.append(Section(f"Constraint {index}: {texts[index]}", [status]))
        if index in result.getActiveConstraints() and not result._facts:
            found[-1].parts += findings.failure(each).parts
    return found


def _cost(value: float) -> str:
    return f"{value:.6g}" if math.isfinite(value) else "not feasible"
