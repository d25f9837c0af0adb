"""Paying for the calls of a solver that only the evidence reads."""

import re
from collections.abc import Sequence

from otak.evaluation.header import describe, digest
from otak.evaluation.ledger import Call
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem

_LONGEST_NAME = 30  # characters of an output's name, in that of a file
_DIGITS = 6  # of the digest: a study only has a few solvers to tell apart


class OtherSolver(SideCalls):
    """Its journal is named after it, as in ``calls.hardness-3fa91c.jsonl``."""

    def __init__(self, problem: Problem, calls: Sequence[Call] = ()) -> None:
        super().__init__(problem, calls)
        self.label = _label(problem)
        self.evaluator.policy = "raise"  # no region is kept for its failures


def _label(problem: Problem) -> str:
    """Its first output, and a digest of its names and parameters.

    Its code and its deck have no part in this: the journal itself judges an edit of those.
    """
    models = describe(problem)["models"]
    identity = [(model["inputs"], model["outputs"], model["parameters"]) for model in models]
    name = re.sub(r"\W+", "_", models[0]["outputs"][0], flags=re.ASCII)
    return f"{name[:_LONGEST_NAME]}-{digest(identity)[:_DIGITS]}"
