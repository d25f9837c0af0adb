"""What a result keeps of its run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from otak.evaluation.ledger import Call
from otak.inference.estimate import Estimate, Stop
from otak.problem.problem import Problem


@dataclass(frozen=True)
class Record:
    """Everything that a result is made of."""

    method: str
    problem: Problem
    seed: tuple[int, ...]
    calls: tuple[Call, ...]
    estimate: Estimate
    history: tuple[Mapping[str, float], ...]
    stop: Stop
    duration: float
    context: Mapping[str, Any] = field(default_factory=dict)
    """What only the report reads: see `engine/context.py`. Earlier releases stored none."""
    composed_calls: tuple[Call, ...] = ()
    """If `calls` are those of a solver inside formulas, the same as the whole model has them."""

    @property
    def plain_calls(self) -> tuple[Call, ...]:
        """The calls in the event's own inputs and outputs."""
        return self.composed_calls if self.problem.wiring else self.calls
