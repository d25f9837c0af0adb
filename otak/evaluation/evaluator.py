"""Calling the models."""

import time
from collections.abc import Sequence

import numpy as np
import openturns as ot

from otak.evaluation.ledger import Call, Ledger, Order
from otak.problem.problem import Problem


class FailedCallError(RuntimeError):
    """The model raised an exception, or returned something other than finite numbers."""


class Evaluator:
    """Pays for orders, and keeps every call in its ledger."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ledger = Ledger()

    def evaluate(self, orders: Sequence[Order]) -> None:
        """Send the points of each model as one sample."""
        for model in dict.fromkeys(order.model for order in orders):
            x = np.array([order.x for order in orders if order.model == model])
            start = time.perf_counter()
            cause = None
            try:
                y = np.array(self.problem.models[model](ot.Sample(x)))
            except Exception as error:
                cause, y = error, np.full((len(x), 1), np.nan)
            duration = (time.perf_counter() - start) / len(x)
            calls = [
                Call(model, point, values, duration=duration)
                if np.isfinite(values).all()
                else Call(model, point, None, str(cause or f"it returned {values}"), duration)
                for point, values in zip(x, y, strict=True)
            ]
            self.record(calls, cause)

    def record(self, calls: Sequence[Call], cause: Exception | None = None) -> None:
        """Keep the calls, then stop if one of them failed."""
        for call in calls:
            self.ledger.add(call)
        for call in calls:
            if call.y is None:
                point = dict(zip(self.problem.input_names, call.x.tolist(), strict=True))
                raise FailedCallError(
                    f"The model failed at {point}: {call.error}\n"
                    "The calls made so far are kept, and run() goes on from them."
                ) from cause
