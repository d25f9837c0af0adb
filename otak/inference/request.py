"""How a method asks for calls: it is a generator of requests."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.inference.estimate import Stop

_FOR_EACH = ("optional", "replicates")


@dataclass(frozen=True)
class Request:
    """Standard points to evaluate: for one component, for one each, or by default for all.

    Some may come back without a value, because the budget ran out or the call failed. An empty
    request lets the loop look at its limits during a long computation.
    """

    u: Array = field(default_factory=lambda: np.empty((0, 0)))
    components: int | Array | None = None
    wait: bool = False
    """The method cannot go on while any call is still running."""
    optional: bool | Array = False
    """For all points or for each: it is so extreme that a solver may well diverge there. Such a
    failure raises nothing, and marks no region unless such regions count as failed."""
    until_news: bool = False
    """The wait ends with the first call that does."""
    replicates: int | Array = 0
    """For all points or for each: which of a stochastic model's calls at that point it is."""
    is_sent: bool = False
    """The rows of `u` are the solver's own inputs, which the event's law need not give."""

    def __bool__(self) -> bool:
        return bool(len(self.u)) or self.wait

    def only(self, rows: Array | slice) -> "Request":
        """Some of its points, each with its own component and its own flag."""
        size, wanted = len(self.u), self.components
        wanted = None if wanted is None else np.broadcast_to(wanted, size)[rows]
        each: Any = {name: np.broadcast_to(getattr(self, name), size)[rows] for name in _FOR_EACH}
        return replace(self, u=self.u[rows], components=wanted, **each)

    def blocks(self, size: int) -> Iterator["Request"]:
        """The same calls, so many at a time."""
        for start in range(0, max(len(self.u), 1), size):
            yield self.only(slice(start, start + size))

    def __add__(self, other: "Request") -> "Request":
        """Both, which must name their components. A request that only waits stays so."""
        if self.wait and not len(self.u):
            return self
        parts = [part for part in (self, other) if len(part.u)]
        if len(parts) < 2:
            return parts[0] if parts else self
        each: dict[str, Any] = {
            name: np.concatenate([np.full(len(part.u), getattr(part, name)) for part in parts])
            for name in ("components", *_FOR_EACH)
        }
        return Request(np.vstack([self.u, other.u]), **each)


Steps = Generator[Request, None, Stop]
MaySteps = Generator[Request, None, Stop | None]
"""Steps that may end the run, or return None to let it go on."""


@dataclass(frozen=True)
class Bookmark:
    """All that is left of a method: to make these `requests`, and `then` to go on."""

    requests: list[Request]
    then: Callable[[], MaySteps]


NOTHING_TO_LEARN = Stop(
    False,
    "The surrogate is still uncertain, but only at points where the model has been called. Try "
    "otak.AdaptiveReliability, or a looser target.",
)


def until(steps: Steps, is_done: Callable[[], bool]) -> MaySteps:
    """`steps`, or None as soon as it `is_done` after one of them."""
    try:
        while True:
            yield next(steps)
            if is_done():
                return None
    except StopIteration as end:
        return end.value
