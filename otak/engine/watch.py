"""Keeping track of how a run stands, for the progress bar and for the journal."""

import os
import socket
import time
import uuid
from collections.abc import Mapping, Sequence

from otak.engine.forecast import Range, calls_needed, with_noise
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Note, Order
from otak.inference.study import Study

Figures = Mapping[str, float]
"""Those that apply at some moment, under the names that `doc/journal-format.md` lists."""

_OF_ESTIMATE = (
    *("probability", "lower", "upper"),
    *("quantile", "quantileLower", "quantileUpper", "parameter", "constraint", "cost"),
)
_TIMED_CALLS = 50  # the latest ones give the pace, until this run has made a call of its own


class Watch:
    """Gives the figures of a run, and writes them to its journal with the calls under way."""

    def __init__(self, study: Study, evaluator: Evaluator) -> None:
        self._study, self._evaluator = study, evaluator
        self._tests = 0, 0  # at so many steps; counting them takes a pass over all the calls
        self.begin()

    def begin(self) -> None:
        self._run = uuid.uuid4().hex[:12]
        self._first: tuple[float, int] | None = None  # the time and the calls at its first call

    def start_clock(self) -> None:
        """A call is about to start. The time spent on retracing a journal says nothing of pace."""
        self._first = self._first or (time.monotonic(), self._study.ledger.paid)

    def estimate(self) -> dict[str, float]:
        """The calls made, and the latest estimate if there is one."""
        study = self._study
        row = study.history[-1] if study.history else {}
        figures = {name: float(row[name]) for name in _OF_ESTIMATE if name in row}
        return {"calls": study.ledger.paid} | figures

    def figures(self, running: int, planned: int | None = None) -> Figures:
        """`estimate`, with the forecast; a verification knows the calls that it has `planned`."""
        study, figures = self._study, self.estimate()
        wanted = self._calls() if planned is None else Range(planned, planned, planned)
        needed = [min(max(int(count), running), study.calls_left()) for count in wanted]
        figures |= zip(("callsLower", "callsLikely", "callsUpper"), needed, strict=True)
        if (pace := self._pace(running)) is not None:
            names = "secondsLower", "secondsLikely", "secondsUpper"
            figures |= zip(names, (round(pace * count, 3) for count in needed), strict=True)
        return figures

    def _calls(self) -> Range:
        study, ledger, design = self._study, self._study.ledger, 0
        if self._tests[0] != len(study.history):
            self._tests = len(study.history), ledger.tests_made
        if not study.history:
            whole = study.settings.design_size * len(study.problem.models)
            design = max(whole - len(ledger.calls), 0)
        made = len(ledger.calls) + design
        after = calls_needed(study.history, made, self._tests[1], study.settings.target)
        if study.calls_needed:
            after = with_noise(after, study.calls_needed, made)
        return Range(*(design + count for count in after))

    def _pace(self, running: int) -> float | None:
        """The seconds that pass for each call, with otak's own work and the calls side by side."""
        ledger = self._study.ledger
        if self._first is not None and (made := ledger.paid - self._first[1]) >= max(running, 1):
            return (time.monotonic() - self._first[0]) / made
        timed = [call.duration for call in ledger.calls[-_TIMED_CALLS:] if call.duration]
        return sum(timed) / len(timed) / max(running, 1) if timed else None

    def note(
        self, state: str, figures: Figures, running: Sequence[Order] = (), message: str = ""
    ) -> None:
        if self._evaluator.journal is not None:
            who = self._run, socket.gethostname(), os.getpid(), round(time.time(), 3)
            self._evaluator.note([Note(*who, state, message, figures, tuple(running))])
