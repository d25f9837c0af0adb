"""The result of variance-based learning."""

from enum import Enum

import openturns as ot

from otak import _checks
from otak.results.result import ReliabilityResult


class Action(Enum):
    """What followed a step: the ``action`` column of the history."""

    STOP = 0
    CALL = 1
    SAMPLE = 2
    ADAPT = 3


class VarianceBasedResult(ReliabilityResult):
    """The result of :class:`VbAGP` and :class:`VbAGPIS`, with the split of its variance.

    Its history also has ``jointVariance``, ``totalVariance``, the 95 % bounds of the sampling,
    surrogate and total variances (``totalVarianceLower``, ``totalVarianceUpper``, and so on),
    ``populationSize``, and the ``action`` that followed: 0 for the end, 1 for a call of the model,
    2 for more points, 3 for a new sampling density.
    """

    def getJointVariance(self) -> float:
        """Return the variance that needs both the finite population and the surrogate's error.

        More points remove it, so :meth:`getSamplingVariance` includes it.
        """
        return self._record.estimate.details.get("jointVariance", 0.0)

    def getVarianceConfidenceInterval(self, source: str = "total") -> ot.Interval:
        """Return the 95 % interval of an estimated variance.

        Parameters
        ----------
        source : {"total", "sampling", "surrogate"}
        """
        _checks.choice("source", source, ("total", "sampling", "surrogate"))
        if "jointVariance" not in self._record.estimate.details:
            raise RuntimeError(f"The run has not split its variance. {self.getStatusMessage()}")
        last = self._record.history[-1]
        return ot.Interval(last[f"{source}VarianceLower"], last[f"{source}VarianceUpper"])
