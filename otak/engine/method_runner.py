"""A method under way, and how a later process retraces it from the journal."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from otak._callbacks import interrupts_held
from otak.checks.check import Claim
from otak.checks.failed_calls import with_failed_calls
from otak.checks.suspects import with_lone_calls_questioned
from otak.engine.bookmarks import Bookmarks
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Order, Start, Turn
from otak.inference.estimate import Stop
from otak.inference.request import Steps
from otak.inference.study import Study
from otak.surrogates.threads import serial_blas

MOST_IDLE_STEPS = 25  # in a row, that only ask for known points


class MethodRunner:
    """The generator of `learn`, with the `queue` of what it has asked for that has not started.

    `learn` yields requests, reports an estimate after each, and returns why it ended. It may be
    started again at any time, and must make use of the calls already in its study.
    """

    def __init__(self, study: Study, evaluator: Evaluator, learn: Callable[[Study], Steps]) -> None:
        self._study, self._evaluator, self._learn = study, evaluator, learn
        self._ledger = evaluator.ledger
        self.queue: list[Order] = []
        self.verdict: Stop | None = None
        """The method's own last word."""
        self.overlaps = False
        """Whether it goes on while calls run. Its turns then depend on timing, and are written."""
        self.idle = 0
        self.known_at_start = 0
        self.coarse_calls: Callable[[], int] = lambda: 0
        self._steps: Steps | None = None
        self._waits = False  # for every running call
        self._stalled_at = -1  # so many calls gave it nothing new to ask for
        self._marks: list[tuple[Start, int]] = []
        self._retracing = False
        self._start = Start((), 0)
        self._bookmarks: Bookmarks | None = None

    def restart(self) -> None:
        self._steps = self.verdict = None
        self._stalled_at = -1

    def open_orders(self) -> list[Order]:
        find, running = self._ledger.find, self._ledger.running
        orders = {o.key: o for o in self.queue if find(o) is None and o.key not in running}
        self.queue = list(orders.values())
        return self.queue

    def wait_for_all(self) -> None:
        self._waits = True

    def can_step(self) -> bool:
        stalled = self._stalled_at == len(self._ledger.calls)
        return not (self._ledger.running and (self._waits or stalled))

    def step(self, points: int | None) -> None:
        """Let the method learn, and take its request for so many `points`, or for a block."""
        study, ledger = self._study, self._ledger
        marks: list[Start] = []
        here = tuple(study.seed), len(ledger.calls)
        if self._steps is None or (points is not None and not self.overlaps):
            if not self._retracing:
                self._start = Start(*here, coarse=self.coarse_calls())
            marks.append(self._start)
            study.coarse_at_start = self._start.coarse
            study.rng, study.notes = np.random.default_rng(study.seed), {}
            study.bookmark, study.questioned_at = None, 0
            self._begin(overlaps=points is not None)
        study.wanted = points or (study.settings["BlockSize"] if self.overlaps else None)
        if self.overlaps:
            marks.append(Turn(*here, study.batch_size, tuple(ledger.running.values())))
        assert self._steps is not None
        try:
            if marks and not self._retracing:
                ledger.last_plan = None
                self._evaluator.note(marks)
            # Ctrl-C inside OpenTURNS can abort the process, and the running calls with it.
            guarded = ledger.running and not study.asking and not self._retracing
            with serial_blas(), interrupts_held() if guarded else nullcontext():
                request = next(self._steps)
        except StopIteration as end:
            self.verdict = end.value
            if ledger.running:  # those calls may change its mind
                self.restart()
                self._waits = True
            return
        except BaseException:
            self._steps = None  # a generator that raised cannot go on
            raise
        known = len(study.plain.calls)
        self.queue = study.orders(request)
        self._waits = request.wait and not request.until_news
        # One call of a solver may answer many points of the model around it.
        if self.open_orders() or len(study.plain.calls) > known:
            self.idle = 0
        elif request and ledger.running:
            self._stalled_at = len(ledger.calls)
        else:
            self.idle += bool(len(request.u))
        is_bookmarked = study.bookmark and study.bookmark.requests[0] is request
        if self._bookmarks and is_bookmarked and self.queue and not self._retracing:
            self._bookmarks.save(marks[-1] if self.overlaps else self._start)

    def _begin(self, overlaps: bool) -> None:
        study, journal = self._study, self._evaluator.journal
        self._steps = with_failed_calls(
            partial(with_lone_calls_questioned, study, partial(self._learn, study)),
            partial(Claim.last, study),
        )
        self.overlaps, self.known_at_start = overlaps, len(self._ledger.calls)
        self._bookmarks = None
        if journal and study.asking:
            self._bookmarks = Bookmarks(study, journal.path, self._start)

    def _skip_to_bookmark(self, turns: list[tuple[Start, int]]) -> list[tuple[Start, int]]:
        """Returns those of the `turns` that are left to retrace."""
        self._begin(overlaps=bool(turns))
        marks = [turn for turn, _ in turns] or [self._start]
        place = self._bookmarks.open(marks) if self._bookmarks else None
        if place is None:
            self._steps = None
        return turns[place:]

    def rewind(self) -> None:
        """Go back to where the journal's last method started, with its seed."""
        self._marks = self._ledger.rewind()
        if self._marks:
            self._start, place = self._marks[0]
            self._study.seed = list(self._start.seed)
            self._ledger.take_before(place)

    def retrace(self, seconds: float) -> None:
        """Answer from the journal while the method retraces its steps; then give it the rest."""
        ledger, marks, self._marks = self._ledger, self._marks, []
        if not (marks or ledger.backlog):
            return
        running, ledger.running = ledger.running, {}
        deadline, self._retracing = time.monotonic() + seconds, bool(marks)
        try:
            if marks and (turns := self._skip_to_bookmark(marks[1:])):
                followed = self._turns(turns, deadline)
            else:
                followed = (self.overlaps and not marks) or self._blocks(deadline)
        finally:
            ledger.running, self._retracing = {}, False
        verified = self._study.orders_of_plans()
        news = [call for call in ledger.backlog.values() if not verified & set(call.keys)]
        ledger.take()
        ledger.running = {key: order for key, order in running.items() if not ledger.find(order)}
        if not followed or (news and self.verdict):
            self.restart()
            self.queue = []

    def _to_next_request(self, points: int | None, deadline: float) -> bool:
        while not (self.open_orders() or self.verdict) and self.idle <= MOST_IDLE_STEPS:
            if time.monotonic() > deadline:
                return False
            self.step(points)
            if not self.can_step() or (self._steps is None and self._ledger.running):
                break
        return True

    def _blocks(self, deadline: float) -> bool:
        ledger = self._ledger
        while True:
            ledger.take(self.queue)
            if not ledger.backlog or self.verdict:
                break
            if self.open_orders() or not self._to_next_request(None, deadline):
                return False
            if self.idle > MOST_IDLE_STEPS:
                return False
        if not (self._study.asking and self._retracing and (out := ledger.unanswered())):
            return True
        # The jobs still out must be those that the method wants next.
        followed = self._to_next_request(None, deadline)
        return followed and {o.key for o in out} <= {o.key for o in self.queue}

    def _turns(self, turns: list[tuple[Start, int]], deadline: float) -> bool:
        ledger = self._ledger
        for turn, place in turns:
            assert isinstance(turn, Turn)
            ledger.running = {order.key: order for order in turn.running}
            ledger.take_before(place)
            if self.open_orders() or not self._to_next_request(turn.points, deadline):
                return False
        if not self._study.asking:  # the calls that were under way when that process ended
            self.queue[:0] = ledger.running.values()
        return True
