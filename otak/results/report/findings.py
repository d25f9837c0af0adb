"""The sections of a report that say what was found, and how far it can be trusted."""

import numpy as np

from otak.problem.sweep import END
from otak.results.analysis import Analysis
from otak.results.base import RunResult
from otak.results.fragility import FragilityResult
from otak.results.html import problem_text
from otak.results.report.calls import cut_short, points_table
from otak.results.report.discretion import without_errors
from otak.results.report.page import Section, Table, Verdict
from otak.results.report.study import sweep_of
from otak.results.report.target import judgement

MOST_MODES = 5  # columns that fit on a printed page
_CURVE_ROWS = 11
_OPENINGS = ("The run has converged.", "The run has not converged.")
_BESIDE_THE_TARGET = ("probability", "95 % interval", "reliability index")
# The words of a status that a reader could take for a verdict on the structure.
_REWORDED = {
    "The target coefficient of variation is met": "The precision that was asked for is reached",
    "the checks are passed": "the checks of the calculation have found no fault",
}
_UNCHECKED = "The method ran as published, so none of otak's checks was made."


def verdict(result: RunResult, target: float | None) -> Verdict:
    record, message = result._record, without_errors(result.getStatusMessage())
    for told_elsewhere in (*_OPENINGS, record.context.get("notes", {}).get("search", "")):
        message = message.replace(told_elsewhere, "")
    for words, plainer in _REWORDED.items():
        message = message.replace(words, plainer)
    rows = [row for row in result._summary() if row[0] not in ("converged", "status")]
    failed, suspects = len(result.getFailedInputSample()), len(result.getSuspectInputSample())
    cautions = [_UNCHECKED] if record.context.get("asPublished") else []
    if failed:
        cautions.append('Some calls gave no value: see "Failed calls".')
    if suspects:
        cautions.append(f'{suspects} output(s) were set aside as corrupt: see "Checks".')
    if cut_short(record):
        cautions.append('The solver cut some histories short: see "Failed calls".')
    subject = f"Failure: {problem_text(record.problem)}"
    judged = None if target is None else judgement(result, target)
    if judged:
        rows = [row for row in rows if row[0] not in _BESIDE_THE_TARGET]
    converged = result.getHasConverged()
    return Verdict(subject, judged, converged, Table(rows), message.strip(), cautions)


def curve(result: RunResult) -> Section | None:
    """The table of a swept input, if there is one."""
    if not isinstance(result, FragilityResult) or (sweep := sweep_of(result._record)) is None:
        return None
    values = sweep.values(np.linspace(-END, END, _CURVE_ROWS))
    try:
        table = np.array(result.computeProbabilityAt(values))
    except RuntimeError:
        return Section("The curve", ["The run has no curve yet."])
    rows = [[f"{v:.6g}", *(f"{p:.3g}" for p in row)] for v, row in zip(values, table, strict=True)]
    name = result._record.problem.input_names[sweep.column]
    parts: list[str | Table] = [
        Table(rows, (name, "probability", "lower (95 %)", "upper (95 %)"), 1),
        "A curve has no one design point: each value of the swept input has its own.",
    ]
    return Section("The curve", parts)


def failure(result: RunResult) -> Section:
    title = "Design points and importance factors"
    if not (isinstance(result, Analysis) and result._has_failures()):
        return Section(title, ["There are none, as the run has found no failing point."])
    try:
        points, shares = np.array(result.getDesignPoints()), result.getDesignPointShares()
        factors = result.getImportanceFactors()
    except (RuntimeError, ValueError) as error:
        return Section(title, [f"They cannot be computed. {error}"])
    shown = range(min(len(points), MOST_MODES))
    rows = [
        [name, f"{100 * factors[column]:.1f} %", *(f"{points[m, column]:.5g}" for m in shown)]
        for column, name in enumerate(result._record.problem.input_names)
    ]
    rows.append(["share of the probability", "", *(f"{100 * shares[m]:.1f} %" for m in shown)])
    parts: list[str | Table] = [
        "A design point is the most likely point of one failure mode, in the inputs' own units. An "
        "importance factor is an input's share in failure, over all the modes. Both are computed "
        "on the surrogate, and carry a sampling noise of a few percent.",
        Table(rows, ("input", "importance factor", *(f"design point {m + 1}" for m in shown)), 1),
    ]
    if more := len(points) - len(shown):
        parts.append(f"getDesignPoints() has {more} more, of smaller modes.")
    return Section(title, parts)


def checks(result: RunResult) -> Section:
    record, parts = result._record, list[str | Table]()
    estimate, context = record.estimate, record.context
    if context.get("asPublished"):
        parts.append(_UNCHECKED)
    elif not result.getHasConverged():
        parts.append("The run has not converged, so its checks may not all have been made.")
    if "verified" in estimate.details:
        parts.append("This estimate comes from verify(), and holds even if the surrogate is wrong.")
    parts += context["notes"].values() if context else ["What the checks found is in the verdict."]
    suspects = np.array(result.getSuspectInputSample())
    if len(suspects):
        parts += [
            "The outputs at these points were set aside as corrupt, and the surrogate has not "
            "learnt from them. Check that they are wrong: if not, the answer may be.",
            points_table(record, suspects),
        ]
    is_one = sweep_of(record) is None and "targets" not in estimate.details
    if is_one and estimate.surrogates and (estimate.below or estimate.above):
        parts.append(
            f"The calls could not rule out a probability of {estimate.above:.2g} more, or "
            f"{estimate.below:.2g} less, than the variance allows for. The interval includes both."
        )
    parts.append(
        "No finite number of calls rules out a small failure region that lies apart from the "
        "others, with no sign of it in the outputs nearby. The interval counts the errors of "
        "sampling and of the surrogate; it takes the model and the input laws to be right."
    )
    return Section("Checks, and what they could not rule out", parts)
