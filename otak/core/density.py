"""Where failure may lie, for a surrogate and a formula: the density of an importance sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.core.limit_state import FARTHEST
from otak.sampling.clusters import ClusterMixture, Term
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population

Margin = Callable[[Array], Array]

_PARTICLES = 400  # of a descent: they only place the density
_MOVES = 3  # of each particle at each level
_WIDTHS = (1.5, 2.2, 3.2, 4.5, 6.0)  # standard deviations of the clouds that start the chains
_CLOUD = 1500  # points, so that a mode with a hundredth of its failures still gets a few
_LEAST_FAILING = 0.15  # of a cloud: a narrower one would miss the farther modes
_CHAINS = 500  # independent ones, some for each of twenty modes
_COOLING = 16  # moves while the cloud shrinks to the law
_SETTLING = 8  # moves under the law itself
_STEPS = (0.15, 0.8)  # of a chain's move, for narrow modes and for wide ones
_REDRAWN = 0.15  # of the coordinates, which every other move draws anew: most do not matter
_STARTS = 200  # particles that design points are sought from
_PROJECTIONS = 3  # steps of Hasofer and Lind: the centre of a term need not be exact
_SLOPE_STEP = 0.05  # standard deviations: short enough to stay in one mode
_INSIDE = 0.25  # standard deviations past the limit state, where most failures lie
_SAME_POINT = 1.0  # standard deviations: one term covers both
_NARROW = 0.6  # a term's standard deviation across its limit state
_FLATTENING = 0.8  # a power of a term's probability: small modes get more than their share
_MOST_TERMS = 48  # each costs time at every point
_DESIGN_SHARE = 0.55  # of the density; the particles' share serves jumps, which have no slope
_COMMON = 0.2  # plain sampling does as well at such a probability


def particles(margin: Margin, dimension: int, rng: np.random.Generator) -> Array | None:
    """Points in every mode of failure; None if failure is common."""
    found, rough, _ = descend_particles(margin, dimension, rng, _PARTICLES, _MOVES)
    return None if rough > _COMMON else np.vstack([found, _cooled(margin, dimension, rng)])


def _cooled(margin: Margin, dimension: int, rng: np.random.Generator) -> Array:
    """Chains that start from the failures of a wide cloud, and stay in them as it shrinks.

    They only ask whether a point fails. A descent of the least of several margins would follow
    the one with the smallest units, and miss the others.
    """
    for width in _WIDTHS:
        u = np.clip(width * rng.standard_normal((_CLOUD, dimension)), -FARTHEST, FARTHEST)
        if len(u := u[margin(u) <= 0]) > _LEAST_FAILING * _CLOUD:
            break
    if not len(u):
        return u
    u = np.resize(u, (_CHAINS, dimension))
    for turn, spread in enumerate([*np.geomspace(width, 1.0, _COOLING), *np.ones(_SETTLING)]):
        steps = rng.uniform(*_STEPS, (_CHAINS, 1)) if turn % 2 else rng.random(u.shape) < _REDRAWN
        moved = np.sqrt(1.0 - steps**2) * u + steps * spread * rng.standard_normal(u.shape)
        moved = np.clip(moved, -FARTHEST, FARTHEST)
        fails = margin(moved) <= 0
        u[fails] = moved[fails]
    return u


@dataclass(frozen=True)
class Modes:
    """The `particles` that fail, and a term at each design point that they have led to."""

    particles: Array
    terms: list[Term]

    @classmethod
    def of(cls, particles: Array, margin: Margin, rng: np.random.Generator) -> "Modes":
        """In many inputs the particles' scatter hides how they cluster, but their slopes do not."""
        u = particles[rng.integers(len(particles), size=_STARTS)]
        for _ in range(_PROJECTIONS):
            moved = (u[:, None] + _SLOPE_STEP * np.eye(u.shape[1] + 1)[:, 1:]).reshape(
                -1, u.shape[1]
            )
            values = margin(moved).reshape(len(u), -1)
            with np.errstate(all="ignore"):
                slopes = (values[:, 1:] - values[:, :1]) / _SLOPE_STEP
                sizes = np.linalg.norm(slopes, axis=1)
                radii = (values[:, 0] - np.sum(slopes * u, axis=1)) / sizes + _INSIDE
                u = -(radii / sizes)[:, None] * slopes
            if not len(u := u[(radii > _INSIDE) & (radii < FARTHEST)]):
                return cls(particles, [])
        u, terms = u[margin(u) <= 0], list[Term]()
        for point in u[np.argsort(np.linalg.norm(u, axis=1))]:
            if all(np.linalg.norm(point - term.centre) > _SAME_POINT for term in terms):
                radius = np.linalg.norm(point)
                share = float(ndtr(_INSIDE - radius)) ** _FLATTENING
                terms.append(Term(share, point, point[:, None] / radius, np.array([_NARROW])))
        return cls(particles, terms[:_MOST_TERMS])


def mixture(
    modes: Modes | None, last: Population | None, dimension: int, rng: np.random.Generator
) -> ClusterMixture:
    """Fitted to the `modes`, if failure is rare, and to the failures of the `last` sample."""
    if modes is None:
        return ClusterMixture(None, dimension)
    u = modes.particles
    fitted = ClusterMixture(np.vstack([u, last.resample(len(u), rng)]) if last else u, dimension)
    fitted.add(modes.terms, _DESIGN_SHARE)
    return fitted
