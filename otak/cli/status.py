"""How a study stands, read from its journal alone."""

import os
import socket
import sys
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from otak._wording import duration_text, estimate_text, forecast_text
from otak.evaluation.deaths import unfinished
from otak.evaluation.journal import read_unlocked
from otak.evaluation.ledger import Call, Entry, Key, Note, Order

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


def read(path: str) -> dict[str, Any]:
    """What ``otak status --json`` prints; `doc/costly-models.md` describes the keys."""
    header, entries = read_unlocked(path, quiet=True)
    calls = [entry for entry in entries if isinstance(entry, Call)]
    note, running = runs[-1] if (runs := unfinished(entries)) else (None, [])
    state, answers = _state(note, entries), _answers(calls)
    figures = dict(note.figures) if note and state != "unknown" else {}
    forecast = {n: figures.pop(n) for n in list(figures) if n.startswith(("calls", "seconds"))}
    estimate = {"calls": forecast.pop("calls", None)} | figures if figures else None
    if state in ("waiting", "unknown"):
        running = [e for e in entries if type(e) is Order and e.key not in answers]

    def point(order: Order) -> dict[str, Any]:
        return {"model": order.model, "x": order.x.tolist()}

    failed = [call for call in {id(c): c for c in answers.values()}.values() if call.failed]
    return {
        "journal": os.path.abspath(os.path.expanduser(path)),
        "inputs": header["inputs"],
        "state": state,
        "message": note.message if note and state != "unknown" else "",
        "host": note and note.host,
        "process": note and note.process,
        "time": note and note.time,
        "calls": {
            "made": sum(call.paid for call in calls),
            "failed": len(failed),
            "retried": sum(bool(call.attempt) for call in calls),
            "running": 0 if state == "died" else len(running),
        },
        "estimate": estimate,
        "forecast": forecast or None,
        "unfinished": list(map(point, running)),
        "failed": [point(call) | {"error": call.error} for call in failed],
    }


def _answers(calls: Sequence[Call]) -> dict[Key, Call]:
    """The last word on each point: a value replaces a failure."""
    answers: dict[Key, Call] = {}
    for call in calls:
        for key in [] if call.lost else call.keys:
            if key not in answers or answers[key].y is None:
                answers[key] = call
    return answers


def _state(note: Note | None, entries: Sequence[Entry]) -> str:
    if note is None:
        return "unknown"
    if note.state in ("running", "trial"):
        return "died" if _is_gone(note) else "running"
    later = entries[entries.index(note) :]
    is_stale = note.state == "converged" and any(isinstance(entry, Call) for entry in later)
    return "unknown" if is_stale else note.state


def _is_gone(note: Note) -> bool:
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
    counts += f"; {calls['retried']} of those made were tried again" * bool(calls["retried"])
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
    return f"{text} (95 %)" + ", provisional" * (status["state"] != "converged")


def _when(moment: float | None) -> str:
    if moment is None:
        return ""
    age = duration_text(max(time.time() - moment, 0.0))
    return f"{datetime.fromtimestamp(moment):%Y-%m-%d %H:%M:%S}, {age} ago"


def _printable(text: str) -> str:
    """A solver's log may hold line ends and escape codes, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
