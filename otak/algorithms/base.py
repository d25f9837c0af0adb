"""The one loop: a method proposes points, evaluation pays for them, the method learns."""

import time
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.algorithms.progress import ProgressBar
from otak.algorithms.settings import Settings
from otak.algorithms.study import Steps, Study
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Call, Order
from otak.evaluation.tables import read_table
from otak.problem.events import read_event
from otak.results.estimate import Record, Stop
from otak.results.functions import named_sample
from otak.results.result import ReliabilityResult
from otak.sampling.population import draw_seed
from otak.surrogates.threads import serial_blas

_MOST_IDLE_STEPS = 25


class Algorithm(Settings):
    """The base of every method, which only has to write `_learn`."""

    _takes_systems = False
    _result_class: type[ReliabilityResult] = ReliabilityResult

    def __init__(self, event: ot.RandomVector) -> None:
        self._problem = read_event(event)
        if self._problem.is_system and not self._takes_systems:
            raise TypeError(
                f"{type(self).__name__} learns one limit state, and this event is a system of "
                f"{len(self._problem.limits)}. Use otak.AdaptiveReliability, otak.AKSYS or "
                "otak.NestedKriging."
            )
        self._evaluator = Evaluator(self._problem)
        self._study = Study(self._problem, self._evaluator.ledger)
        self._given: Array = np.empty((0, self._problem.space.physical_dimension))
        self._steps: Steps | None = None
        self._pending: list[Order] = []
        self._verdict: Stop | None = None  # the method's own last word
        self._stop: Stop | None = None  # why the loop last ended
        self._started: float | None = None
        self._duration = 0.0

    def _learn(self, study: Study) -> Steps:
        """Yield requests, report an estimate after each, and return why it ended.

        It may be started again at any time, and must make use of the calls already in `study`.
        """
        raise NotImplementedError

    def _initial_calls(self) -> int:
        """The calls that the initial design still needs."""
        size, known = self.getInitialDesignSize(), self._study.data
        first = {c.model: i for i, c in enumerate(self._problem.components)}
        return sum(max(size - len(known(i)[1]), 0) for i in first.values())

    def _limit_reached(self) -> str | None:
        """Why no new call may start, if so."""
        if self._evaluator.ledger.paid >= self.getMaximumCallsNumber():
            return (
                f"The budget of {self.getMaximumCallsNumber()} calls is spent. Raise it with "
                "setMaximumCallsNumber, then run() goes on from the calls made."
            )
        return self._interruption()

    def _interruption(self) -> str | None:
        if time.monotonic() - (self._started or 0.0) >= self._maximum_duration:
            return (
                f"The time limit of {self._maximum_duration:g} s is reached. run() goes on from "
                "the calls made."
            )
        if self._stop_callback is not None and self._stop_callback():
            return "The stop callback ended the run. run() goes on from the calls made."
        return None

    def _restart(self) -> None:
        self._steps = self._verdict = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_steps": None}  # a generator cannot be copied

    def getClassName(self) -> str:
        """Return the name of the class."""
        return type(self).__name__

    def __repr__(self) -> str:
        return (
            f"{self.getClassName()}(inputs={list(self._problem.input_names)}, "
            f"calls={self._evaluator.ledger.paid}/{self.getMaximumCallsNumber()})"
        )

    def setInitialDesign(self, x: Any, y: Any = None) -> None:
        """Start from the user's own points, in place of the method's.

        Parameters
        ----------
        x : 2-d sequence of float
            Physical points. If :meth:`setInitialDesignSize` asks for more, the method adds them.
        y : 2-d sequence of float, optional
            The model's outputs at `x`, one column for each output. They are not paid for again.
        """
        points = read_table("x", x, self._problem.input_names)
        outside = np.isnan(self._problem.space.to_standard(points)).any(axis=1)
        if outside.any() or not len(points):
            problem = f"row {np.argmax(outside)} is not" if len(points) else "it is empty"
            raise ValueError(f"x must hold points inside the support of the inputs: {problem}.")
        if y is not None:
            models = self._problem.models
            names = [name for model in models for name in model.getOutputDescription()]
            edges = np.cumsum([model.getOutputDimension() for model in models])[:-1]
            parts = np.split(self._read_outputs(y, names, len(points), finite=True), edges, axis=1)
            self._record(
                [
                    Call(model, point, values, paid=False)
                    for model, part in enumerate(parts)
                    for point, values in zip(points, part, strict=True)
                ]
            )
        self._given = points
        self._restart()

    def getInitialDesign(self) -> ot.Sample:
        """Return the points given to :meth:`setInitialDesign`."""
        return named_sample(self._given, self._problem.input_names)

    def getInitialDesignSize(self) -> int:
        """Return the size of the initial design."""
        if len(self._given):
            return max(self._design_size or 2, len(self._given))
        return super().getInitialDesignSize()

    def run(self) -> None:
        """Call the model until the method converges or a limit is reached.

        After a stop, an error or a change of settings, it goes on from the calls made.
        """
        self._begin(asking=False)
        bar = ProgressBar(self.getClassName())
        try:
            while orders := self._advance():
                self._show(bar, 100 * self._evaluator.ledger.paid / self.getMaximumCallsNumber())
                self._evaluator.evaluate(orders[: self._block_size])
            self._show(bar, 100.0)
        except BaseException as error:
            self._halt(Stop(False, f"The run was interrupted by {type(error).__name__}: {error}"))
            raise
        finally:
            bar.close()

    def ask(self) -> ot.Sample:
        """Return the physical points at which the model is wanted; none at the end.

        Run the model yourself and give its outputs to :meth:`tell`. Until then, the same points
        are returned.
        """
        if self._started is None:
            self._begin(asking=True)
        return named_sample([order.x for order in self._advance()], self._problem.input_names)

    def tell(self, x: Any, y: Any) -> None:
        """Give the model's outputs `y` at the physical points `x`."""
        points = read_table("x", x, self._problem.input_names)
        names = list(self._problem.models[0].getOutputDescription())
        outputs = self._read_outputs(y, names, len(points), finite=True)
        self._record([Call(0, p, values) for p, values in zip(points, outputs, strict=True)])
        if self._verdict is not None:
            self._restart()

    def getResult(self) -> ReliabilityResult:
        """Return the best estimate so far, as a :class:`~otak.ReliabilityResult`."""
        if not self._study.seed:
            raise RuntimeError("There is no result yet: call run(), or ask() and tell().")
        if self._started is not None and self._study.asking:
            self._advance()  # learn from what has been told
        study = self._study
        return self._result_class(
            Record(
                self.getClassName(),
                self._problem,
                tuple(study.seed),
                tuple(study.ledger.calls),
                study.estimate,
                tuple(study.history),
                self._stop or Stop(False, "The run has not ended: go on with ask() and tell()."),
                self._duration + (time.monotonic() - self._started if self._started else 0.0),
            )
        )

    @staticmethod
    def _read_outputs(y: Any, names: list[str], size: int, finite: bool) -> Array:
        outputs = read_table("y", y, names, finite)
        if len(outputs) != size:
            raise ValueError(
                f"y must have one row for each of the {size} in x, got {len(outputs)}."
            )
        return outputs

    def _record(self, calls: list[Call]) -> None:
        ledger = self._evaluator.ledger
        self._evaluator.record([call for call in calls if ledger.find(call) is None])

    def _begin(self, asking: bool) -> None:
        needed, paid = self._initial_calls(), self._evaluator.ledger.paid
        if not self._study.seed and needed and needed + paid > self.getMaximumCallsNumber():
            raise ValueError(
                f"The budget of {self.getMaximumCallsNumber()} calls is below the {needed + paid} "
                "of the initial design. Raise setMaximumCallsNumber or lower setInitialDesignSize."
            )
        self._study.seed = self._study.seed or draw_seed()
        self._study.asking = asking
        self._started, self._stop = time.monotonic(), None

    def _halt(self, stop: Stop) -> None:
        if self._started is not None:
            self._duration += time.monotonic() - self._started
        self._started, self._stop = None, stop

    def _show(self, bar: ProgressBar, percent: float) -> None:
        bar.show(self._evaluator.ledger.paid, self._study.estimate)
        if self._progress_callback is not None:
            self._progress_callback(percent)

    def _advance(self) -> list[Order]:
        """The orders to pay for next; none once the run has ended."""
        ledger, idle = self._evaluator.ledger, 0
        given = [Order(m, x) for x in self._given for m in range(len(self._problem.models))]
        if self._steps is None:
            self._pending += given
        reason = None
        while self._verdict is None and reason is None:
            open_orders = {o.key: o for o in self._pending if ledger.find(o) is None}
            self._pending = list(open_orders.values())
            if not self._pending:
                self._step()
                fresh = any(ledger.find(order) is None for order in self._pending)
                idle += bool(self._pending) and not fresh
                if idle > _MOST_IDLE_STEPS:
                    reason = (
                        "The method only asks for points that are already known, so more calls "
                        "would not help. Try otak.AdaptiveReliability, or a looser target."
                    )
                elif not self._pending and self._verdict is None:
                    reason = self._interruption()
            elif (reason := self._limit_reached()) is None:
                # What the budget cuts off is dropped, so that the method learns from the rest.
                del self._pending[self.getMaximumCallsNumber() - ledger.paid :]
                return self._pending
        stop = self._verdict or Stop(False, str(reason))
        self._halt(stop)
        if not stop.converged:
            ot.Log.Warn(f"otak: {self.getClassName()} has not converged. {stop.message}")
        return []

    def _step(self) -> None:
        """Let the method learn from the calls made, and take its next request."""
        if self._steps is None:
            self._study.rng = np.random.default_rng(self._study.seed)
            self._steps = self._learn(self._study)
        try:
            with serial_blas():
                self._pending = self._study.orders(next(self._steps))
        except StopIteration as end:
            self._verdict = end.value
        except BaseException:
            self._steps = None  # a generator that raised cannot go on
            raise
