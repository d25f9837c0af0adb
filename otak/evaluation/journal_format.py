"""The lines of a journal, to and from calls."""

import codecs
import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call, Entry, Key, Order, Start
from otak.problem.problem import Problem

VERSION = 1
_FORMAT = "otak-journal"
_OPENING = json.dumps({"format": _FORMAT}).encode()[:-1]


class JournalError(ValueError):
    """A journal is damaged, is in use, or belongs to another model. The file is left as it is."""


def describe(problem: Problem) -> dict[str, Any]:
    """The header: what a journal must have in common with a run that uses it."""
    return {
        "format": _FORMAT,
        "version": VERSION,
        "inputs": list(problem.input_names),
        "models": [
            {"inputs": list(m.getInputDescription()), "outputs": list(m.getOutputDescription())}
            for m in problem.models
        ],
    }


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """How the model of a header differs from the one at hand, if it does."""
    if len(stored["inputs"]) != len(wanted["inputs"]):
        return f"its input dimension is {len(stored['inputs'])}, not {len(wanted['inputs'])}"
    for side, words in (("outputs", "components"), ("inputs", "model's input names")):
        old, new = ([model[side] for model in header["models"]] for header in (stored, wanted))
        if old != new:
            return f"its {words} are {old}, not {new}"
    # A distribution without names of its own goes with any.
    named = all(
        h["inputs"] != h["models"][0]["inputs"] and not h["inputs"][0].startswith("X0")
        for h in (stored, wanted)
    )
    old, new = stored["inputs"], wanted["inputs"]
    if old != new and (named or set(old) == set(new)):
        return f"its input names are {old}, not {new}"
    return None


def encode(entry: Entry | dict[str, Any]) -> bytes:
    """One line. Python writes the shortest digits that read back to the same bits."""
    if isinstance(entry, dict):
        return json.dumps(entry).encode() + b"\n"
    if isinstance(entry, Start):
        return encode({"seed": entry.seed, "calls": entry.calls})
    if not isinstance(entry, Call):
        return encode({"model": entry.model, "asked": entry.x.tolist()})
    fields: dict[str, Any] = {"model": entry.model, "x": entry.x.tolist()}
    fields.update({"error": entry.error} if entry.y is None else {"y": entry.y.tolist()})
    if entry.duration is not None:
        fields["duration"] = entry.duration
    if entry.asked is not None:
        fields["asked"] = entry.asked.tolist()
    flags = {"given": not entry.paid, "lost": entry.lost}
    return encode(fields | {name: True for name, value in flags.items() if value})


@dataclass
class Contents:
    """`size` counts the bytes before a torn last line, which `torn` is the number of."""

    header: dict[str, Any] | None = None
    entries: list[Entry] = field(default_factory=list)
    size: int = 0
    torn: int | None = None


def decode(data: bytes, path: str) -> Contents:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        raise JournalError(f"The journal {path} is in UTF-16 or UTF-32: save it as UTF-8.")
    contents = Contents(size=len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0)
    values: dict[Key, Array] = {}
    end = len(data.rstrip())
    for number, line in enumerate(data[contents.size :].splitlines(keepends=True), 1):
        try:
            if line.strip():
                _read_line(json.loads(line.decode()), contents, values, path)
        except JournalError:
            raise
        except (ValueError, OverflowError, RecursionError) as error:
            unreadable = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
            if unreadable and contents.size + len(line) >= end and _is_torn(line, contents):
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
        contents.size += len(line)
    return contents


def _is_torn(line: bytes, contents: Contents) -> bool:
    text = line.strip()
    if contents.header is None:  # or else any file of one line would be overwritten
        return line == line.rstrip(b"\r\n") and _OPENING.startswith(text[: len(_OPENING)])
    return line == line.rstrip(b"\r\n") or (text.startswith(b"{") and not text.endswith(b"}"))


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
            raise ValueError(f"an earlier line has other outputs at this point, {known.tolist()}")
    contents.entries.append(entry)


def _header(fields: dict[str, Any], path: str) -> dict[str, Any]:
    def are_names(value: Any) -> bool:
        return isinstance(value, list) and bool(value) and all(isinstance(n, str) for n in value)

    version, models = fields.get("version"), fields.get("models")
    if fields.get("format") != _FORMAT or type(version) is not int or version < 1:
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


def _entry(fields: dict[str, Any], header: dict[str, Any]) -> Entry:
    def numbers(name: str, size: int) -> Array:
        row = fields.get(name)
        if not isinstance(row, list) or len(row) != size or not all(map(_is_number, row)):
            raise ValueError(f'"{name}" must be a list of {size} finite number(s)')
        return np.array(row, dtype=float)

    if "seed" in fields:
        seed, calls = fields["seed"], fields.get("calls")
        if not (isinstance(seed, list) and seed) or any(
            type(n) is not int or n < 0 for n in [*seed, calls]
        ):
            raise ValueError('"seed" must be a list of whole numbers, and "calls" one')
        return Start(tuple(seed), fields["calls"])
    model, width = fields.get("model"), len(header["inputs"])
    if type(model) is not int or not 0 <= model < len(header["models"]):
        raise ValueError(f'"model" must be an index below {len(header["models"])}')
    asked = numbers("asked", width) if "asked" in fields else None
    if asked is not None and len(fields) == 2:
        return Order(model, asked)
    error, duration = fields.get("error"), fields.get("duration")
    if error is not None and (not isinstance(error, str) or "y" in fields):
        raise ValueError('"error" must be a text, in place of "y"')
    if duration is not None and not (_is_number(duration) and duration >= 0):
        raise ValueError('"duration" must be a number of seconds')
    y = numbers("y", len(header["models"][model]["outputs"])) if error is None else None
    given, lost = fields.get("given") is True, fields.get("lost") is True and y is None
    return Call(model, numbers("x", width), y, error or "", duration, not given, asked, lost)


def _is_number(value: Any) -> bool:
    return type(value) in (float, int) and math.isfinite(value)
