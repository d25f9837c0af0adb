"""One call of a model, in this process or in a worker."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr
from dataclasses import dataclass
from io import StringIO
from types import FrameType
from typing import Any

import numpy as np
import openturns as ot

from otak._callbacks import interruptible, is_interruption
from otak._types import Array
from otak.evaluation.external.errors import SolverError, SolverSetupError
from otak.evaluation.ledger import Call, Order
from otak.evaluation.working_folder import folder_watched

MOST_SHOWN = 10
"""Outputs in a message."""

_LONGEST_MESSAGE = 2000
_NOT_A_LIST = (
    "it returned a bare number such as 1.5, or None, in place of a list such as [1.5] (with "
    "func_sample, one such list for each point)"
)
_SOLVER = re.compile(rf"(RuntimeError: .*Python exception: )?{SolverError.__name__}: ")
# OpenTURNS 1.27 raises its own error, with the message, and a traceback that ends in it again.
_WRAPPED = re.compile(
    r"RuntimeError: InternalException : (.*?)\s*\nTraceback .*\n(?:\S*\.)?(\w+): \1\s*", re.DOTALL
)
_LOOP = ot.OpenTURNSPythonFunction._exec_sample.__code__


@dataclass(frozen=True)
class Outcome:
    """The outputs of a block of points, or the text of the exception that took their place."""

    y: Array | None
    error: str
    duration: float | None
    cause: Exception | None = None
    names: Sequence[str] = ()
    """Of the outputs, if any is not finite."""
    gradients: Sequence[Array | None] = ()
    is_interrupted: bool = False
    """Ctrl-C came during a gradient, so the values must be kept before it is raised."""

    def calls(self, orders: list[Order]) -> list[Call]:
        each = self.duration and self.duration / len(orders)
        if self.y is None:
            lost = len(orders) > 1
            return [o.ended(None, self.error, each, lost=lost) for o in orders]
        rows = zip(orders, self.y, self.gradients or [None] * len(orders), strict=True)
        return [answer(o, y, self.names, duration=each, gradient=own) for o, y, own in rows]


def is_misshapen(call: Call) -> bool:
    return call.error == _NOT_A_LIST


def answer(order: Order, y: Array, names: Sequence[str], **others: Any) -> Call:
    if np.isfinite(y).all():
        return order.ended(y, **others)
    bad = np.flatnonzero(~np.isfinite(y))
    text = f"{y.tolist()}"
    if len(y) > 1:
        text = ", ".join(f"{y[i]} for {names[i]}" for i in bad[:MOST_SHOWN])
        if len(bad) > MOST_SHOWN:
            text += f", and no value for {len(bad) - MOST_SHOWN} more"
    return order.ended(None, f"it returned {text}", partial=y, **others)


def call_model(
    model: ot.Function,
    x: Array,
    on_frame: Callable[[FrameType], None] | None = None,
    as_point: bool = False,
    with_gradient: bool = False,
) -> Outcome:
    start, sample = time.perf_counter(), ot.Sample(x)
    try:
        with interruptible(on_frame):
            outputs = [model(sample[0])] if as_point else model(sample)
        y = np.array(outputs)
        if y.shape != (expected := (len(x), model.getOutputDimension())):
            raise ValueError(f"it returned the shape {y.shape}, not {expected}")
    except Exception as error:
        if is_interruption(error):
            raise KeyboardInterrupt from error
        text = f"{type(error).__name__}: {error}"
        if wrapped := _WRAPPED.fullmatch(text):
            text = f"{wrapped[2]}: {wrapped[1]}"
        # OpenTURNS 1.27 only keeps the text of an exception.
        if setup := re.search(f"{SolverSetupError.__name__}: (.*)", text, re.DOTALL):
            raise SolverSetupError(setup[1]) from None
        text = text.split(f"{SolverError.__name__}: ", 1)[-1] if _SOLVER.match(text) else text
        if re.search(r"Output value for .* is not a (2d-)?sequence", text):
            text = _NOT_A_LIST
        if len(text) > _LONGEST_MESSAGE:
            text = f"{text[: _LONGEST_MESSAGE // 2]} ... {text[-_LONGEST_MESSAGE // 2 :]}"
        return Outcome(None, text, time.perf_counter() - start, error)
    names = () if np.isfinite(y).all() else tuple(model.getOutputDescription())
    gradients, is_interrupted = list[Array | None]([None] * len(x) * with_gradient), False
    try:
        for row in np.flatnonzero(np.isfinite(y).all(axis=1)) if with_gradient else ():
            gradients[row] = _gradient(model, x[row])
    except KeyboardInterrupt:
        is_interrupted = True
    return Outcome(y, "", time.perf_counter() - start, None, names, gradients, is_interrupted)


def _gradient(model: ot.Function, x: Array) -> Array:
    """NaN if it fails: the call keeps its value."""
    shape = len(x), model.getOutputDimension()
    try:
        with interruptible(None):
            found = np.array(model.gradient(ot.Point(x))).reshape(shape)
        return np.where(np.isfinite(found), found, np.nan)
    except Exception as error:
        if is_interruption(error):
            raise KeyboardInterrupt from error
        ot.Log.Warn(f"otak: a gradient failed, and its call keeps its value: {str(error)[-300:]}")
        return np.full(shape, np.nan)


def call_block(model: ot.Function, x: Array) -> Outcome | int:
    """If the model is Python code that takes one point at a time, nothing is run.

    OpenTURNS would loop over the block itself, or share it among ``n_cpus`` processes, and one
    exception or a kill would lose the points that had ended. That number is returned, or 1.
    """
    turned: list[int] = []

    def turn_back(frame: FrameType) -> None:
        # OpenTURNS does not tell which kind a function is, but its first steps into Python do.
        names = frame.f_locals
        buffers = [v for v in names.values() if type(v).__name__ == "Buffer"]
        shares = frame.f_code.co_filename == _LOOP.co_filename and {"func", "n_cpus"} <= {*names}
        if shares or frame.f_code is _LOOP or (buffers and np.ndim(buffers[0]) == 1):
            stack.enter_context(redirect_stderr(StringIO()))  # 1.27 prints errors
            turned.append(names["n_cpus"] if shares else 1)
            raise LookupError

    with ExitStack() as stack, folder_watched(False):  # the model may share its block among threads
        outcome = call_model(model, x, turn_back)
    return turned[0] if turned else outcome
