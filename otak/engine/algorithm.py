"""What users call on every algorithm."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks, _migration
from otak.engine.calls import CallSettings
from otak.engine.gradient_and_coarse import GradientAndCoarseSettings
from otak.engine.loop import Loop
from otak.engine.progress import ProgressBar
from otak.engine.simulation import SimulationMethods
from otak.evaluation import answers
from otak.evaluation.evaluator import FailedCallError
from otak.evaluation.ledger import Call, Order
from otak.evaluation.replicates import numbered
from otak.evaluation.rounding import unrounded
from otak.evaluation.tables import named_sample
from otak.inference.observations import MOST_AT_ONCE
from otak.inference.request import Steps
from otak.inference.settings import DOZEN, Settings
from otak.inference.study import Study
from otak.problem.events import read_event
from otak.problem.problem import Problem
from otak.results import storage
from otak.results.html import html_table, problem_rows
from otak.results.record import Record
from otak.results.result import ReliabilityResult

_MOST_INPUTS = 500  # the surrogates are made for 100; beyond this, one step takes minutes


class Algorithm(CallSettings, GradientAndCoarseSettings, SimulationMethods):
    """The public face of a `Loop` and its `Settings`. A method writes `_defaults` and `_learn`."""

    _result_class: Callable[[Record], Any] = ReliabilityResult
    _verifies = True
    """Whether a verification in a journal can be of this algorithm's answer."""

    def __init__(self, event: ot.RandomVector) -> None:
        problem = read_event(event)
        if (inputs := problem.space.dimension) > _MOST_INPUTS:
            raise ValueError(
                f"event has {inputs} random inputs, and otak takes {_MOST_INPUTS} at most. Keep "
                "those that matter, or use ot.SubsetSampling."
            )
        if problem.is_system and not self._takes_systems:
            raise TypeError(
                f"{type(self).__name__} learns one limit state, and this event is a system of "
                f"{len(problem.limits)}. Use otak.AdaptiveReliability, otak.AKSYS or "
                "otak.NestedKriging."
            )
        self._assemble(problem, {})

    def _assemble(self, problem: Problem, given: dict[str, Any]) -> None:
        self._posed, self._dimension = problem, problem.space.dimension  # for the defaults
        self._settings = Settings(self._defaults)
        self._settings.given.update(given)
        self._loop = Loop(problem, self._settings, self._learn, self._verifies)
        self._asked: list[Order] = []
        self._told = False

    def _defaults(self) -> dict[str, Any]:
        """The method's default settings, under the names of their setters."""
        return {"InitialDesignSize": max(DOZEN, self._dimension + 2)}

    def _learn(self, study: Study) -> Steps:
        """The method itself: see `MethodRunner`."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Do what had to wait for all the settings, before calls are made or taken in."""

    def _initial_calls(self) -> int:
        """The calls that the initial design still needs."""
        size, known = self._loop.study.least_design(), self._loop.study.data
        return sum(max(size - len(known(i)), 0) for i in self._problem.one_component_per_model)

    def __getstate__(self) -> dict[str, Any]:
        own = {"problem": self._loop.study.moved or self._problem, "settings": self._settings.given}
        return storage.stored(**own, last_asked=self._asked, **self._loop.state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = storage.opened(state if "version" in state else _migration.algorithm_state(state))
        self._assemble(fields["problem"], fields["settings"])
        self._loop.restore(fields)
        self._asked, self._told = fields["last_asked"], bool(fields["calls"])

    def __repr__(self) -> str:
        return (
            f"{self.getClassName()}(inputs={list(self._problem.input_names)}, "
            f"calls={self._loop.study.ledger.paid}/{self.getMaximumCallsNumber()})"
        )

    def _repr_html_(self) -> str:
        return html_table(self.getClassName(), problem_rows(self._problem) + self._setting_rows())

    def _setting_rows(self) -> list[tuple[str, str]]:
        paid, most = self._loop.study.ledger.paid, self.getMaximumCallsNumber()
        return [
            ("model calls", f"{paid} of at most {most}"),
            ("target coefficient of variation", f"{self._settings.target:.1%}"),
            ("points a step", str(self.getBlockSize())),
        ]

    def getClassName(self) -> str:
        """Return the name of the class."""
        return type(self).__name__

    def getEvent(self) -> ot.RandomVector:
        """Return the event."""
        return ot.RandomVector(self._problem.event)

    def run(self) -> None:
        """Call the model until the method converges or a limit is reached.

        After a stop, an error or a change of settings, it goes on from the calls made.
        """
        self._prepare()
        loop = self._loop
        self._check_calls(asking=False)
        self._check_combinations(asking=False)
        with loop.evaluator.session():
            loop.begin(False, self._initial_calls)
            with ProgressBar(self.getClassName(), loop.study) as bar:
                loop.run(bar.show)
        self._warn()

    def ask(self, n: int | None = None) -> ot.Sample:
        """Return the physical points at which the model is wanted.

        Run the model yourself and give its outputs to :meth:`tell`. For a system,
        :meth:`getAskedComponents` says which component each point is for.

        Parameters
        ----------
        n : int, optional
            Return up to `n` new points, chosen given those of :meth:`getPendingSample`; the run
            has ended when both are empty. Without `n`, the same points are returned until they are
            told, and none at the end.
        """
        self._prepare()
        loop, count = self._loop, None if n is None else _checks.integer("n", n, 0)
        self._check_calls(asking=True)
        self._check_combinations(asking=True)
        with loop.evaluator.session():
            if not loop.is_running:
                loop.begin(True, self._initial_calls)
            self._asked = loop.ask(count)
        if not loop.is_running:
            self._warn()
        return named_sample([order.x for order in self._asked], self._problem.solver_inputs)

    def getPendingSample(self) -> ot.Sample:
        """Return the points that :meth:`ask` has handed out, and that have not been told."""
        self._prepare()
        with self._loop.evaluator.session():
            orders = self._loop.evaluator.ledger.unanswered()
        return named_sample([order.x for order in orders], self._problem.solver_inputs)

    def getAskedComponents(self) -> ot.Indices:
        """Return the index of the component that is wanted at each point of the last ``ask()``."""
        owners = [component.model for component in self._problem.components]
        return ot.Indices([owners.index(order.model) for order in self._asked])

    def tell(self, x: Any, y: Any, component: Any = None, gradient: Any = None) -> None:
        """Give the model's outputs: in any order, in part, twice, or at points not asked for.

        Parameters
        ----------
        x : Sample, array, list or DataFrame
            Physical points, which may be rounded. Named columns are matched by name.
        y : Sample, array, list or DataFrame
            The model's outputs, NaN for a call that failed.
        component : int, str or sequence of them, optional
            For a system, which component `y` is, for all rows or for each. It may be left out if
            `x` is the whole of the last ``ask()``, or if `y` has a column for every output.
        gradient : array or list of Matrix, optional
            Under :meth:`setUseGradient`, what ``model.gradient`` gives at each point; for one
            output, a row for each point will do. NaN is a gradient that failed.
        """
        self._prepare()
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
        models = None if component is None else answers.read_models(problem, component, x)
        told = answers.read_calls(problem, x, y, models, False, gradient)
        told = [self._with_gradient(call) for call in told]
        with self._loop.evaluator.session():
            self._told = True
            self._take_calls(unrounded(problem, self._loop.evaluator.ledger, told))

    def _with_gradient(self, call: Call) -> Call:
        """A gradient that was wanted and not told has failed."""
        if not self.getUseGradient() or call.gradient is not None or call.y is None:
            return call
        return replace(call, gradient=np.full((len(call.x), len(call.y)), np.nan))

    def getResult(self) -> ReliabilityResult:
        """Return the best estimate so far, as a :class:`~otak.ReliabilityResult`."""
        loop, study = self._loop, self._loop.study
        if self._told and not loop.is_running and (study.asking or not study.seed):
            loop.begin(True, self._initial_calls)
        if not study.seed:
            raise RuntimeError("There is no result yet: call run(), or ask() and tell().")
        if loop.is_running and study.asking:
            loop.catch_up(1 if loop.runner.overlaps else None)  # learn from what has been told
        self._told = False
        return self._result_class(self._completed(loop.record(self.getClassName())))

    def _completed(self, record: Record) -> Record:
        """With whatever else the method's result reads."""
        return record

    def _warn(self) -> None:
        stop = self._loop.answer()[1]
        if not stop.converged:
            ot.Log.Warn(f"otak: {self.getClassName()}: {stop.message}")

    def _take_calls(self, told: list[Call]) -> None:
        ledger = self._loop.study.ledger
        if self._settings.is_stochastic:
            new = numbered(ledger, told)
        else:
            new = answers.fresh(self._problem, ledger, told)
        if new and (self._loop.runner.verdict is not None or len(new) > MOST_AT_ONCE):
            self._loop.restart()
        self._loop.evaluator.record(new)

    def setInitialDesign(self, x: Any, y: Any = None, gradient: Any = None) -> None:
        """Start from the user's own points, in place of the method's.

        Parameters
        ----------
        x : Sample, array, list or DataFrame
            Physical points; named columns are matched by name. If :meth:`setInitialDesignSize`
            asks for more, the method adds them.
        y : Sample, array, list or DataFrame, optional
            The model's outputs at `x`, one column for each output. They are not paid for again.
            NaN or a masked value is a failed call, as in :meth:`tell`.
        gradient : array or list of Matrix, optional
            The model's gradients at `x`, as in :meth:`tell`.
        """
        if y is None and gradient is not None:
            raise ValueError("gradient comes with the outputs of its calls: give y too.")
        self._prepare()
        problem = self._problem
        points = answers.read_points(problem, x)
        # A solver's calls teach wherever they lie.
        is_taught = y is not None and problem.wiring is not None
        placed = self._loop.study.placed(points)
        outside = np.isnan(problem.space.to_standard(placed)).any(axis=1) & (not is_taught)
        if outside.any() or not len(points):
            fault = f"row {np.argmax(outside)} is not" if len(points) else "it is empty"
            raise ValueError(f"x must hold points inside the support of the inputs: {fault}.")
        given = [] if y is None else answers.read_calls(problem, x, y, None, False, gradient)
        try:
            with self._loop.evaluator.session() if given else nullcontext():
                self._take_calls([replace(call, paid=False) for call in given])
        except FailedCallError:  # the calls are kept all the same
            self._set("InitialDesign", points)
            raise
        self._set("InitialDesign", points)

    def getInitialDesign(self) -> ot.Sample:
        """Return the points given to :meth:`setInitialDesign`."""
        return named_sample(self._settings["InitialDesign"], self._problem.solver_inputs)

    def setInitialDesignSize(self, size: int) -> None:
        """Set the size of the initial design; points given or recorded count towards it."""
        self._set("InitialDesignSize", _checks.integer("size", size, 2))

    def getInitialDesignSize(self) -> int:
        """Return the size of the initial design."""
        return self._settings.design_size

    def setMaximumCallsNumber(self, maximumCallsNumber: int) -> None:
        """Set the hard limit on model calls, the initial design included."""
        number = _checks.integer("maximumCallsNumber", maximumCallsNumber, 0)
        self._set("MaximumCallsNumber", number, restart=False)

    def getMaximumCallsNumber(self) -> int:
        """Return the hard limit on model calls; the default comes on top of a journal's calls."""
        return self._loop.budget.calls

    def setMaximumCoefficientOfVariation(self, maximumCoefficientOfVariation: float) -> None:
        """Set the coefficient of variation of the estimate at which the run may stop."""
        value = _checks.positive("maximumCoefficientOfVariation", maximumCoefficientOfVariation)
        self._set("MaximumCoefficientOfVariation", value)

    def getMaximumCoefficientOfVariation(self) -> float:
        """Return the coefficient of variation at which the run may stop."""
        return self._settings.target

    def setMaximumTimeDuration(self, maximumTimeDuration: float) -> None:
        """Set the seconds after which a ``run()`` starts no new call."""
        seconds = _checks.positive("maximumTimeDuration", maximumTimeDuration)
        self._set("MaximumTimeDuration", seconds, restart=False)

    def getMaximumTimeDuration(self) -> float:
        """Return the time limit in seconds; by default it is infinite."""
        return self._settings["MaximumTimeDuration"]

    def setBlockSize(self, blockSize: int) -> None:
        """Set the number of points that a step picks and sends to the model together."""
        self._set("BlockSize", _checks.integer("blockSize", blockSize))

    def getBlockSize(self) -> int:
        """Return the number of points a step."""
        return self._settings["BlockSize"]

    def setProgressCallback(self, callback: Callable[[float], Any]) -> None:
        """Set a function that is given the calls made, in per cent of those forecast; then 100."""
        self._set("ProgressCallback", _checks.function("callback", callback), restart=False)

    def getProgressCallback(self) -> Callable[[float], Any] | None:
        """Return the progress callback, or None."""
        return self._settings["ProgressCallback"]

    def setStopCallback(self, callback: Callable[[], Any]) -> None:
        """Set a function without arguments that stops the run by returning True."""
        self._set("StopCallback", _checks.function("callback", callback), restart=False)

    def getStopCallback(self) -> Callable[[], Any] | None:
        """Return the stop callback, or None."""
        return self._settings["StopCallback"]
