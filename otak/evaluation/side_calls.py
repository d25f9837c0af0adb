"""Calls that are made beside those of a run, into a ledger of their own."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from otak.evaluation.dispatch import Dispatcher
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Call, Order
from otak.problem.problem import Problem


class LimitReached(BaseException):
    """The run is to end, so some calls were not made. No `Exception`: it is not a failed fit."""


def journal_beside(path: str, label: str) -> str:
    """Such as ``calls.coarse.jsonl`` for ``calls.jsonl``."""
    stem, suffix = os.path.splitext(path)
    return f"{stem}.{label}{suffix}"


class SideCalls:
    """A call that fails never stops the run."""

    label = ""
    """If they have a journal, what its name has before the run's suffix."""

    def __init__(self, problem: Problem, calls: Sequence[Call] = ()) -> None:
        self.problem, self.evaluator = problem, Evaluator(problem)
        self.evaluator.policy, self.ledger = "skip", self.evaluator.ledger
        for call in calls:
            self.ledger.add(call)
        self._dispatcher = Dispatcher(self.evaluator)
        self._block, self._limit = 1, math.inf
        self.is_ending: Callable[[], bool] = lambda: False
        """Whether the time of the run is up, or its stop callback has spoken."""

    def prepare(self, main: Evaluator, executor: Any, block: int, limit: float) -> None:
        """Call as the run does: on its executor, by its `block`, for `limit` seconds at most."""
        self.evaluator.codes = main.codes
        self._block, self._limit = block, limit
        self._dispatcher.use(executor)

    def use_journal(self, path: str, version: str | None) -> None:
        journal = self.evaluator.journal
        if journal is None or journal.path != path:
            self.evaluator.open_journal(path, version)
            self.ledger.take()

    def pay(self, orders: Sequence[Order], with_gradient: bool = False) -> list[Call]:
        """The answer to each of the `orders`; only those that are not known cost a call."""
        self.evaluator.uses_gradient = with_gradient
        if self._missing(orders):
            self._make(orders)
        if self._missing(orders):
            raise LimitReached
        return [call for order in orders if (call := self.ledger.find(order))]

    def _missing(self, orders: Sequence[Order]) -> list[Order]:
        return [order for order in orders if self.ledger.find(order) is None]

    def _make(self, orders: Sequence[Order]) -> None:
        ledger, dispatcher = self.ledger, self._dispatcher
        with self.evaluator.session(), dispatcher.working(self._limit):
            ledger.take()
            while (missing := self._missing(orders)) and not self.is_ending():
                waiting = [order for order in missing if order.key not in ledger.running]
                if started := waiting[: max(dispatcher.free(self._block), 0)]:
                    dispatcher.start(started, self._block)
                dispatcher.collect(wait=not started)
            dispatcher.stop_queued()
            while ledger.running:
                dispatcher.collect(wait=True)
            dispatcher.unanswered()
