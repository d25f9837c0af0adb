"""Adaptive support vector regression."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from otak import _checks
from otak._types import Array
from otak.algorithms.asvr.disagreement import Phases
from otak.algorithms.asvr.learner import Learner
from otak.algorithms.asvr.published import PublishedLearner
from otak.engine.algorithm import Algorithm
from otak.engine.options import PopulationOption, PublishedOption
from otak.engine.safeguards import Safeguards
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.results.svr import ASVRResult
from otak.sampling.designs import latin_hypercube
from otak.surrogates.gp.kernels import RadialKernel
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.svr.tuning import KERNELS, Tuner

_DESIGN = 50  # this is the size of the paper's initial design
_STEP = 5  # this is the paper's: with fewer new calls, two models agree before they are right
_REPLAYED = 30  # steps that a restart goes through again: enough for phases 2 and 3
_TARGET = 0.07  # looser than the Kriging methods': its surrogate's error is only a heuristic
_POPULATION = 10_000  # of the importance sample that gives the probabilities and the ratios
_GENERATIONS = 3  # a step, as each search starts where the last ended
_COLD_GENERATIONS = 2  # for each parameter, if it does not; the paper gives none
_PAPER_SIZES = {"TrainingSize": 100, "SubsetSize": 100_000, "ConditionalProbability": 0.5}
# Our subset samples only place the importance density, so they can be small and their levels few.
_OWN_SIZES = {"TrainingSize": 150, "SubsetSize": 1000, "ConditionalProbability": 0.25}
_MOST_IDLE = 12  # steps without a new point


class ASVR(PublishedOption, PopulationOption, Algorithm):
    """Adaptive support vector regression (Bourinet), for limit states that are not smooth.

    A level falls from the median output to the threshold, and a support vector regression follows
    the set under it. Its Matern kernel has a scale and a smoothness for each input. It reaches
    rare events, and takes hundreds of calls.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: 50 initial points, a population of 1e4, a coefficient of variation of 7 %, at most
    1000 calls. A step gathers 5 calls at least: with a smaller block size, it takes several blocks.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.ASVR(otak.usecases.oscillator().event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getProbabilityEstimate():.2f}")
    0.03
    """

    _result_class = ASVRResult

    def _defaults(self) -> dict[str, Any]:
        cold = {"GenerationsNumber": _COLD_GENERATIONS * (2 * self._dimension + 2)}
        return {
            "InitialDesignSize": max(_DESIGN, self._dimension + 2),
            "MaximumCoefficientOfVariation": _TARGET,
            "PopulationSize": _POPULATION,
            "Kernel": "matern",
            "GenerationsNumber": _GENERATIONS,
        } | (_PAPER_SIZES | cold if self.getAsPublished() else _OWN_SIZES)

    def setKernel(self, kernel: str) -> None:
        """Set the kernel.

        Parameters
        ----------
        kernel : {"matern", "gaussian", "isotropic gaussian"}
            A scale and a smoothness for each input (the default), a scale for each, or one scale.
        """
        self._set("Kernel", _checks.choice("kernel", kernel, KERNELS))

    def getKernel(self) -> str:
        """Return the name of the kernel."""
        return self._settings["Kernel"]

    def setGenerationsNumber(self, generationsNumber: int) -> None:
        """Set the generations of CMA-ES in a step; otak's first search has five times as many."""
        self._set("GenerationsNumber", _checks.integer("generationsNumber", generationsNumber))

    def getGenerationsNumber(self) -> int:
        """Return the generations of CMA-ES in a step: 3 by default, 4 d + 4 as published."""
        return self._settings["GenerationsNumber"]

    def setTrainingSize(self, size: int) -> None:
        """Set how many of the calls nearest to failure the training set starts with; 50 or more."""
        self._set("TrainingSize", _checks.integer("size", size, 50))

    def getTrainingSize(self) -> int:
        """Return the size that the training set starts with; 150 by default."""
        return self._settings["TrainingSize"]

    def setSubsetSize(self, size: int) -> None:
        """Set the points in each level of the subset simulations; from 100 to 1e5."""
        if _checks.integer("size", size, 100) > 100_000:
            raise ValueError(f"size must be at most 100000, got {size!r}: every level is kept.")
        self._set("SubsetSize", int(size))

    def getSubsetSize(self) -> int:
        """Return the points in each level of the subset simulations; 1000 by default."""
        return self._settings["SubsetSize"]

    def setConditionalProbability(self, probability: float) -> None:
        """Set the probability of each level of the subset simulations; from 0.05 to 0.5."""
        if not 0.05 <= _checks.positive("probability", probability) <= 0.5:
            raise ValueError(f"probability must be between 0.05 and 0.5, got {probability!r}.")
        self._set("ConditionalProbability", float(probability))

    def getConditionalProbability(self) -> float:
        """Return the probability of each level of the subset simulations; 0.25 by default."""
        return self._settings["ConditionalProbability"]

    def _learn(self, study: Study) -> Steps:
        safeguards, block = Safeguards(study), self.getBlockSize()
        step = block * math.ceil(_STEP / block)
        tuner = Tuner(
            self.getKernel(), study.dimension, self.getGenerationsNumber(), safeguards.active
        )
        learner = (Learner if safeguards.active else PublishedLearner)(study, tuner)
        if stop := (yield from self._start(study, safeguards)):
            return stop
        phases, idle = Phases(step), 0
        # Known calls are taken in a step at a time, which rebuilds the last models for free.
        seen: float = max(self.getInitialDesignSize(), len(study.data()) - _REPLAYED * step)
        while True:
            u, g = study.data().u, study.data().g
            if replaying := seen < len(g):
                u, g = u[: int(seen)], g[: int(seen)]
            ratios = learner.train(u, g)
            phases.advance(ratios, learner.level)
            if phases.unsteady:
                learner.widen(step)
            estimate = learner.estimate()
            if replaying:
                seen += step
                yield Request()
                continue
            checks = safeguards.request(estimate, step) if phases.is_tested else Request()
            done = phases.ended and learner.meets_target(estimate) and not checks
            columns = phases.columns() | _columns(study, learner)
            study.report(estimate if done else safeguards.provisional(estimate), **columns)
            if done:
                return learner.verdict()
            if reason := learner.obstacle(estimate):
                return Stop(False, reason)
            request = replace(checks, wait=False) + Request(learner.enrich(step), 0)
            request = request.only(np.flatnonzero(study.is_new(request.u))[:step])
            if (idle := 0 if len(request.u) else idle + 1) > _MOST_IDLE:
                return Stop(False, "Every point that could help has been called already.")
            seen = math.inf
            yield replace(request, wait=True)

    def _start(self, study: Study, safeguards: Safeguards) -> Generator[Request, None, Stop | None]:
        """Pay for the initial design; return why there is nothing to learn from it, if so."""

        def design(size: int) -> Array:
            if self.getAsPublished():
                return study.rng.standard_normal((size, study.dimension))
            return latin_hypercube(size, study.dimension, study.rng)

        yield from study.fill_design(design)
        if len(study.data()) < 2:
            return Stop(False, "Fewer than two calls gave a value: check the model and its inputs.")
        while not np.ptp(g := study.data().g):
            flat = [GaussianProcess(study.data().u, g, RadialKernel(1.5, np.ones(study.dimension)))]
            if g[0] <= 0 or (yield from safeguards.look_further(flat)):
                study.report(Estimate(float(g[0] <= 0), 0.0, self.getInitialDesignSize() ** -2))
                return Stop(
                    False,
                    "The output is the same at every call, so nothing leads to the threshold. Use "
                    "an output that varies as failure comes nearer, or add a point on the other "
                    "side with setInitialDesign.",
                )
        return None


def _columns(study: Study, learner: Learner | PublishedLearner) -> dict[str, float]:
    model, level = learner.models[-1], np.array(learner.level)
    smoothness = {f"smoothness{i}": nu for i, nu in enumerate(model.kernel.smoothness)}
    level = study.problem.components[0].response(level)
    return {"level": float(level), "trainingSize": len(model.g), **smoothness}
