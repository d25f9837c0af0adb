"""The result that every algorithm returns."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import openturns as ot
from scipy.special import ndtri

from otak import _checks, _migration
from otak.evaluation.tables import named_sample
from otak.inference.estimate import Estimate
from otak.results import other_law
from otak.results.analysis import Analysis
from otak.results.base import VERDICTS, opened_record, stored_record
from otak.results.functions import named_point
from otak.results.noise_free import noise_free
from otak.results.record import Record
from otak.surrogates.gp import bridge

_SETTABLE = ("Name", "BlockSize", "OuterSampling", "TimeDuration")


class ReliabilityResult(Analysis, ot.ProbabilitySimulationResult):
    """A failure probability, its error, and the calls that it was learnt from.

    Algorithms build it: see their ``getResult()``. It is an
    :class:`openturns.ProbabilitySimulationResult` whose variance counts both the sampling and the
    surrogate. Methods that take a `component` need it only for system events. None of its
    methods calls the model.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AdaptiveReliability(otak.usecases.seriesSystem().event)
    >>> algo.run()
    >>> result = algo.getResult()
    >>> result.getProbabilityConfidenceInterval(0.999).contains([2.698e-3])
    True
    >>> [round(share, 1) for share in result.getDesignPointShares()]
    [0.5, 0.5]
    """

    def __init__(self, record: Record | dict[str, Any]) -> None:
        if not isinstance(record, Record):  # from a pickle
            state = record if isinstance(record, dict) else _migration.result_state(vars(record))
            record = opened_record(state)
        estimate = record.estimate
        size = 0 if estimate.failures is None else estimate.failures.size
        super().__init__(record.problem.event, estimate.probability, estimate.variance, size, 1)
        self.setTimeDuration(record.duration)
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (stored_record(self._record),), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, f"get{name}")() for name in _SETTABLE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            getattr(self, f"set{name}")(value)

    def __copy__(self) -> "ReliabilityResult":
        twin = type(self)(self._record)  # the record is frozen
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: Any) -> "ReliabilityResult":
        return self.__copy__()

    def getImplementation(self) -> "ReliabilityResult":
        """Return this result, where OpenTURNS 1.28 looks for the concrete one."""
        return self

    def setProbabilityEstimate(self, probabilityEstimate: float) -> None:
        """Replace the estimate; the interval follows."""
        super().setProbabilityEstimate(probabilityEstimate)
        self._revise(probability=float(probabilityEstimate))

    def setVarianceEstimate(self, varianceEstimate: float) -> None:
        """Replace the variance; its two sources keep their shares, and the interval follows."""
        super().setVarianceEstimate(varianceEstimate)
        old = self._record.estimate
        surrogate = varianceEstimate * old.surrogate_variance / (old.variance or 1.0)
        self._revise(sampling_variance=varianceEstimate - surrogate, surrogate_variance=surrogate)

    def _revise(self, **changes: Any) -> None:
        self._record = replace(self._record, estimate=replace(self._record.estimate, **changes))

    def getSamplingVariance(self) -> float:
        """Return the variance that comes from the finite population."""
        return self._record.estimate.sampling_variance

    def getSurrogateVariance(self) -> float:
        """Return the variance that comes from the surrogate's uncertainty."""
        return self._record.estimate.surrogate_variance

    def getProbabilityConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return an interval inside [0, 1] that covers both sources of error.

        Parameters
        ----------
        level : float, default 0.95
        """
        return ot.Interval(*self._record.estimate.interval(_checks.positive("level", level, 1.0)))

    def computeNoiseFreeProbability(self, level: float = 0.95) -> ot.Point:
        """Return the probability that the model's mean response fails, and its interval.

        :meth:`getProbabilityEstimate` counts the noise, as plain Monte Carlo would; this leaves it
        out. For a model without noise, the two are the same.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        probability : :class:`openturns.Point`
            The estimate, its lower bound and its upper bound.
        """
        level = _checks.positive("level", level, 1.0)
        return _with_bounds(noise_free(self._record), level)

    def computeProbabilityFor(self, law: ot.Distribution, level: float = 0.95) -> ot.Point:
        """Return the probability that the event would have under another `law`, with no new call.

        The interval widens as that law leaves the calls behind, and allows for the hidden modes
        that they do not rule out there. For a narrow one, run that law on the same journal.

        Parameters
        ----------
        law : :class:`openturns.Distribution`
            Of the event's inputs, in their order. Any evidence updates it.
        level : float, default 0.95

        Returns
        -------
        probability : :class:`openturns.Point`
            The estimate, its lower bound and its upper bound.
        """
        level, record = _checks.positive("level", level, 1.0), self._record
        space = other_law.checked_space(record, law)
        return _with_bounds(other_law.weighed(record, space, self._facts), level)

    def getPriorProbability(self, level: float = 0.95) -> ot.Point:
        """Return the probability without the evidence, as :meth:`computeProbabilityFor` would."""
        return _with_bounds(self._prior, _checks.positive("level", level, 1.0))

    @cached_property
    def _prior(self) -> Estimate:
        record = self._record
        return (
            other_law.weighed(record, record.problem.space, ()) if self._facts else record.estimate
        )

    def getMeetsTarget(self) -> bool | None:
        """Return whether the probability is under the one given to ``setTargetProbability``.

        It is None if the 95 % interval holds that target. It is never True for a run that has not
        converged, which may have missed a failure mode.
        """
        if (target := self._record.context.get("target")) is None:
            raise RuntimeError("The run had no target: give it one with setTargetProbability.")
        return self._meets(target)

    def _judged(self) -> tuple[float, float, float]:
        return self._record.estimate.probability, *self._record.estimate.interval()

    def getConfidenceLength(self, level: float = 0.95) -> float:
        """Return the length of :meth:`getProbabilityConfidenceInterval`."""
        return self.getProbabilityConfidenceInterval(level).getVolume()

    def getReliabilityIndex(self) -> float:
        r"""Return the generalised reliability index :math:`-\Phi^{-1}(p)`."""
        return float(-ndtri(self.getProbabilityEstimate()))

    def getGaussianProcessResult(self, component: int = 0) -> Any:
        """Return the final Kriging as an :class:`openturns.GaussianProcessRegressionResult`.

        Its inputs are those of the standard space, and its output is in the model's units.
        """
        return self._export(component, legacy=False)

    def getKrigingResult(self, component: int = 0) -> Any:
        """Return :meth:`getGaussianProcessResult` as an :class:`openturns.KrigingResult`.

        OpenTURNS has deprecated that class, and logs a warning.
        """
        return self._export(component, legacy=True)

    def _export(self, component: int, legacy: bool) -> Any:
        process, problem = self._surrogate(component).kriging(), self._record.problem
        if process is None:
            raise TypeError(f"{self._record.method} has no Kriging: use getMetaModel().")
        read = problem.components[component]
        inputs = named_sample(process.u, [problem.input_names[i] for i in problem.space.random])
        outputs = named_sample(read.response(process.values), [read.name])
        return bridge.export(process, inputs, outputs, legacy)

    def _summary(self) -> list[tuple[str, str]]:
        estimate = self._record.estimate
        low, high = estimate.interval()
        variation = "undefined"
        if estimate.probability:
            allowance = min(estimate.details.get("allowance", 0.0), estimate.surrogate_variance)
            variances = {
                "sampling": estimate.sampling_variance,
                "surrogate": estimate.surrogate_variance - allowance,
            } | ({"allowance": allowance} if allowance else {})
            shares = (
                f"{n} {math.sqrt(v) / estimate.probability:.1%}" for n, v in variances.items()
            )
            variation = f"{estimate.variation:.1%} ({', '.join(shares)})"
        return [
            ("method", self._record.method),
            ("probability", f"{estimate.probability:.4g}"),
            ("95 % interval", f"[{low:.4g}, {high:.4g}]"),
            ("coefficient of variation", variation),
            ("reliability index", f"{self.getReliabilityIndex():.3f}"),
            *self._verdict_rows(),
            *super()._summary(),
        ]

    def _verdict_rows(self) -> list[tuple[str, str]]:
        if (target := self._record.context.get("target")) is None:
            return []
        return [("target", f"{target:g} is {VERDICTS[self._meets(target)]}")]

    def __repr_markdown__(self) -> str:
        return str(self)


def _with_bounds(estimate: Estimate, level: float) -> ot.Point:
    values = [estimate.probability, *estimate.interval(level)]
    return named_point(values, ["probability", "lower", "upper"])
