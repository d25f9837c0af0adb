"""Paying for the calls of a coarse model. They have a ledger and a journal of their own."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import openturns as ot

from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Call
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem


def journal_beside(path: str) -> str:
    """``calls.coarse.jsonl`` for ``calls.jsonl``."""
    return "{}.coarse{}".format(*os.path.splitext(path))


class CoarseCalls(SideCalls):
    """The calls of a coarse `model` of the `problem`."""

    def __init__(self, problem: Problem, model: ot.Function, calls: Sequence[Call] = ()) -> None:
        super().__init__(replace(problem, models=(model,), costs=None, wiring=None))
        for call in calls:
            self.ledger.add(call)

    def prepare(self, main: Evaluator, executor: Any, settings: Any) -> None:
        super().prepare(main, executor, settings)
        self.follow_journal(main, settings["ModelVersion"])

    def follow_journal(self, main: Evaluator, version: str | None) -> None:
        """Keep these calls beside the journal of the run, if it has one."""
        own, path = self.evaluator, main.journal and journal_beside(main.journal.path)
        if path and path != (own.journal and own.journal.path):
            own.open_journal(path, version)
            self.ledger.take()
