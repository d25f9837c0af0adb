"""Paying for the calls of a coarse model. They have a ledger and a journal of their own."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import openturns as ot

from otak._storable import Storable
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.fingerprint import Traits, changed, traits_of
from otak.evaluation.ledger import Call, Order
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem


def journal_beside(path: str) -> str:
    """``calls.coarse.jsonl`` for ``calls.jsonl``."""
    return "{}.coarse{}".format(*os.path.splitext(path))


@dataclass(frozen=True, eq=False)
class FormerCoarse(Storable):
    """The `calls` of a coarse model that has been replaced. They count, and serve if it returns."""

    traits: Traits
    cost: float
    calls: list[Call]

    def is_of(self, model: ot.Function) -> bool:
        return not changed(self.traits, traits_of([model]))


class CoarseCalls(SideCalls):
    """The calls of a coarse `model` of the `problem`."""

    def __init__(self, problem: Problem, model: ot.Function, calls: Sequence[Call] = ()) -> None:
        super().__init__(replace(problem, models=(model,), costs=None, wiring=None))
        for call in calls:
            self.ledger.add(call)
        self._traits: Traits = traits_of([model])
        self._has_called = False

    def prepare(self, main: Evaluator, executor: Any, settings: Any) -> None:
        super().prepare(main, executor, settings)
        self.follow_journal(main, settings["ModelVersion"])

    def follow_journal(self, main: Evaluator, version: str | None) -> None:
        """Keep these calls beside the journal of the run, if it has one."""
        own, path = self.evaluator, main.journal and journal_beside(main.journal.path)
        if path and path != (own.journal and own.journal.path):
            own.open_journal(path, version)
            self.ledger.take()

    def _make(self, orders: Sequence[Order]) -> None:
        super()._make(orders)
        if not self._has_called:  # what calls change in a model is a counter or a cache
            moved = changed(self._traits, traits_of(self.problem.models))
            self._traits, self._has_called = {**self._traits, **dict.fromkeys(moved)}, True

    def set_aside(self, cost: float) -> FormerCoarse:
        return FormerCoarse(self._traits, cost, self.ledger.everything())
