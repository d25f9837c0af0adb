"""Holding a map against its law, before any call is paid for."""

import contextlib
import random
import time
from collections.abc import Iterator

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.blocks import Block
from otak.problem.conditionals import Differences, Quantiles
from otak.problem.marginals import LEAST_REACH, SLACK, family

_SIZE = 500  # a trial has so many points
_FEWEST = 100  # that of a slow map only has so many
_CORNERS = 30  # a CDF is read at so many of them
_CHANCE = 3.0  # over the root of a sample's size: a gap between CDFs that chance gives once in 1e7
_STEP = 1e-3
_RADII = np.append([2.0, 3.5], np.arange(4.5, 7.6, 0.5))
# A map is read for every call, so it may take so many seconds of processor time for a point.
_SLOWEST = 2e-2
_SLOWEST_READ = 4e-4  # one with atoms or humps is read for every point that a surrogate predicts


def hold(block: Block, law: ot.Distribution) -> None:
    """Raise a ValueError that says where `block` is not `law`; else set its reach."""
    u = np.random.default_rng(0).standard_normal((_SIZE, block.dimension))
    slowest = _SLOWEST_READ if block.has_atoms or block.rough.any() else _SLOWEST
    x, start = block.to_physical(u[:1]), time.thread_time()  # the first point may fill caches
    for size in (5, 25, _FEWEST):
        x = np.vstack([x, block.to_physical(u[len(x) : size])])
        if (spent := time.thread_time() - start) > slowest * _FEWEST:
            raise ValueError("its map is too slow")
    if spent * _SIZE / _FEWEST < _SLOWEST * _FEWEST:
        x = np.vstack([x, block.to_physical(u[_FEWEST:])])
    if np.median(_lost(block, u[:_CORNERS], x[:_CORNERS])) > SLACK:
        raise ValueError("its conditional quantiles and CDFs disagree")
    if isinstance(block, Differences) or family(law) == "PythonDistribution":
        _hold_against_cdf(x, law)
    else:
        hold_against_sample(x, law)
    block.reach = _reach(block)
    if block.reach < LEAST_REACH:
        raise ValueError(f"its map fails beyond {block.reach:g} standard deviations")
    if law.isContinuous() and family(law) != "PythonDistribution":
        density = np.ravel(law.computePDF(ot.Sample(x)))
        if not np.all(density > 0):
            raise ValueError("its map leaves its support")
        if isinstance(block, Quantiles):  # the other maps are made from the law's own probabilities
            _hold_against_density(block, u[:_CORNERS], density[:_CORNERS])


def _hold_against_density(block: Block, u: Array, density: Array) -> None:
    """Far sharper than a sample. The map is triangular: its Jacobian is its diagonal's product."""
    mapped = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    for i, step in enumerate(_STEP * np.eye(block.dimension)):
        mapped[:, i] *= (
            2 * _STEP / (block.to_physical(u + step) - block.to_physical(u - step))[:, i]
        )
    # A few steps may straddle an edge of the density.
    if not np.quantile(np.abs(mapped.prod(axis=1) / density - 1), 0.8) < SLACK:
        raise ValueError("its conditional quantiles do not give its density")


def _lost(block: Block, u: Array, x: Array) -> Array:
    """How far the way back ends from each standard point."""
    return np.nan_to_num(np.abs(block.to_standard(x) - block.canonical(u)), nan=np.inf).max(axis=1)


def _reach(block: Block) -> float:
    axes = np.vstack([np.eye(block.dimension)[:8], np.full(block.dimension, block.dimension**-0.5)])
    axes = np.vstack([axes, -axes])
    u = np.vstack([radius * axes for radius in _RADII])
    wrong = (_lost(block, u, block.to_physical(u)) > SLACK).reshape(len(_RADII), -1).any(axis=1)
    return float(_RADII[wrong].min(initial=8.0) - 0.5)


def _hold_against_cdf(x: Array, law: ot.Distribution) -> None:
    """For a law that may have no sampler, or that OpenTURNS would take minutes to sample."""
    corners = np.maximum(x[:_CORNERS], x[_CORNERS : 2 * _CORNERS])
    seen = np.mean((x[:, None] <= corners).all(axis=2), axis=0)
    if (
        not np.abs(seen - np.ravel(law.computeCDF(ot.Sample(corners)))).max()
        < _CHANCE / len(x) ** 0.5
    ):
        raise ValueError("its map does not give its CDF")


def hold_against_sample(x: Array, law: ot.Distribution) -> None:
    """Kolmogorov and Smirnov's test on each input, and on sums and differences of neighbours."""
    with _own_generators():
        both = np.vstack([x, np.array(law.getSample(len(x)))])
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in both.T])
    views = np.hstack([ranks, ranks[:, 1:] + ranks[:, :-1], ranks[:, 1:] - ranks[:, :-1]])
    for view in views.T:
        own, true = (np.searchsorted(np.sort(half), view) for half in np.split(view, 2))
        if np.abs(own - true).max() > _CHANCE * (2 * len(x)) ** 0.5:
            raise ValueError("its samples do not follow its CDF")


@contextlib.contextmanager
def _own_generators() -> Iterator[None]:
    """The verdict must not depend on the user's seeds, nor move them."""
    states = ot.RandomGenerator.GetState(), np.random.get_state(), random.getstate()
    for seed in (ot.RandomGenerator.SetSeed, np.random.seed, random.seed):
        seed(0)
    try:
        yield
    finally:
        ot.RandomGenerator.SetState(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])
