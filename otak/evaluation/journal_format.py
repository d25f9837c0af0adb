"""The lines of a journal, to and from calls."""

import codecs
import io
import json
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.header import FORMAT, VERSION
from otak.evaluation.ledger import (
    STATES,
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

LONGEST_LINE = 50_000_000  # bytes; a call of 500 inputs takes 10 000
_OPENING = json.dumps({"format": FORMAT}).encode()[:-1]
_HALF_CHARACTER = "\ufffd"  # what a write that was cut short leaves of one in UTF-16
_ARRAYS = ("weights", "pooled", "expected", "learnt")
_PASSED_OVER = {"seed": [0], "calls": 0}  # without these, the first release takes a line for damage
# The second release takes a line for a mark if it has the key "optional". A note gives it one at a
# point that is never called, so that the note changes nothing there.
_NOWHERE = 1e300
_NOTE_TYPES = {"run": str, "host": str, "process": int, "time": float, "state": str, "message": str}


class JournalError(ValueError):
    """A journal is damaged, is in use, or belongs to another model. The file is left as it is."""


def encode(entry: Entry | dict[str, Any]) -> bytes:
    """One line. Python writes the shortest digits that read back to the same bits."""
    if isinstance(entry, dict):
        return json.dumps(entry).encode() + b"\n"
    if isinstance(entry, Start):
        line = encode(mark_fields(entry))
        return line if len(line) <= LONGEST_LINE else b""  # it only serves to retrace
    if isinstance(entry, Note):
        note = {name: getattr(entry, name) for name in _NOTE_TYPES} | {
            "figures": {name: v for name, v in entry.figures.items() if math.isfinite(v)},
            "running": [_order_fields(order, "x") for order in entry.running],
        }
        mark = _PASSED_OVER | {"model": 0, "optional": [_NOWHERE] * entry.dimension}
        line = encode({"note": note} | mark)
        return line if len(line) <= LONGEST_LINE else b""  # it holds nothing that was paid for
    if isinstance(entry, Fingerprint):
        repeats = [json.loads(encode(call)) for call in entry.repeats]
        return encode({"fingerprint": entry.traits, "time": entry.time, "repeats": repeats})
    if isinstance(entry, OptionalMark):
        return encode(_PASSED_OVER | _order_fields(entry, "optional"))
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
    """Every mark has the keys of a start, which is all that the first release reads of it."""
    fields: dict[str, Any] = {"seed": list(mark.seed), "calls": mark.calls}
    if mark.coarse:
        fields["coarse"] = mark.coarse
    if isinstance(mark, Turn):
        running = [_order_fields(order, "asked") for order in mark.running]
        fields |= {"points": mark.points, "running": running}
    if isinstance(mark, Plan):
        fields |= {"verify": mark.tag} | {n: getattr(mark, n).tolist() for n in ("u", *_ARRAYS)}
    return fields


@dataclass
class Contents:
    """`size` counts the bytes before a torn last line, which `torn` is the number of."""

    header: dict[str, Any] | None = None
    entries: list[Entry] = field(default_factory=list)
    size: int = 0
    torn: int | None = None
    ends_line: bool = True
    encoding: str = "utf-8"


def decode(file: io.BufferedReader, path: str) -> Contents:
    """`file` is closed afterwards."""
    contents, number = Contents(), 0
    values: dict[Key, Array] = {}
    # Without the mark, this names the order of the bytes, which an append must follow.
    if "16" in (found := json.detect_encoding(file.peek(8).lstrip(codecs.BOM_UTF16))):
        contents.encoding = found
    errors = "surrogateescape" if contents.encoding == "utf-8" else "replace"
    with io.TextIOWrapper(file, contents.encoding, errors, newline="") as text:
        while whole := text.readline(LONGEST_LINE + 1).removesuffix(_HALF_CHARACTER):
            number += 1
            line = whole.removeprefix("\ufeff").encode(errors="surrogateescape")
            try:
                if len(line) > LONGEST_LINE:
                    raise ValueError(f"it is longer than the limit of {LONGEST_LINE // 10**6} MB")
                if line.strip():
                    _read_line(json.loads(line.decode()), contents, values, path)
            except JournalError:
                raise
            except (ValueError, OverflowError, RecursionError) as error:
                if _is_torn(line, error, contents) and not text.read(LONGEST_LINE).strip():
                    contents.torn = number
                    break
                if contents.header is None:
                    raise JournalError(
                        f"{path} is not an otak journal, or its header is damaged: {error}. Give "
                        "another path."
                    ) from None
                raise JournalError(
                    f"The journal {path} is damaged on line {number}: {error}. Mend or delete it."
                ) from None
            contents.size += len(whole.encode(contents.encoding, errors))
            contents.ends_line = line.endswith((b"\n", b"\r"))
    return contents


def _is_torn(line: bytes, error: Exception, contents: Contents) -> bool:
    """Whether a write that was cut short explains `line`; an editor's slip must not delete it."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    if contents.header is None:  # or else any file of one line would be overwritten
        return line == line.rstrip(b"\r\n") and _OPENING.startswith(line[: len(_OPENING)])
    if error.msg == "Extra data":
        return False
    try:
        json.loads(text := line.decode().rstrip("\0\r\n"))  # a power cut leaves zeros
    except json.JSONDecodeError as cut:
        is_last_word = re.fullmatch(r"[-+.\w\\]*", text[cut.pos :])
        return cut.msg.startswith("Unterminated") or bool(is_last_word)
    return False


def _read_line(fields: Any, contents: Contents, values: dict[Key, Array], path: str) -> None:
    if not isinstance(fields, dict):
        raise ValueError("it is not a JSON object")
    if contents.header is None:
        contents.header = _header(fields, path)
        return
    entry = _entry(fields, contents.header)
    if isinstance(entry, Call) and entry.y is not None:
        known = values.setdefault(entry.key, entry.y)
        if known is not entry.y and not np.array_equal(known, entry.y):
            raise ValueError(
                f"an earlier line has other outputs at this point, {known.tolist()}. Two calls "
                'under setStochasticModel(True) must differ in their "replicate" number'
            )
    contents.entries.append(entry)


def _header(fields: dict[str, Any], path: str) -> dict[str, Any]:
    def are_names(value: Any) -> bool:
        return isinstance(value, list) and bool(value) and all(isinstance(n, str) for n in value)

    version, models = fields.get("version"), fields.get("models")
    if fields.get("format") != FORMAT or type(version) is not int or version < 1:
        raise ValueError("the first line does not give the format and its version")
    if version > VERSION:
        raise JournalError(
            f"The journal {path} has format version {version}, newer than the {VERSION} that this "
            "otak reads. Upgrade otak."
        )
    if not (are_names(fields.get("inputs")) and isinstance(models, list) and models) or not all(
        isinstance(m, dict) and are_names(m.get("inputs")) and are_names(m.get("outputs"))
        for m in models
    ):
        raise ValueError("the names of the inputs and outputs are missing")
    return fields


def _numbers(name: str, row: Any, size: int) -> Array:
    if not isinstance(row, list) or len(row) != size or not all(map(_is_number, row)):
        raise ValueError(f'"{name}" must be a list of {size} finite number(s)')
    return np.array(row, dtype=float)


def read_mark(fields: dict[str, Any], header: dict[str, Any]) -> Start:
    seed, calls, points = fields["seed"], fields.get("calls"), fields.get("points", 1)
    coarse = fields.get("coarse", 0)
    if not (isinstance(seed, list) and seed) or any(
        type(n) is not int or n < 0 for n in [*seed, calls, points, coarse]
    ):
        raise ValueError('"seed" must be a list of whole numbers, and "calls" and "points" one')
    start = tuple(seed), fields["calls"]
    if "running" in fields:
        rows = fields["running"]
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            raise ValueError('"running" must be a list of points that were asked for')
        return Turn(*start, points, tuple(_order(row, header) for row in rows))
    if "verify" not in fields:
        return Start(*start, coarse=coarse)
    if not (isinstance(rows := fields.get("u"), list) and rows and isinstance(rows[0], list)):
        raise ValueError('"u" must be a list of points')
    u = np.array([_numbers("u", row, len(rows[0])) for row in rows])
    arrays = (_numbers(n, fields.get(n), 3 if n == "learnt" else len(u)) for n in _ARRAYS)
    return Plan(*start, str(fields["verify"]), u, *arrays)


def _order(fields: dict[str, Any], header: dict[str, Any], name: str = "asked") -> Order:
    model = fields.get("model")
    if type(model) is not int or not 0 <= model < len(header["models"]):
        raise ValueError(f'"model" must be an index below {len(header["models"])}')
    if type(replicate := fields.get("replicate", 0)) is not int or replicate < 0:
        raise ValueError('"replicate" must be a whole number')
    x = _numbers(name, fields.get(name), len(header["inputs"]))
    return Order(model, x, replicate=replicate)


def _note(note: Any, header: dict[str, Any]) -> Note:
    if not (
        isinstance(note, dict)
        and all(type(note.get(name)) is kind for name, kind in _NOTE_TYPES.items())
        and note["state"] in STATES
        and isinstance(figures := note.get("figures"), dict)
        and all(map(_is_number, [note["time"], *figures.values()]))
        and isinstance(rows := note.get("running"), list)
        and all(isinstance(row, dict) for row in rows)
    ):
        raise ValueError('"note" must be the state of a run, as otak wrote it')
    running = tuple(_order(row, header, "x") for row in rows)
    own = {name: note[name] for name in _NOTE_TYPES}
    return Note(**own, figures=figures, running=running, dimension=len(header["inputs"]))


def _with_gaps(name: str, row: Any, size: int) -> Array:
    _numbers(name, [y or 0 for y in row] if isinstance(row, list) else row, size)
    return np.array(row, dtype=float)  # null becomes NaN


def _gradient(rows: Any, inputs: int, outputs: int) -> Array | None:
    if rows is None:
        return None
    if not isinstance(rows, list) or len(rows) != outputs:
        raise ValueError(f'"gradient" must have a list for each of the {outputs} output(s)')
    return np.transpose([_with_gaps("gradient", row, inputs) for row in rows])


def _fingerprint(fields: dict[str, Any], header: dict[str, Any]) -> Fingerprint:
    traits, time, rows = (fields.get(name) for name in ("fingerprint", "time", "repeats"))
    if not (
        isinstance(traits, dict)
        and _is_number(time)
        and isinstance(rows, list)
        and all(isinstance(row, dict) for row in rows)
    ):
        raise ValueError('"fingerprint" must be the traits of a model, as otak wrote them')
    return Fingerprint(traits, fields["time"], tuple(_call(row, header) for row in rows))


def _entry(fields: dict[str, Any], header: dict[str, Any]) -> Entry:
    if "fingerprint" in fields:
        return _fingerprint(fields, header)
    if "note" in fields and "optional" in fields:
        return _note(fields["note"], header)
    if "optional" in fields and "x" not in fields:
        order = _order(fields, header, "optional")
        return OptionalMark(order.model, order.x, replicate=order.replicate)
    if "seed" in fields:
        return read_mark(fields, header)
    if "asked" in fields and set(fields) <= {"model", "asked", "replicate"}:
        return _order(fields, header)
    return _call(fields, header)


def _call(fields: dict[str, Any], header: dict[str, Any]) -> Call:
    order = _order(fields, header, "x")
    error, duration = fields.get("error"), fields.get("duration")
    if error is not None and (not isinstance(error, str) or "y" in fields):
        raise ValueError('"error" must be a text, in place of "y"')
    if duration is not None and not (_is_number(duration) and duration >= 0):
        raise ValueError('"duration" must be a number of seconds')
    outputs = len(header["models"][order.model]["outputs"])
    y = _numbers("y", fields.get("y"), outputs) if error is None else None
    paid = fields.get("given") is not True and fields.get("late") is not True
    lost = fields.get("lost") is True and y is None
    source = _order(fields, header).x if "asked" in fields else None
    if type(attempt := fields.get("attempt", 0)) is not int or attempt < 0:
        raise ValueError('"attempt" must be a whole number')
    row = fields.get("partial") if y is None else None
    partial = None if row is None else _with_gaps("partial", row, outputs)
    gradient = _gradient(fields.get("gradient"), len(order.x), outputs)
    return order.ended(y, error or "", duration, paid, source, lost, attempt, partial, gradient)


def _is_number(value: Any) -> bool:
    return type(value) in (float, int) and math.isfinite(value)
