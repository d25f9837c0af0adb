"""What users call on every algorithm."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak.algorithms.costly import CostlySettings
from otak.algorithms.failed_calls import accounted
from otak.algorithms.observations import MOST_AT_ONCE
from otak.algorithms.progress import ProgressBar
from otak.evaluation import answers
from otak.evaluation.ledger import Call, Order
from otak.evaluation.tables import named_sample
from otak.problem.events import read_event
from otak.problem.problem import Problem
from otak.results.estimate import Estimate, Record, Stop
from otak.results.html import algorithm_html
from otak.results.result import ReliabilityResult


class Algorithm(CostlySettings):
    """The base of every method, which only has to write `_learn`."""

    _takes_systems = False
    _result_class: type[ReliabilityResult] = ReliabilityResult
    _told = False

    def __init__(self, event: ot.RandomVector) -> None:
        problem = read_event(event)
        if problem.is_system and not self._takes_systems:
            raise TypeError(
                f"{type(self).__name__} learns one limit state, and this event is a system of "
                f"{len(problem.limits)}. Use otak.AdaptiveReliability, otak.AKSYS or "
                "otak.NestedKriging."
            )
        super().__init__(problem)
        self._asked: list[Order] = []

    def _set_problem(self, problem: Problem) -> None:
        if self._study.seed or self._evaluator.ledger.everything() or self.getJournal():
            raise RuntimeError(
                "The models cannot change once there are calls or a journal: call setSharedModel "
                "first, on a new algorithm."
            )
        given, policy, executor = self._given, self.getFailedCallPolicy(), self.getExecutor()
        super().__init__(problem)
        self._given = given
        self.setFailedCallPolicy(policy)
        self.setExecutor(executor)

    def getClassName(self) -> str:
        """Return the name of the class."""
        return type(self).__name__

    def __repr__(self) -> str:
        return (
            f"{self.getClassName()}(inputs={list(self._problem.input_names)}, "
            f"calls={self._evaluator.ledger.paid}/{self.getMaximumCallsNumber()})"
        )

    def _repr_html_(self) -> str:
        return algorithm_html(self, self._problem, self._evaluator.ledger.paid)

    def setInitialDesign(self, x: Any, y: Any = None) -> None:
        """Start from the user's own points, in place of the method's.

        Parameters
        ----------
        x : Sample, array, list or DataFrame
            Physical points; named columns are matched by name. If :meth:`setInitialDesignSize`
            asks for more, the method adds them.
        y : Sample, array, list or DataFrame, optional
            The model's outputs at `x`, one column for each output. They are not paid for again.
        """
        problem = self._problem
        points = answers.read_points(problem, x)
        outside = np.isnan(problem.space.to_standard(points)).any(axis=1)
        if outside.any() or not len(points):
            fault = f"row {np.argmax(outside)} is not" if len(points) else "it is empty"
            raise ValueError(f"x must hold points inside the support of the inputs: {fault}.")
        if y is not None:
            calls = answers.read_calls(problem, points, y, None, self._evaluator.policy == "raise")
            with self._evaluator.session():
                self._record([replace(call, paid=False) for call in calls])
        self._given = points
        self._restart()

    def getInitialDesign(self) -> ot.Sample:
        """Return the points given to :meth:`setInitialDesign`."""
        return named_sample(self._given, self._problem.input_names)

    def getInitialDesignSize(self) -> int:
        """Return the size of the initial design."""
        if len(self._given):
            size = len(self._given)
            return max(self._design_size or 2, size if size <= MOST_AT_ONCE else 12)
        return super().getInitialDesignSize()

    def run(self) -> None:
        """Call the model until the method converges or a limit is reached.

        After a stop, an error or a change of settings, it goes on from the calls made.
        """
        evaluator = self._evaluator
        with evaluator.session():
            self._begin(asking=False)
            bar = ProgressBar(self.getClassName())
            try:
                while orders := self._advance():
                    self._show(bar, 100 * evaluator.ledger.paid / self.getMaximumCallsNumber())
                    evaluator.evaluate(orders if evaluator.pool else orders[: self._block_size])
                self._show(bar, 100.0)
            except BaseException as error:
                name = type(error).__name__
                self._halt(Stop(False, f"The run was interrupted by {name}: {error}"))
                raise
            finally:
                bar.close()
        self._warn()

    def ask(self) -> ot.Sample:
        """Return the physical points at which the model is wanted; none at the end.

        Run the model yourself and give its outputs to :meth:`tell`. Until then, the same points
        are returned. For a system, :meth:`getAskedComponents` says which component each is for.
        """
        with self._evaluator.session():
            if self._started is None:
                self._begin(asking=True)
            self._asked = list(self._advance())
            self._evaluator.hand_out(self._asked)
        if not self._asked:
            self._warn()
        return named_sample([order.x for order in self._asked], self._problem.input_names)

    def getAskedComponents(self) -> ot.Indices:
        """Return the index of the component that is wanted at each point of the last ``ask()``."""
        owners = [component.model for component in self._problem.components]
        return ot.Indices([owners.index(order.model) for order in self._asked])

    def tell(self, x: Any, y: Any, component: Any = None) -> None:
        """Give the model's outputs: in any order, in part, twice, or at points not asked for.

        Parameters
        ----------
        x : Sample, array, list or DataFrame
            Physical points, which may be rounded to six digits. Named columns are matched by name.
        y : Sample, array, list or DataFrame
            The model's outputs, NaN for a call that failed.
        component : int, str or sequence of them, optional
            For a system, which component `y` is, for all rows or for each. It may be left out if
            `x` is the whole of the last ``ask()``, or if `y` has a column for every output.
        """
        problem = self._problem
        points = answers.read_points(problem, x)
        asked = np.reshape([order.x for order in self._asked], (-1, points.shape[1]))
        if component is None and len(problem.models) > 1 and np.size(y) == len(points):
            if asked.shape != points.shape or not np.allclose(points, asked, 1e-5, 0.0):
                raise ValueError(
                    "tell() needs to know which component y is: give component, as "
                    "getAskedComponents() returned it."
                )
            component = list(self.getAskedComponents())
        models = None if component is None else answers.read_models(problem, component, len(points))
        calls = answers.read_calls(problem, points, y, models, finite=False)
        with self._evaluator.session():
            self._told = True
            self._record(answers.unrounded(problem, self._evaluator.ledger, calls))

    def getResult(self) -> ReliabilityResult:
        """Return the best estimate so far, as a :class:`~otak.ReliabilityResult`."""
        study = self._study
        if self._told and self._started is None and (study.asking or not study.seed):
            self._begin(asking=True)
        if not study.seed:
            raise RuntimeError("There is no result yet: call run(), or ask() and tell().")
        if self._started is not None and study.asking:
            self._advance()  # learn from what has been told
        self._told = False
        estimate, stop = self._answer()
        history = list(study.history)
        if estimate is not study.estimate:
            history[-1] = history[-1] | study.row(estimate)
        return self._result_class(
            Record(
                self.getClassName(),
                self._problem,
                tuple(study.seed),
                tuple(study.ledger.everything()),
                estimate,
                tuple(history),
                stop,
                self._duration + (time.monotonic() - self._started if self._started else 0.0),
            )
        )

    def _answer(self) -> tuple[Estimate, Stop]:
        stop = self._stop or Stop(False, "The run has not ended: go on with ask() and tell().")
        return accounted(self._study, stop, stop is self._verdict, self._maximum_variation)

    def _warn(self) -> None:
        if not (stop := self._answer()[1]).converged:
            ot.Log.Warn(f"otak: {self.getClassName()} has not converged. {stop.message}")

    def _record(self, calls: list[Call]) -> None:
        new = answers.fresh(self._problem, self._evaluator.ledger, calls)
        if new and (self._verdict is not None or len(new) > MOST_AT_ONCE):
            self._restart()
        self._evaluator.record(new)

    def _show(self, bar: ProgressBar, percent: float) -> None:
        bar.show(self._evaluator.ledger.paid, self._study.estimate)
        if self._progress_callback is not None:
            self._progress_callback(percent)
