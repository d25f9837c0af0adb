"""What a result keeps of its run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

from otak.evaluation.ledger import Call
from otak.inference.estimate import Estimate, Stop
from otak.problem.problem import Problem


class Context(TypedDict, total=False):
    """What a result tells of its run besides the answer. A stored one may lack any key."""

    settings: list[tuple[str, str, bool]]
    """The name of each, its value, and whether the user has given it."""
    asPublished: bool
    policy: str
    journal: str | None
    notes: dict[str, str]
    tests: Sequence[int]
    """The places, among all the calls, of those that searched for hidden modes."""
    otherCalls: int
    """Those of the solvers that only the evidence reads."""
    coarse: tuple[int, float]
    """The calls of coarse models, and the mean cost of one."""
    time: float
    versions: dict[str, str]
    formulas: list[tuple[int, str, str]]
    """What `results/formulas.py` has read from the models, which are not stored."""
    target: float | None
    """The probability that a verdict is held against."""
    life: Mapping[str, Any]
    """The settings of a service life."""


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
    context: Context = field(default_factory=lambda: Context())
    composed_calls: tuple[Call, ...] = ()
    """If `calls` are those of a solver inside formulas, the same as the whole model has them."""

    @property
    def plain_calls(self) -> tuple[Call, ...]:
        """The calls in the event's own inputs and outputs."""
        return self.composed_calls if self.problem.wiring else self.calls
