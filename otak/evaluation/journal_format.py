"""The lines of a journal, to and from calls."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.journal_rows import LONGEST_LINE, Point, Row, Rows
from otak.evaluation.ledger import (
    Call,
    Entry,
    Fingerprint,
    Key,
    Note,
    OptionalMark,
    Order,
    Plan,
    Start,
    Turn,
)

_ARRAYS = ("weights", "pooled", "expected", "learnt")
_OF_NOTE = ("run", "host", "process", "time", "state", "message")


def encode(entry: Entry | dict[str, Any]) -> bytes:
    """One line. Python writes the shortest digits that read back to the same bits."""
    if isinstance(entry, dict):
        return json.dumps(entry).encode() + b"\n"
    if isinstance(entry, Start):
        line = encode(mark_fields(entry))
        return line if len(line) <= LONGEST_LINE else b""  # it only serves to retrace
    if isinstance(entry, Note):
        note = {name: getattr(entry, name) for name in _OF_NOTE} | {
            "figures": {name: v for name, v in entry.figures.items() if math.isfinite(v)},
            "running": [_order_fields(order, "x") for order in entry.running],
        }
        line = encode({"note": note})
        return line if len(line) <= LONGEST_LINE else b""  # it holds nothing that was paid for
    if isinstance(entry, Fingerprint):
        repeats = [json.loads(encode(call)) for call in entry.repeats]
        return encode({"fingerprint": entry.traits, "time": entry.time, "repeats": repeats})
    if isinstance(entry, OptionalMark):
        return encode(_order_fields(entry, "optional"))
    if not isinstance(entry, Call):
        return encode(_order_fields(entry, "asked"))
    fields = _order_fields(entry, "x")
    if entry.y is not None and entry.partial is None:
        fields["y"] = entry.y.tolist()
    else:  # stand-ins are never written: another event may have other limits
        fields["error"] = entry.error
    if entry.partial is not None and np.isfinite(entry.partial).any():
        fields["partial"] = _with_nulls(entry.partial)
    if entry.gradient is not None and entry.y is not None:
        fields["gradient"] = [_with_nulls(column) for column in entry.gradient.T]
    if entry.attempt:
        fields["attempt"] = entry.attempt
    if entry.rank is not None:
        fields["rank"] = entry.rank
    if entry.duration is not None:
        fields["duration"] = entry.duration
    if entry.asked is not None:
        fields["asked"] = entry.asked.tolist()
    flags = {"given": not (entry.paid or entry.is_late), "late": entry.is_late, "lost": entry.lost}
    return encode(fields | {name: True for name, value in flags.items() if value})


def _with_nulls(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _order_fields(order: Order, name: str) -> dict[str, Any]:
    fields = {"model": order.model, name: order.x.tolist()}
    return fields | ({"replicate": order.replicate} if order.replicate else {})


def mark_fields(mark: Start) -> dict[str, Any]:
    fields: dict[str, Any] = {"seed": list(mark.seed), "calls": mark.calls}
    if mark.coarse:
        fields["coarse"] = mark.coarse
    if isinstance(mark, Turn):
        running = [_order_fields(order, "asked") for order in mark.running]
        fields |= {"points": mark.points, "running": running}
    if isinstance(mark, Plan):
        fields |= {"verify": mark.tag} | {n: getattr(mark, n).tolist() for n in ("u", *_ARRAYS)}
    return fields


def decode(rows: Rows[Row]) -> list[Entry]:
    """The entries of a whole journal."""
    entries: list[Entry] = []
    values: dict[Key, Array] = {}
    for row in rows:
        try:
            entry = _entry(row, rows.whole_header())
            entries.append(entry)
            if isinstance(entry, Call) and entry.y is not None:
                _refuse_other_outputs(values.setdefault(entry.key, entry.y), entry.y)
        except ValueError as error:
            raise rows.damage(error) from None
    return entries


def _refuse_other_outputs(known: Array, y: Array) -> None:
    if known is not y and not np.array_equal(known, y):
        raise ValueError(
            f"an earlier line has other outputs at this point, {known.tolist()}. Two calls "
            'under setStochasticModel(True) must differ in their "replicate" number'
        )


def _entry(row: Row, header: dict[str, Any]) -> Entry:
    if row.fingerprint is not None:
        return Fingerprint(row.fingerprint, row.time, tuple(_call(r, header) for r in row.repeats))
    if (note := row.note) is not None:
        running = tuple(_order(point, header, "x") for point in note.running)
        own = {name: getattr(note, name) for name in _OF_NOTE}
        return Note(**own, figures=note.figures, running=running)
    if row.x is not None or row.y is not None or row.error is not None:
        return _call(row, header)
    if row.optional is not None:
        order = _order(row, header, "optional")
        return OptionalMark(order.model, order.x, replicate=order.replicate)
    return _order(row, header, "asked") if row.seed is None else read_mark(row, header)


def _array(name: str, values: Sequence[float | None] | None, size: int) -> Array:
    if values is None or len(values) != size:
        raise ValueError(f'"{name}" must be a list of {size} finite number(s)')
    return np.array(values, dtype=float)  # null becomes NaN


def _order(point: Point, header: dict[str, Any], name: str) -> Order:
    if point.model is None or point.model >= len(header["models"]):
        raise ValueError(f'"model" must be an index below {len(header["models"])}')
    x = _array(name, getattr(point, name), len(header["inputs"]))
    return Order(point.model, x, replicate=point.replicate)


def read_mark(row: Row, header: dict[str, Any]) -> Start:
    start = row.seed or (), row.calls
    if row.running is not None:
        return Turn(*start, row.points, tuple(_order(p, header, "asked") for p in row.running))
    if row.verify is None:
        return Start(*start, coarse=row.coarse)
    if not row.u:
        raise ValueError('"u" must be a list of points')
    u = np.array([_array("u", point, len(row.u[0])) for point in row.u])
    arrays = (_array(n, getattr(row, n), 3 if n == "learnt" else len(u)) for n in _ARRAYS)
    return Plan(*start, row.verify, u, *arrays)


def _call(row: Row, header: dict[str, Any]) -> Call:
    order = replace(_order(row, header, "x"), rank=row.rank)
    outputs = len(header["models"][order.model]["outputs"])
    y = partial = gradient = None
    if row.error is None:
        y = _array("y", row.y, outputs)
    elif row.y is not None:
        raise ValueError('"error" must stand in place of "y"')
    elif row.partial is not None:
        partial = _array("partial", row.partial, outputs)
    if row.gradient is not None:
        if len(row.gradient) != outputs:
            raise ValueError(f'"gradient" must have a list for each of the {outputs} output(s)')
        gradient = np.transpose([_array("gradient", own, len(order.x)) for own in row.gradient])
    return order.ended(
        y,
        row.error or "",
        row.duration,
        paid=not (row.given or row.late),
        asked=None if row.asked is None else _order(row, header, "asked").x,
        lost=row.lost and y is None,
        attempt=row.attempt,
        partial=partial,
        gradient=gradient,
    )
