"""The settings that algorithms share."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak.learning.functions import Criterion, UFunction
from otak.problem.problem import Problem
from otak.sampling.population import MEMORY_LIMIT, largest_population
from otak.surrogates.kriging import Kriging, KrigingFit


class Settings:
    """Limits and targets. Each default is a class attribute, which a method may override."""

    _problem: Problem
    _maximum_calls = 1000
    _maximum_variation = 0.05
    _maximum_duration = math.inf
    _block_size = 1
    _design_size: int | None = None
    _progress_callback: Callable[[float], Any] | None = None
    _stop_callback: Callable[[], Any] | None = None

    def _restart(self) -> None:
        """Have the method start again from the calls made: a setting that it reads has changed."""
        raise NotImplementedError

    def _default_design_size(self) -> int:
        return max(12, self._problem.space.dimension + 2)

    def getEvent(self) -> ot.RandomVector:
        """Return the event."""
        return ot.RandomVector(self._problem.event)

    def setMaximumCallsNumber(self, maximumCallsNumber: int) -> None:
        """Set the hard limit on model calls, the initial design included."""
        self._maximum_calls = _checks.integer("maximumCallsNumber", maximumCallsNumber, 0)

    def getMaximumCallsNumber(self) -> int:
        """Return the hard limit on model calls."""
        return self._maximum_calls

    def setMaximumCoefficientOfVariation(self, maximumCoefficientOfVariation: float) -> None:
        """Set the coefficient of variation of the estimate at which the run may stop."""
        value = _checks.positive("maximumCoefficientOfVariation", maximumCoefficientOfVariation)
        self._maximum_variation = value
        self._restart()

    def getMaximumCoefficientOfVariation(self) -> float:
        """Return the coefficient of variation at which the run may stop."""
        return self._maximum_variation

    def setMaximumTimeDuration(self, maximumTimeDuration: float) -> None:
        """Set the seconds after which a ``run()`` starts no new call."""
        self._maximum_duration = _checks.positive("maximumTimeDuration", maximumTimeDuration)

    def getMaximumTimeDuration(self) -> float:
        """Return the time limit in seconds; by default it is infinite."""
        return self._maximum_duration

    def setBlockSize(self, blockSize: int) -> None:
        """Set the number of points that a step picks and sends to the model together."""
        self._block_size = _checks.integer("blockSize", blockSize)
        self._restart()

    def getBlockSize(self) -> int:
        """Return the number of points a step."""
        return self._block_size

    def setInitialDesignSize(self, size: int) -> None:
        """Set the size of the initial design; points given or recorded count towards it."""
        self._design_size = _checks.integer("size", size, 2)
        self._restart()

    def getInitialDesignSize(self) -> int:
        """Return the size of the initial design."""
        return self._design_size or self._default_design_size()

    def setProgressCallback(self, callback: Callable[[float], Any]) -> None:
        """Set a function that is given the percentage of the budget spent, and 100 at the end."""
        self._progress_callback = _checks.function("callback", callback)

    def getProgressCallback(self) -> Callable[[float], Any] | None:
        """Return the progress callback, or None."""
        return self._progress_callback

    def setStopCallback(self, callback: Callable[[], Any]) -> None:
        """Set a function without arguments that stops the run by returning True."""
        self._stop_callback = _checks.function("callback", callback)

    def getStopCallback(self) -> Callable[[], Any] | None:
        """Return the stop callback, or None."""
        return self._stop_callback


class SurrogateSetting(Settings):
    """For methods that learn a Kriging."""

    _kriging: Kriging | None = None

    def _default_kriging(self) -> Kriging:
        return Kriging()

    def setSurrogate(self, surrogate: Kriging) -> None:
        """Set the :class:`~otak.Kriging` that stands in for the model."""
        if not isinstance(surrogate, Kriging):
            raise TypeError(
                f"surrogate must be an otak.Kriging, got {type(surrogate).__name__}. Write "
                "otak.Kriging(covarianceModel, basis)."
            )
        KrigingFit(surrogate, self._problem.space.dimension)  # refuses a wrong dimension
        self._kriging = copy.copy(surrogate)
        self._restart()

    def getSurrogate(self) -> Kriging:
        """Return a copy of the :class:`~otak.Kriging`."""
        return copy.copy(self._kriging) if self._kriging else self._default_kriging()


class PopulationSetting(Settings):
    """For methods that learn on a population."""

    _population_size = 100_000

    def setPopulationSize(self, size: int) -> None:
        """Set the number of points that the population starts with; 1 GiB of them at most."""
        size = _checks.integer("size", size, 10)
        if size > (most := largest_population(self._problem.space.dimension)):
            raise ValueError(
                f"A population of {size} points is above the memory limit of "
                f"{MEMORY_LIMIT / 2**30:g} GiB, which allows {most} with these inputs. For a rare "
                "event, use otak.AdaptiveReliability."
            )
        self._population_size = size
        self._restart()

    def getPopulationSize(self) -> int:
        """Return the number of points that the population starts with."""
        return min(self._population_size, largest_population(self._problem.space.dimension))


class LearningFunctionSetting(Settings):
    """For methods that pick points by a learning function."""

    _learning_function: Callable[..., Any] | None = None

    def _default_learning_function(self) -> Callable[..., Any]:
        return UFunction()

    def setLearningFunction(self, function: Callable[..., Any]) -> None:
        """Set how the next point is picked.

        Parameters
        ----------
        function : UFunction, EFFunction, HFunction or callable
            A callable takes two arrays, the Kriging's mean and standard deviation of the margin
            (failure at 0 and below), and returns a score for each point. The highest score is
            evaluated next; learning stops by the rule of U.
        """
        if isinstance(function, type):
            raise TypeError(f"function must be an instance: write {function.__name__}().")
        criterion = Criterion(_checks.function("function", function), 1.0)
        try:
            criterion.score(np.array([-1.0, 0.1, 2.0]), np.array([0.5, 1.0, 0.3]))
        except TypeError as error:
            raise TypeError(f"function must take two arrays, (mean, sd): {error}") from error
        self._learning_function = function
        self._restart()

    def getLearningFunction(self) -> Callable[..., Any]:
        """Return the learning function."""
        return self._learning_function or self._default_learning_function()
