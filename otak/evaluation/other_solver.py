"""Paying for the calls of a solver that only the evidence reads."""

from collections.abc import Sequence

from otak.evaluation.ledger import Call
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem


class OtherSolver(SideCalls):
    """The event's solver is the first, so that of `number` 1 has ``calls.solver2.jsonl``."""

    def __init__(self, problem: Problem, number: int, calls: Sequence[Call] = ()) -> None:
        super().__init__(problem, calls)
        self.label = f"solver{number + 1}"
        self.evaluator.policy = "raise"  # no region is kept for its failures
