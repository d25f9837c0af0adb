"""The sections of a report that say what was asked: the event, the inputs and the settings."""

from collections import Counter
from collections.abc import Callable
from datetime import datetime, timezone
from pathlib import PureWindowsPath

import openturns as ot

from otak._wording import duration_text
from otak.problem.envelope import Envelope
from otak.problem.sweep import Sweep
from otak.results.formulas import formula_texts, identity_rows, wiring_of
from otak.results.html import problem_text
from otak.results.record import Record
from otak.results.report.discretion import without_folders
from otak.results.report.page import Section, Table

_LONGEST_TEXT = 600  # characters: a law that is made of a sample prints all its points
_LONGEST_FORMULA = 5000
# A field has thousands of outputs.
_MOST_NAMES = 8
_MOST_LIMITS = 60


def sweep_of(record: Record) -> Sweep | None:
    details = record.estimate.details
    if life := record.context.get("life"):
        return Sweep(life["Input"], life["Ages"][0], life["Ages"][-1])
    return Sweep(*details["sweep"]) if "sweep" in details else None


def event(record: Record) -> Section:
    problem = record.problem
    rows = [("failure", problem_text(problem))]
    for index in range(len(problem.models)):
        rows += _model(record, index)
    parts: list[str | Table] = [Table(rows)]
    if "quantile" in (record.history[-1] if record.history else ()):
        parts.append("The threshold of this event is the quantile that was found.")
    for read in problem.components:
        if read.envelope is not None:
            parts += _limits(read.envelope, list(problem.models[read.model].getOutputDescription()))
    return Section("Event", parts)


def _model(record: Record, index: int) -> list[tuple[str, str]]:
    problem = record.problem
    function = problem.models[index]
    which = f"model {index}" if len(problem.models) > 1 else "model"
    rows = [(f"outputs of the {which}", _listed(list(function.getOutputDescription())))]
    if wiring := wiring_of(problem, index):
        rows.insert(0, (f"inputs of the {which}", ", ".join(wiring.inputs)))
        which = which.replace("model", "solver")
        rows.append((f"inputs of the {which}", ", ".join(wiring.solver_inputs)))
        rows.append((f"outputs of the {which}", _listed(list(wiring.responses))))
    texts = identity_rows(function, which)
    texts += [(name, text) for model, name, text in formula_texts(record) if model == index]
    return rows + [(name, _short(text, _LONGEST_FORMULA)) for name, text in texts]


def _limits(envelope: Envelope, names: list[str]) -> list[str | Table]:
    """A row for each pair of limits, with the outputs that share it."""
    pairs = [(envelope.lower[i], envelope.upper[i]) for i in envelope.limited]
    rows, counts = [], Counter(pairs)
    for pair in list(counts)[:_MOST_LIMITS]:
        own = [names[i] for i, other in zip(envelope.limited, pairs, strict=True) if other == pair]
        rows.append((_listed(own), *(f"{end:.8g}".replace("-inf", "inf") for end in pair)))
    cells = [[name, *(end.replace("inf", "none") for end in ends)] for name, *ends in rows]
    parts: list[str | Table] = [Table(cells, ("outputs", "lower limit", "upper limit"), 1)]
    if len(counts) > len(rows):
        parts.append(f"{len(counts) - len(rows)} more pairs of limits are not listed.")
    return parts


def inputs(record: Record) -> Section:
    law, sweep, rows = record.problem.space.distribution, sweep_of(record), []
    for column, name in enumerate(record.problem.input_names):
        if sweep is not None and column == sweep.column:
            rows.append([name, f"swept from {sweep.low:g} to {sweep.high:g}", "", ""])
            continue
        marginal = law.getMarginal(column)
        moments = map(_moment, (marginal.getMean, marginal.getStandardDeviation))
        rows.append([name, _short(without_folders(str(marginal))), *moments])
    parts: list[str | Table] = [Table(rows, ("input", "law", "mean", "standard deviation"), 2)]
    if law.getDimension() == 1 or law.hasIndependentCopula():
        return Section("Input laws", [*parts, "The inputs are independent."])
    is_joined = repr(law).startswith("class=JointDistribution")
    row = ("copula", law.getCopula()) if is_joined else ("joint law", law)
    joint = Table([(row[0], _short(without_folders(str(row[1])), 4 * _LONGEST_TEXT))])
    return Section("Input laws", [*parts, "The inputs depend on each other.", joint])


def _moment(getter: Callable[[], ot.Point]) -> str:
    try:
        return f"{getter()[0]:.6g}"
    except (RuntimeError, TypeError):  # OpenTURNS's errors for a law with heavy tails
        return "undefined"


def settings(record: Record) -> Section:
    context, parts = record.context, list[str | Table]()
    rows = [
        ("method", record.method),
        ("seed", ", ".join(map(str, record.seed))),
        ("time in run()", duration_text(record.duration)),
    ]
    if context:
        moment = datetime.fromtimestamp(context["time"], timezone.utc)
        rows += [
            ("date of the result", f"{moment:%Y-%m-%d %H:%M} UTC"),
            # This class knows both separators, and the result may come from another system.
            ("journal", PureWindowsPath(context["journal"] or "none").name),
            ("versions", ", ".join(" ".join(pair) for pair in context["versions"].items())),
        ]
        own = [
            (name, without_folders(value), "the study" if is_given else "default")
            for name, value, is_given in context["settings"]
        ]
        parts.append(Table(own, ("setting", "value", "set by")))
    else:
        parts.append("The release that stored this result kept no settings or versions.")
    parts.append(
        "The seed was drawn from OpenTURNS's generator at the first run, and a journal keeps it. "
        "To repeat the study, run its script with the same ot.RandomGenerator.SetSeed, or on a "
        "copy of its journal."
    )
    return Section("Settings, versions and seed", [Table(rows), *parts])


def _listed(names: list[str]) -> str:
    if len(names) <= _MOST_NAMES:
        return ", ".join(names)
    return f"{names[0]}, {names[1]}, ..., {names[-1]} ({len(names)} in all)"


def _short(text: str, most: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= most else f"{text[:most]} ... (cut short)"
