"""Adaptive support vector regression."""

import math
from collections.abc import Generator

import numpy as np

from otak import _checks
from otak._types import Array
from otak.algorithms.base import Algorithm
from otak.algorithms.settings import PopulationSetting
from otak.algorithms.study import Request, Steps, Study
from otak.algorithms.svr_learner import Learner, probes
from otak.learning.disagreement import Phases
from otak.results.estimate import Estimate, Stop
from otak.results.svr import ASVRResult
from otak.sampling.designs import latin_hypercube
from otak.surrogates.svr_tuning import KERNELS, Tuner

_STEP = 5  # with fewer new calls, two models would agree before they are right
_PROBES = 15
_REPLAYED = 30  # steps that a restart goes through again: enough for phases 2 and 3
_MOST_IDLE = 12


class ASVR(Algorithm, PopulationSetting):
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
    _maximum_variation = 0.07
    _population_size = 10_000
    _kernel = "matern"
    _generations = 3
    _training_size = 150
    _subset_size = 1000
    _conditional = 0.25

    def _default_design_size(self) -> int:
        return max(50, super()._default_design_size())

    def setKernel(self, kernel: str) -> None:
        """Set the kernel.

        Parameters
        ----------
        kernel : {"matern", "gaussian", "isotropic gaussian"}
            A scale and a smoothness for each input (the default), a scale for each, or one scale.
        """
        self._kernel = _checks.choice("kernel", kernel, KERNELS)
        self._restart()

    def getKernel(self) -> str:
        """Return the name of the kernel."""
        return self._kernel

    def setGenerationsNumber(self, generationsNumber: int) -> None:
        """Set the generations of CMA-ES in a step; the first step has five times as many."""
        self._generations = _checks.integer("generationsNumber", generationsNumber)
        self._restart()

    def getGenerationsNumber(self) -> int:
        """Return the generations of CMA-ES in a step; 3 by default."""
        return self._generations

    def setTrainingSize(self, size: int) -> None:
        """Set how many of the calls nearest to failure the training set starts with; 50 or more."""
        self._training_size = _checks.integer("size", size, 50)
        self._restart()

    def getTrainingSize(self) -> int:
        """Return the size that the training set starts with; 150 by default."""
        return self._training_size

    def setSubsetSize(self, size: int) -> None:
        """Set the points in each level of the subset simulations; from 100 to 1e5."""
        if _checks.integer("size", size, 100) > 100_000:
            raise ValueError(f"size must be at most 100000, got {size!r}: every level is kept.")
        self._subset_size = int(size)
        self._restart()

    def getSubsetSize(self) -> int:
        """Return the points in each level of the subset simulations; 1000 by default."""
        return self._subset_size

    def setConditionalProbability(self, probability: float) -> None:
        """Set the probability of each level of the subset simulations; from 0.05 to 0.5."""
        if not 0.05 <= _checks.positive("probability", probability) <= 0.5:
            raise ValueError(f"probability must be between 0.05 and 0.5, got {probability!r}.")
        self._conditional = float(probability)
        self._restart()

    def getConditionalProbability(self) -> float:
        """Return the probability of each level of the subset simulations; 0.25 by default."""
        return self._conditional

    def _learn(self, study: Study) -> Steps:
        if stop := (yield from self._start(study)):
            return stop
        target, step = self._maximum_variation, self._whole_blocks(_STEP)
        tuner = Tuner(self._kernel, study.dimension, self._generations)
        learner = Learner(study, tuner, self._training_size, self.getPopulationSize(), target)
        phases, idle = Phases(step), 0
        # Known calls are taken in a step at a time, which rebuilds the last models for free.
        seen: float = max(self.getInitialDesignSize(), len(study.data()[1]) - _REPLAYED * step)
        while True:
            u, g = study.data()
            if replaying := seen < len(g):
                u, g = u[: int(seen)], g[: int(seen)]
            learner.train(u, g)
            found = learner.compare(self._subset_size, self._conditional)
            arrived = phases.current == 1 and found.level == 0
            phases.advance(found)
            if phases.unsteady:
                learner.descent.widen(g, step)
            estimate = learner.estimate(found)
            count = self._whole_blocks(_PROBES) if arrived else step
            points = (
                probes(study, u, found.probability, count)
                if arrived
                else learner.enrich(found, count)
            )
            if replaying:
                seen += count
                yield Request()
                continue
            study.report(estimate, **phases.columns(), **learner.columns())
            if phases.ended and estimate.variation <= target:
                return Stop(True, "The last models agree, and the coefficient of variation holds.")
            if reason := learner.obstacle(found, estimate):
                return Stop(False, reason)
            points = points[study.is_new(points)][:count] if len(points) else points
            if (idle := 0 if len(points) else idle + 1) > _MOST_IDLE:
                return Stop(False, "Every point that could help has been called already.")
            seen = math.inf
            yield from self._request(points)

    def _start(self, study: Study) -> Generator[Request, None, Stop | None]:
        """Pay for the initial design; return why there is nothing to learn from it, if so."""
        size = self.getInitialDesignSize()
        yield from study.fill_design(size, lambda n: latin_hypercube(n, study.dimension, study.rng))
        u, g = study.data()
        if len(g) < 2:
            return Stop(False, "Fewer than two calls gave a value: check the model and its inputs.")
        if not np.ptp(g):
            count = self._whole_blocks(_PROBES)
            if len(g) < size + count:
                yield from self._request(probes(study, u, 1e-5, count))
            if not np.ptp(study.data()[1]):
                study.report(Estimate(float(g[0] <= 0), 0.0, min(size, len(g)) ** -2))
                return Stop(
                    False,
                    "The output is the same at every call, so nothing leads to the threshold. Use "
                    "an output that varies as failure comes nearer, or add a point on the other "
                    "side with setInitialDesign.",
                )
        return None

    def _whole_blocks(self, count: int) -> int:
        return self._block_size * math.ceil(count / self._block_size)

    def _request(self, points: Array) -> Generator[Request, None, None]:
        for start in range(0, max(len(points), 1), self._block_size):
            yield Request(points[start : start + self._block_size])
