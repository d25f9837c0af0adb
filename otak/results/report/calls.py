"""The sections of a report that list calls: those that failed, and all of them as a CSV file."""

import csv
import io
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call
from otak.results.record import Record
from otak.results.report.discretion import kind_of
from otak.results.report.page import Embedded, Section, Table

# In a section's own table. That of all the calls has the rest.
_MOST_ROWS = 20
_MOST_INPUTS = 12
_MOST_OUTPUTS = 1_000_000  # numbers of a worst case, about 45 MB: a browser must open the page
_FORMULA_SIGNS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these
_POLICIES = {
    "failure": "The region where calls fail is counted as failure.",
    "skip": "The method has stayed away from where calls fail. The interval is widened by the "
    "probability of that region, unless only calls that searched for hidden modes fell there.",
}
_STATUSES = {
    "value": "gave a value",
    "given": "came with the initial design, and were not paid for",
    "late": "gave their value after the time limit of a call, and were paid for as failed",
    "suspect": "gave an output that was set aside as corrupt",
    "cut short": "were cut short by the solver after they had passed a limit",
    "failed": "gave no value",
    "tried again": "gave no value, and were to be tried again",
    "lost": "were lost with their whole block, or overtaken by an earlier try",
}


def cut_short(record: Record) -> list[Call]:
    return [call for call in record.calls if call.y is not None and call.partial is not None]


def points_table(record: Record, points: Sequence[Array] | Array) -> Table:
    rows = [(f"point {i + 1}", _point(record, x)) for i, x in enumerate(points[:_MOST_ROWS])]
    if len(points) > len(rows):
        rows.append(("...", "The CSV file has the others."))
    return Table(rows)


def _point(record: Record, x: Array) -> str:
    pairs = [f"{n} = {v:.6g}" for n, v in zip(record.problem.solver_inputs, x, strict=True)]
    return ", ".join([*pairs[:_MOST_INPUTS], "..."] if len(pairs) > _MOST_INPUTS else pairs)


def failed_section(record: Record) -> Section:
    failed = [(number, call) for number, call in enumerate(record.calls, 1) if call.failed]
    parts: list[str | Table] = [f"{len(failed)} call(s) failed." if failed else "No call failed."]
    if failed:
        if policy := record.context.get("policy"):
            parts.append(_POLICIES.get(policy, _POLICIES["skip"]))
        rows = [
            (str(number), _point(record, call.x), kind_of(call.error))
            for number, call in failed[:_MOST_ROWS]
        ]
        parts.append(Table(rows, ("call", "point", "kind of failure")))
        if len(failed) > len(rows):
            parts.append("The CSV file has the others.")
        parts.append("The journal and getFailedCallMessages() have the text of each error.")
    if retried := sum(bool(call.attempt) for call in record.calls):
        parts.append(f"{retried} other call(s) gave no value, and were to be tried again.")
    if short := cut_short(record):
        parts += [
            f"The solver cut {len(short)} call(s) short after an output had passed its limit. They "
            "count as failures of the structure, and the outputs that they lack were estimated.",
            points_table(record, [call.x for call in short]),
        ]
    return Section("Failed calls", parts)


def calls_section(record: Record, stem: str) -> Section:
    suspects = {np.asarray(x).tobytes() for x in record.estimate.details.get("suspects", [])}
    statuses = [_status(call, suspects) for call in record.calls]
    rows = [(name, str(count), _STATUSES[name]) for name, count in Counter(statuses).items()]
    problem = record.problem
    widths = [len(problem.solver_outputs(model)) for model in range(len(problem.models))]
    is_whole = max(widths) == 1 or len(record.calls) * sum(widths) <= _MOST_OUTPUTS
    instead = "none" if problem.wiring else "each component's value in their place"
    parts: list[str | Table] = [Table(rows, ("status", "calls", "these calls"))] if rows else []
    words = (
        "The HTML file of this report lists every call with all its digits, and offers that list "
        "as a CSV file."
    )
    if not is_whole:
        words += (
            f" The outputs are too many for it, so it has {instead}; getOutputSample() and the "
            "journal have them all."
        )
    parts.append(words)
    name, data = (
        f"{stem}-calls.csv",
        _csv(record, statuses, is_whole).encode("utf-8-sig", "replace"),
    )
    return Section("All the calls", parts, downloads=[Embedded(data, f"Download {name}", name)])


def _status(call: Call, suspects: set[bytes]) -> str:
    if call.y is None:
        return "tried again" if call.attempt else "lost" if call.lost else "failed"
    if call.partial is not None:
        return "cut short"
    if call.x.tobytes() in suspects:
        return "suspect"
    return "value" if call.paid else "late" if call.is_late else "given"


def _csv(record: Record, statuses: Sequence[str], is_whole: bool) -> str:
    """A row for each call. The outputs of the other models of a system are left empty."""
    problem, tests = record.problem, set(record.context.get("tests", ()))
    components = () if problem.wiring else problem.components  # formulas read more than a call
    reads = [[c for c in components if c.model == m] for m in range(len(problem.models))]
    names = [
        problem.solver_outputs(model) if is_whole else [read.name for read in own]
        for model, own in enumerate(reads)
    ]
    header = [f"{n} (model {m})" if len(names) > 1 else n for m, ns in enumerate(names) for n in ns]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    last = ["status", "search", "seconds", "error"]
    writer.writerow(map(_inert, ["call", "model", *problem.solver_inputs, *header, *last]))
    for place, (call, status) in enumerate(zip(record.calls, statuses, strict=True)):
        cells: list[list[Any]] = [[""] * len(own) for own in names]
        y = call.partial if is_whole and call.partial is not None else call.y
        if y is not None:
            values = y.tolist() if is_whole else [float(c.value(y)) for c in reads[call.model]]
            cells[call.model] = [value if math.isfinite(value) else "" for value in values]
        outputs = [cell for own in cells for cell in own]
        search = int(place in tests) if record.context else ""
        ending = [
            status,
            search,
            "" if call.duration is None else call.duration,
            kind_of(call.error),
        ]
        writer.writerow([place + 1, call.model, *call.x.tolist(), *outputs, *ending])
    return text.getvalue()


def _inert(text: str) -> str:
    """With a leading apostrophe, if a spreadsheet would take it for a formula."""
    text = text.replace("\0", " ")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text
