"""What a script written for one of OpenTURNS's simulation algorithms goes on to call."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import openturns as ot

from otak import _checks
from otak.engine.base import Configurable
from otak.results.result import ReliabilityResult

_LEVELS = "getResult().getHistory(), or getResult().computeProbabilityAtThresholds()"
_DESIGN = "setInitialDesign or setInitialDesignSize"
_SUBSETS = "otak.AKSS, the subset simulation here, and its setConditionalProbability"
_INSTEAD = {
    "ConditionalProbability": _SUBSETS,
    "ConvergenceStrategy": "getResult().getHistory(), which holds every step",
    "Event": "a new algorithm, and give it the earlier calls with setInitialDesign(x, y)",
    "Experiment": _DESIGN,
    "InitialExperiment": _DESIGN,
    "MinimumProbability": "setMaximumCallsNumber: a rarer event costs few more calls",
    "ProposalRange": "nothing: Markov chains run on the surrogate, and tune their own steps",
    "CoefficientOfVariationPerStep": _LEVELS,
    "GammaPerStep": _LEVELS,
    "ProbabilityEstimatePerStep": _LEVELS,
    "StepsNumber": _LEVELS,
    "ThresholdPerStep": _LEVELS,
}
_SELECTORS = ("BOTH", "EVENT0", "EVENT1")
_FAILURES = "getResult().getFailureSample(size) for points that fail"


class SimulationMethods(Configurable):
    """The methods of ``ot.SubsetSampling`` and ``ot.ProbabilitySimulationAlgorithm``.

    Those that have no meaning here raise an error that names what to use.
    """

    getResult: Callable[..., ReliabilityResult]

    if not TYPE_CHECKING:  # to a type checker, it would make every misspelt name valid

        def __getattr__(self, name: str) -> Any:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            instead = _INSTEAD.get(name[3:]) if name.startswith(("get", "set")) else None
            if instead := _FAILURES if name in _SELECTORS else instead:
                message += f". In its place, use {instead}."
            raise AttributeError(message)

    def setName(self, name: str) -> None:
        """Set the name of the algorithm."""
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, got {name!r}.")
        self._set("Name", name, restart=False)

    def getName(self) -> str:
        """Return the name of the algorithm."""
        return self._settings["Name"] or "Unnamed"

    def hasName(self) -> bool:
        """Return whether a name has been set."""
        return bool(self._settings["Name"])

    def setMaximumOuterSampling(self, maximumOuterSampling: int) -> None:
        """Limit the model calls to this many blocks, of the block size that is set by now."""
        blocks = _checks.integer("maximumOuterSampling", maximumOuterSampling)
        self._set("MaximumCallsNumber", blocks * self._settings["BlockSize"], restart=False)

    def getMaximumOuterSampling(self) -> int:
        """Return the limit on model calls, in whole blocks."""
        return self._loop.budget.calls // self._settings["BlockSize"]

    def setMaximumStandardDeviation(self, maximumStandardDeviation: float) -> None:
        """Accept 0 or less, which turns this rule off: the target here is a relative one."""
        if maximumStandardDeviation > 0:
            raise ValueError(
                f"maximumStandardDeviation must be 0, got {maximumStandardDeviation!r}: a run "
                "stops on its relative error. In its place, use setMaximumCoefficientOfVariation, "
                "with this value over the probability that you expect."
            )

    def getMaximumStandardDeviation(self) -> float:
        """Return 0: no run stops on its absolute error."""
        return 0.0

    def setKeepSample(self, keepSample: bool) -> None:
        """Accept True: every call is kept."""
        if not _checks.flag("keepSample", keepSample):
            raise ValueError("keepSample must be True, got False: a paid call is always kept.")

    def getKeepSample(self) -> bool:
        """Return True."""
        return True

    def getInputSample(self, *step: int) -> ot.Sample:
        """Return the points of the calls. They are chosen, and are no sample of the inputs."""
        return self._all_calls(step).getInputSample()

    def getOutputSample(self, *step: int) -> ot.Sample:
        """Return the model's outputs at :meth:`getInputSample`."""
        return self._all_calls(step).getOutputSample()

    def _all_calls(self, step: tuple[int, ...]) -> ReliabilityResult:
        if step:
            raise TypeError(
                f"The calls do not come in steps, and {step} selects none. In its place, use no "
                f"argument for all of them, or {_FAILURES}."
            )
        return self.getResult()

    def drawProbabilityConvergence(self, level: float = 0.95) -> ot.Graph:
        """Draw the estimate and its interval against the model calls."""
        return self.getResult().drawConvergence(level)
