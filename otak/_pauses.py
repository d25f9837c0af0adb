"""Leaving a long computation when a run's time is up, to take it up again if the run goes on."""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Done = TypeVar("Done")

_SHORT_STEP = 0.5  # a step of fewer seconds is left whole, so that its run can be retraced
_INTERVAL = 0.1  # so many seconds pass between two looks at the limits


class _Paused(BaseException):
    """Not an `Exception`, so that nothing on its way takes it for a failed fit."""


@dataclass
class _Watch:
    is_ending: Callable[[], bool]
    due: float


_NO_WATCH = _Watch(lambda: False, math.inf)
_watch = ContextVar("watch", default=_NO_WATCH)


def checkpoint() -> None:
    """For a place where the work may be dropped with no harm."""
    now, watch = time.monotonic(), _watch.get()
    if now > watch.due:
        watch.due = now + _INTERVAL
        if watch.is_ending():
            raise _Paused


def unless_ended(work: Callable[[], Done], is_ending: Callable[[], bool]) -> Done | None:
    """The result of `work`; None if `is_ending` has held at one of its checkpoints."""
    token = _watch.set(_Watch(is_ending, time.monotonic() + _SHORT_STEP))
    try:
        return work()
    except _Paused:
        return None
    finally:
        _watch.reset(token)
