"""One call of a model, in this process or in a worker."""

import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from dataclasses import dataclass
from io import StringIO
from types import FrameType
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.ledger import Call, Order

_LONGEST_MESSAGE = 2000
_FRAMES_WATCHED = 50


@dataclass(frozen=True)
class Outcome:
    """The outputs of a block of points, or the text of the exception that took their place."""

    y: Array | None
    error: str
    duration: float | None
    cause: Exception | None = None

    def calls(self, orders: list[Order]) -> list[Call]:
        each = self.duration and self.duration / len(orders)
        if self.y is None:
            return [
                Call(o.model, o.x, None, self.error, each, lost=len(orders) > 1) for o in orders
            ]
        return [answer(order, y, duration=each) for order, y in zip(orders, self.y, strict=True)]


def answer(order: Order, y: Array, **others: Any) -> Call:
    if np.isfinite(y).all():
        return Call(order.model, order.x, y, **others)
    return Call(order.model, order.x, None, f"it returned {y.tolist()}", **others)


def call_model(model: ot.Function, x: Array) -> Outcome:
    start = time.perf_counter()
    try:
        y = np.array(model(ot.Sample(x)))
        if y.shape != (expected := (len(x), model.getOutputDimension())):
            raise ValueError(f"it returned the shape {y.shape}, not {expected}")
    except Exception as error:
        # On its way through OpenTURNS, Ctrl-C can become an ordinary error.
        if any(word in str(error) for word in ("KeyboardInterrupt", "InterruptionException")):
            raise KeyboardInterrupt from error
        text = f"{type(error).__name__}: {error}"
        if len(text) > _LONGEST_MESSAGE:
            text = f"{text[: _LONGEST_MESSAGE // 2]} ... {text[-_LONGEST_MESSAGE // 2 :]}"
        return Outcome(None, text, time.perf_counter() - start, error)
    return Outcome(y, "", time.perf_counter() - start)


def call_in_worker(model: ot.Function | bytes, x: Array) -> Outcome:
    """The exception is left behind, as it may not survive pickling."""
    outcome = call_model(pickle.loads(model) if isinstance(model, bytes) else model, x)
    return Outcome(outcome.y, outcome.error, outcome.duration)


def call_block(model: ot.Function, x: Array) -> Outcome | None:
    """None, with nothing run, if the model is Python code that takes one point at a time.

    OpenTURNS would loop over the block itself, and one exception or a kill would lose the points
    that had ended.
    """
    with _turning_back_single_points() as turned:
        outcome = call_model(model, x)
    return None if turned else outcome


@contextmanager
def _turning_back_single_points() -> Iterator[list[bool]]:
    """OpenTURNS does not tell which kind a function is; the first argument that it gets does."""
    turned: list[bool] = []
    seen, stack = 0, ExitStack()
    loop = ot.OpenTURNSPythonFunction._exec_sample.__code__

    def watch(frame: FrameType, event: str, _: Any) -> None:
        nonlocal seen
        if event != "call" or loop is frame.f_code or "openturns" in _module(frame):
            return
        seen += 1
        buffers = [v for v in frame.f_locals.values() if type(v).__name__ == "Buffer"]
        if buffers or seen > _FRAMES_WATCHED:
            sys.setprofile(None)
        if buffers and np.ndim(buffers[0]) == 1:
            turned.append(True)
            stack.enter_context(redirect_stderr(StringIO()))  # OpenTURNS 1.27 prints the error
            raise LookupError

    if sys.getprofile() is None:
        sys.setprofile(watch)
        stack.callback(sys.setprofile, None)
    with stack:
        yield turned


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
