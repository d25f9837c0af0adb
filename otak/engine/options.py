"""Settings that only some methods have. An algorithm inherits those that it takes."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from otak import _checks
from otak.engine.base import Configurable
from otak.learning.functions import Criterion
from otak.sampling.population import MEMORY_LIMIT, largest_population
from otak.surrogates.kriging import Kriging, KrigingLearner


class PublishedOption(Configurable):
    def setAsPublished(self, asPublished: bool) -> None:
        """Run the paper's algorithm and nothing of otak's, as a baseline.

        The initial design, kernel, learning rule, population and stop are then the paper's, unless
        you set them. No safeguard tests the answer, so its interval holds less often.
        """
        self._set("AsPublished", _checks.flag("asPublished", asPublished))

    def getAsPublished(self) -> bool:
        """Return whether the paper's algorithm is run, with nothing of otak's; False by default."""
        return self._settings.as_published


class SurrogateOption(Configurable):
    def setSurrogate(self, surrogate: Kriging) -> None:
        """Set the :class:`~otak.Kriging` that stands in for the model."""
        if not isinstance(surrogate, Kriging):
            raise TypeError(
                f"surrogate must be an otak.Kriging, got {type(surrogate).__name__}. Write "
                "otak.Kriging(covarianceModel, basis)."
            )
        KrigingLearner(surrogate, self._dimension)  # refuses a wrong dimension
        self._set("Surrogate", copy.copy(surrogate))

    def getSurrogate(self) -> Any:
        """Return a copy of the :class:`~otak.Kriging`; None if the method chooses its own form."""
        return copy.copy(self._settings["Surrogate"])


class PopulationOption(Configurable):
    def setPopulationSize(self, size: int) -> None:
        """Set the number of points that the population starts with; 1 GiB of them at most."""
        size = _checks.integer("size", size, 10)
        if size > (most := largest_population(self._dimension)):
            raise ValueError(
                f"A population of {size} points is above the memory limit of "
                f"{MEMORY_LIMIT / 2**30:g} GiB, which allows {most} with these inputs. For a rare "
                "event, use otak.AdaptiveReliability."
            )
        self._set("PopulationSize", size)

    def getPopulationSize(self) -> int:
        """Return the number of points that the population starts with."""
        return min(self._settings["PopulationSize"], largest_population(self._dimension))


class GrowthOption(PopulationOption):
    def setMaximumPopulationSize(self, size: int) -> None:
        """Set the size beyond which the population does not grow; memory limits it too."""
        self._set("MaximumPopulationSize", _checks.integer("size", size, 10))

    def getMaximumPopulationSize(self) -> int:
        """Return the size beyond which the population does not grow."""
        # A system keeps a mean, a deviation and a score for each limit at each point.
        width = self._dimension + 3 * len(self._problem.limits) * self._takes_systems
        return min(self._settings["MaximumPopulationSize"], largest_population(width))


class LearningOption(Configurable):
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
        criterion = Criterion(_checks.function("function", function))
        try:
            criterion.score(np.array([-1.0, 0.1, 2.0]), np.array([0.5, 1.0, 0.3]))
        except TypeError as error:
            raise TypeError(f"function must take two arrays, (mean, sd): {error}") from error
        self._set("LearningFunction", function)

    def getLearningFunction(self) -> Callable[..., Any]:
        """Return the learning function."""
        return self._settings["LearningFunction"]


class KrigingOptions(PublishedOption, SurrogateOption, PopulationOption):
    """What every published method on a Kriging has."""
