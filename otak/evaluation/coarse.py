"""Paying for the calls of a coarse model. They have a ledger and a journal of their own."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import openturns as ot

from otak.evaluation.dispatch import Dispatcher
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Call, Order
from otak.problem.problem import Problem


def journal_beside(path: str) -> str:
    """``calls.coarse.jsonl`` for ``calls.jsonl``."""
    return "{}.coarse{}".format(*os.path.splitext(path))


class CoarseCalls:
    """A call that fails never stops the run."""

    def __init__(self, problem: Problem, model: ot.Function, calls: Sequence[Call] = ()) -> None:
        self.problem = replace(problem, models=(model,), costs=None)
        self._evaluator = Evaluator(self.problem)
        self._evaluator.policy, self.ledger = "skip", self._evaluator.ledger
        self._dispatcher = Dispatcher(self._evaluator)
        for call in calls:
            self.ledger.add(call)
        self._block, self._limit = 1, math.inf

    def prepare(self, fine: Evaluator, executor: Any, settings: Any) -> None:
        """Call as the model is called: with its executor and limits, and a journal too."""
        own, path = self._evaluator, fine.journal and journal_beside(fine.journal.path)
        own.codes, self._block, self._limit = (
            fine.codes,
            settings["BlockSize"],
            settings["MaximumCallDuration"],
        )
        self._dispatcher.use(executor)
        if path and path != (own.journal and own.journal.path):
            own.open_journal(path, settings["ModelVersion"])
            self.ledger.take()

    def pay(self, orders: Sequence[Order]) -> list[Call]:
        """The answer to each of the `orders`; only those that are not known cost a call."""
        ledger, dispatcher = self.ledger, self._dispatcher
        if any(ledger.find(order) is None for order in orders):
            with self._evaluator.session(), dispatcher.working(self._limit):
                ledger.take()
                while missing := [order for order in orders if ledger.find(order) is None]:
                    waiting = [order for order in missing if order.key not in ledger.running]
                    if started := waiting[: max(dispatcher.free(self._block), 0)]:
                        dispatcher.start(started, self._block)
                    dispatcher.collect(wait=not started)
                dispatcher.unanswered()
        return [call for order in orders if (call := ledger.find(order))]
