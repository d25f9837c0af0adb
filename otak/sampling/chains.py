"""Subset simulation (Au and Beck, 2001) within a number of calls, asked for a step at a time."""

import math
from collections.abc import Generator

import numpy as np

from otak._types import Array
from otak.sampling.particles import SMALLEST_PROBABILITY
from otak.sampling.population import Population

_LENGTH = 10  # of a chain: a level keeps a tenth of its points
_CORRELATION = 3.0  # the usual factor on a level's variance, as its chains repeat themselves
_FIRST_STEP = 0.6  # this is the first step of the moves of Papaioannou and others (2015)
_ACCEPTED = 0.44  # they adapt it so that this share of the moves is accepted
_LEAST_CHAINS = 5


def _levels(probability: float) -> float:
    return max(-math.log(probability, _LENGTH), 1.0)


def subset_variation(probability: float) -> float:
    """The coefficient of variation, times the root of the number of calls."""
    return _levels(probability) * math.sqrt(_CORRELATION * (_LENGTH - 1))


def subset_levels(
    dimension: int, calls: int, guess: float, rng: np.random.Generator
) -> Generator[Array, Array, tuple[Population, float, float]]:
    """Yield points and take their margins. The levels are sized for a probability of `guess`.

    Returns the failures, the variance, and the probability of a level that the calls could not
    get under. The variance is read off the points' first ancestors (Chan and Lai, 2013), and so
    counts that the levels depend on each other.
    """
    chains = max(int(calls / (_LENGTH + (_LENGTH - 1) * math.ceil(_levels(guess)))), _LEAST_CHAINS)
    size = chains * _LENGTH
    u = rng.standard_normal((size, dimension))
    margins, roots, mass, step = (yield u), np.arange(size), 1.0, _FIRST_STEP
    calls -= size
    while (level := np.sort(margins)[chains - 1]) > 0 and mass > SMALLEST_PROBABILITY:
        inside = np.flatnonzero(margins <= level)
        if calls < size - chains or len(inside) == size:
            break
        mass, calls = mass * len(inside) / size, calls - size + chains
        rows = rng.permutation(inside)[:chains]
        states, roots = [(u[rows], margins[rows])], np.tile(roots[rows], _LENGTH)
        while len(states) < _LENGTH:
            u, margins = states[-1]
            moved = math.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
            found = yield moved
            accepted = found <= level
            states.append(
                (np.where(accepted[:, None], moved, u), np.where(accepted, found, margins))
            )
            step = min(step * math.exp(accepted.mean() - _ACCEPTED), 1.0)
        u, margins = (np.concatenate(parts) for parts in zip(*states, strict=True))
    failed = margins <= 0
    families = np.bincount(roots[failed]) * mass / size
    variance = max(float(families @ families - families.sum() ** 2 / size), (mass / size) ** 2)
    failures = Population(u[failed], np.full(failed.sum(), mass / size), size)
    return failures, variance, 0.0 if failed.any() else mass / _LENGTH
