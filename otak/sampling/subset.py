"""OpenTURNS's subset sampling on a cheap function, as a weighted population."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import openturns as ot

from otak._types import Array
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import Population, largest_population

# A block longer than the row of seeds would start chains from states that do not exist yet.
_BLOCKS = 10
_MOST_LEVELS = 20
_CHAIN_FACTOR = 5.0


@contextmanager
def quiet_openturns() -> Iterator[None]:
    """For inner searches whose failure is an ordinary outcome, which the caller reports."""
    flags = ot.Log.Flags()
    ot.Log.Show(ot.Log.NONE)
    try:
        yield
    finally:
        ot.Log.Show(flags)


def standard_event(function: ot.Function) -> ot.ThresholdEvent:
    """``function(u) <= 0`` for independent standard normal `u`."""
    inputs = ot.RandomVector(ot.Normal(function.getInputDimension()))
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0.0)


@dataclass(frozen=True)
class Subsets:
    """Each level's points that the next one leaves out, and all those of the last.

    Together they are a stratified sample of the standard normal law. `variation` is OpenTURNS's
    coefficient of variation for `probability`, that of ``margin <= 0``.
    """

    population: Population
    levels: Array
    probability: float
    variation: float

    @property
    def grain(self) -> float:
        """The weight of the lightest point."""
        return float(self.population.weights.min(initial=self.probability))


def sample_subsets(
    margin: Callable[[Array], Array], dimension: int, size: int, rng: np.random.Generator
) -> Subsets | None:
    """Run ``ot.SubsetSampling`` with `size` points a level; None if it cannot get down to 0."""
    seen = 0

    def rows(u: ot.Sample) -> Array:
        nonlocal seen
        seen += len(u)
        # Past the last level allowed, everything fails, which ends any descent.
        return margin(np.array(u))[:, None] if seen <= limit else np.full((len(u), 1), -1.0)

    limit, block = _MOST_LEVELS * size, size // _BLOCKS
    algorithm = ot.SubsetSampling(standard_event(ot.PythonFunction(dimension, 1, func_sample=rows)))
    algorithm.setProposalRange(2.0)
    algorithm.setConditionalProbability(1 / _BLOCKS)
    algorithm.setMaximumOuterSampling(_BLOCKS)
    algorithm.setBlockSize(block)
    algorithm.setKeepSample(True)
    state = ot.RandomGenerator.GetState()
    ot.RandomGenerator.SetSeed(int(rng.integers(2**31)))
    try:
        with quiet_openturns():
            algorithm.run()
    except RuntimeError:  # a level without any scatter: a plateau
        return None
    finally:
        ot.RandomGenerator.SetState(state)
    probabilities = [1.0, *algorithm.getProbabilityEstimatePerStep()]
    if seen > limit or probabilities[-1] < SMALLEST_PROBABILITY:
        return None
    floors = [*list(algorithm.getThresholdPerStep())[:-1], -np.inf]
    strata = [
        np.array(algorithm.getInputSample(level))[
            np.array(algorithm.getOutputSample(level))[:, 0] > floor
        ]
        for level, floor in enumerate(floors)
    ]
    levels = np.repeat(np.arange(len(strata)), [len(u) for u in strata])
    weights = np.array(probabilities)[levels] / (block * _BLOCKS)
    return Subsets(
        Population(np.vstack(strata), weights, len(strata) * block * _BLOCKS),
        levels,
        probabilities[-1],
        algorithm.getResult().getCoefficientOfVariation(),
    )


class Replicates:
    """Independent subset runs as one population, without the points that cannot matter."""

    def __init__(self) -> None:
        self._runs: list[Subsets] = []
        self.population = Population(np.empty((0, 0)), np.empty(0), 0)
        self.levels = np.empty(0, dtype=int)

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def depth(self) -> int:
        """The number of levels of the latest run."""
        return int(self._runs[-1].levels.max(initial=0)) + 1

    @property
    def is_full(self) -> bool:
        return len(self.population) > largest_population(self.population.u.shape[1]) // 4

    def add(self, run: Subsets, keep: Array) -> None:
        self._runs.append(replace(run, population=run.population[keep], levels=run.levels[keep]))
        parts = [run.population for run in self._runs]
        self.levels = np.concatenate([run.levels for run in self._runs])
        self.population = Population(
            np.vstack([part.u for part in parts]),
            np.concatenate([part.weights for part in parts]) / len(parts),
            sum(part.size for part in parts),
        )

    def variance(self, failed: Array) -> float:
        """Of the probability of `failed`: the scatter of the runs, or their own claim if larger."""
        edges = np.cumsum([len(run.levels) for run in self._runs])[:-1]
        estimates, claims = [], []
        for run, part in zip(self._runs, np.split(failed, edges), strict=True):
            probability = float(run.population.weights @ part)
            # Only a share of the last level fails, which is one more count along the chains.
            share = np.clip(probability / run.probability, 1 / max(len(part), 1), 1.0)
            counting = _CHAIN_FACTOR * (1 - share) / max(part.sum(), 1)
            estimates.append(probability)
            claims.append(probability**2 * (run.variation**2 + counting) + run.grain**2)
        scatter = np.var(estimates, ddof=1) if len(estimates) > 2 else 0.0
        return float(max(scatter, np.mean(claims)) / len(estimates))
