"""The sections of a report on an existing structure: its evidence, and its service life."""

import math

import numpy as np

from otak.results.base import RunResult
from otak.results.lifetime import LifetimeResult
from otak.results.quantile import QuantileResult
from otak.results.report.discretion import without_folders
from otak.results.report.page import Section, Table
from otak.results.result import ReliabilityResult
from otak.results.updated import Updated, fact_text

_UPDATED_POINTS = 5000  # they give a standard deviation to 1 %
_MOST_PERIODS = 20  # rows that fit on a printed page beside the graph


def evidence(result: RunResult) -> list[Section]:
    if not (isinstance(result, Updated) and result._facts):
        return []
    parts: list[str | Table] = ["Every probability in this report is conditional on this evidence."]
    for fact, texts in zip(result._facts, result._record.estimate.details["texts"], strict=True):
        solver = {None: "none: it is a formula", 0: "that of the failure event"}
        rows = [("evidence", without_folders(fact_text(fact)))]
        rows.append(("solver", solver.get(fact.solver, "another one, with calls of its own")))
        parts.append(Table([*rows, *texts]))
    try:
        parts += _prior(result)
        sample = np.array(result.getUpdatedSample(_UPDATED_POINTS))
    except RuntimeError as error:
        return [Section("Evidence", [*parts, str(error)])]
    moments = zip(result._record.problem.input_names, sample.mean(0), sample.std(0), strict=True)
    cells = [(name, f"{mean:.4g}", f"{sd:.2g}") for name, mean, sd in moments]
    parts.append(Table(cells, ("input", "updated mean", "updated standard deviation"), 1))
    return [Section("Evidence", parts)]


def _prior(result: Updated) -> list[str]:
    words = [
        f"The prior law gives such evidence a probability of {result.getEvidenceProbability():.2g}."
    ]
    if isinstance(result, ReliabilityResult) and not isinstance(result, QuantileResult):
        text = "Without it, the probability of failure is {:.3g}, in [{:.3g}, {:.3g}]."
        words.append(text.format(*result.getPriorProbability()))
    return [" ".join(words)]


def _end_of_life(age: float, earliest: float, latest: float) -> str:
    if math.isinf(earliest):
        return "The hazard rate stays under the target in every period, with its 95 % interval."
    if math.isinf(age):
        return f"The hazard rate stays under the target, but may pass it from age {earliest:g} on."
    last = f"{latest:g}" if math.isfinite(latest) else "past the last period"
    return (
        f"The hazard rate first passes the target at age {age:g}. The 95 % interval of that age "
        f"runs from {earliest:g} to {last}."
    )


def life(result: LifetimeResult, target: float | None) -> Section:
    record, title = result._record, "Service life"
    try:
        tables = np.hstack([result.getCumulativeProbabilities(), result.getHazardRates()])
    except RuntimeError:
        return Section(title, ["The run has no service life yet."])
    renewed = [record.problem.input_names[i] for i in record.context["life"]["Renewed"]]
    parts: list[str | Table] = [
        f"These inputs are drawn anew in each period: {', '.join(renewed) or 'none'}. The others "
        "last. The hazard rate is the probability of failing in a period, given survival so far."
    ]
    if target is not None:
        parts.append(_end_of_life(*result.computeLifetime(target)))
    to_come = np.flatnonzero(result._is_to_come)
    shown = np.union1d(to_come[:: math.ceil(len(to_come) / _MOST_PERIODS)], to_come[-1:])
    rows = [[f"{result._ages[row]:.6g}", *(f"{p:.3g}" for p in tables[row])] for row in shown]
    bounds = "lower (95 %)", "upper (95 %)"
    parts.append(Table(rows, (result._name, "failed by then", *bounds, "hazard rate", *bounds), 1))
    return Section(title, parts)
