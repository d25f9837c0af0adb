"""How a study stands, read from its journal alone."""

import os
import socket
import sys
import time
from array import array
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from otak._wording import duration_text, estimate_text, forecast_text
from otak.evaluation.journal_rows import BriefRow, NoteRow, Point, Rows

_MOST_POINTS = 4  # listed in the text; the JSON has them all
_LONGEST_ERROR = 300  # characters, in the text
_STATES = {
    "running": "running, as process {process} on {host}",
    "died": "died: process {process} is gone. Run the script again to resume.",
    "waiting": "waiting for tell() or the next ask()",
    "converged": "converged",
    "stopped": "stopped, and NOT converged",
    "unknown": "unknown: no run has noted its state since the last call",
}
_Key = tuple[int | None, tuple[float, ...] | None, int]


class _Tally:
    """What the `rows` of a journal come to. Of a call that gave a value, it only keeps a hash."""

    def __init__(self, rows: Iterable[BriefRow]) -> None:
        self.made = self.retried = 0
        self.note: NoteRow | None = None
        self.running: dict[_Key, Point] = {}
        """The calls that the last note lists, and that have not ended."""
        self.has_later_call = False
        self._asked: dict[_Key, BriefRow] = {}
        self._failures: dict[_Key, BriefRow] = {}
        self._values = array("q")
        for row in rows:
            if row.x is not None:
                self._count(row)
            elif row.note is not None:
                self.note, self.has_later_call = row.note, False
                self.running = {(p.model, p.x, p.replicate): p for p in row.note.running}
            elif row.asked is not None:
                self._asked[row.model, row.asked, row.replicate] = row

    def _count(self, call: BriefRow) -> None:
        key: _Key = call.model, call.x, call.replicate
        self.made += not (call.given or call.late)
        self.retried += call.attempt > 0
        self.has_later_call = True
        if self.running:
            self.running.pop(key, None)
        for own in (key, (call.model, call.asked, call.replicate)) if call.asked else (key,):
            if call.error is None:
                self._values.append(hash(own))
            elif not call.lost:
                self._failures[own] = call

    def _without_value(self, rows: dict[_Key, BriefRow]) -> dict[_Key, BriefRow]:
        answered = {*map(hash, rows)}.intersection(self._values) if rows else set()
        return {key: row for key, row in rows.items() if hash(key) not in answered}

    def failed(self) -> list[BriefRow]:
        """A value replaces a failure."""
        calls = self._without_value(self._failures).values()
        return list({id(call): call for call in calls}.values())

    def unanswered(self) -> list[Point]:
        still_out = self._without_value(self._asked)
        return [row for key, row in still_out.items() if key not in self._failures]


def read(path: str) -> dict[str, Any]:
    """What ``otak status --json`` prints; `doc/costly-models.md` describes the keys."""
    path = os.path.abspath(os.path.expanduser(path))
    with open(path, "rb") as file:
        rows = Rows(file, path, BriefRow)
        tally = _Tally(rows)
    note, state, failed = tally.note, _state(tally), tally.failed()
    figures = dict(note.figures) if note and state != "unknown" else {}
    forecast = {n: figures.pop(n) for n in list(figures) if n.startswith(("calls", "seconds"))}
    estimate = {"calls": forecast.pop("calls", None)} | figures if figures else None
    running = tally.unanswered() if state in ("waiting", "unknown") else tally.running.values()

    def point(row: Point) -> dict[str, Any]:
        return {"model": row.model, "x": list(row.x or row.asked or ())}

    return {
        "journal": path,
        "inputs": rows.whole_header()["inputs"],
        "state": state,
        "message": note.message if note and state != "unknown" else "",
        "host": note and note.host,
        "process": note and note.process,
        "time": note and note.time,
        "calls": {
            "made": tally.made,
            "failed": len(failed),
            "retried": tally.retried,
            "running": 0 if state == "died" else len(running),
        },
        "estimate": estimate,
        "forecast": forecast or None,
        "unfinished": list(map(point, running)),
        "failed": [point(call) | {"error": call.error} for call in failed],
    }


def _state(tally: _Tally) -> str:
    if (note := tally.note) is None:
        return "unknown"
    if note.state in ("running", "trial"):
        return "died" if _is_gone(note) else "running"
    return "unknown" if note.state == "converged" and tally.has_later_call else note.state


def _is_gone(note: NoteRow) -> bool:
    """Only a process of this machine can be looked for; on Windows, the signal would end it."""
    if sys.platform == "win32" or note.host != socket.gethostname() or note.process <= 0:
        return False
    try:
        os.kill(note.process, 0)
    except (ProcessLookupError, OverflowError):
        return True
    except PermissionError:  # it is another user's
        pass
    return False


def as_text(status: dict[str, Any]) -> str:
    """The result of `read`, as a table for a terminal."""
    calls = status["calls"]
    counts = "{made} made, {failed} failed, {running} running".format_map(calls)
    if calls["retried"]:
        counts += f"; {calls['retried']} of those made were tried again"
    rows = [
        ("journal", status["journal"]),
        ("state", _STATES[status["state"]].format_map(status)),
        ("last note", _when(status["time"])),
        ("calls", counts),
        ("estimate", _estimate(status)),
        ("still needed", forecast_text(status["forecast"] or {})),
        ("message", status["message"]),
    ]

    def place(row: dict[str, Any]) -> str:
        return ", ".join(f"{n} = {x:.6g}" for n, x in zip(status["inputs"], row["x"], strict=True))

    if status["state"] == "died":
        rows += [("died during", place(row)) for row in status["unfinished"][:_MOST_POINTS]]
    for row in status["failed"][-1:]:
        rows.append(("last failure", f"{place(row)}: {row['error'][:_LONGEST_ERROR]}"))
    return "\n".join(f"{name:<14}{_printable(text)}" for name, text in rows if text)


def _estimate(status: dict[str, Any]) -> str:
    if not (text := estimate_text(status["estimate"] or {})):
        return "none in the journal yet"
    return f"{text} (95 %)" if status["state"] == "converged" else f"{text} (95 %), provisional"


def _when(moment: float | None) -> str:
    if moment is None:
        return ""
    age = duration_text(max(time.time() - moment, 0.0))
    return f"{datetime.fromtimestamp(moment):%Y-%m-%d %H:%M:%S}, {age} ago"


def _printable(text: str) -> str:
    """A solver's log may hold line ends and escape codes, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
