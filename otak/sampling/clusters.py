"""An importance density fitted to particles: a Gaussian on each cluster, and defences."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import kmeans2

from otak._geometry import farthest
from otak._types import Array
from otak.sampling.population import Population

FEW_INPUTS = 12
"""Beyond, the noise of a sample hides how its points cluster."""

_WIDE_SHARE = 0.12  # the defensive term has this share of the mixture
_WIDE_EXCESS = 1.2  # it is wider by this factor on the excess of the particles' mean square
_POINTS_PER_INPUT = 12  # fewer particles would not place a cluster's centre
_MOST_CLUSTERS = 12  # a mixture has so many at most, however many particles there are
_FLATTENING = 0.7  # the power of a cluster's count: small modes get more than their share
_REPEATS = 4  # chains repeat themselves: about a quarter of the particles are independent
# With many inputs, a centre's coordinates shrink towards 0 by so many times their noise.
_SHRINKAGE = 1.5
_LEAST_KEPT = 0.3  # each keeps at least this share of itself
_NARROW = 0.4  # a cluster is only narrowed along a direction whose variance is under this
_WIDENING = 2.2  # that variance is then taken so many times
_SHAPED_SHARE = 0.6  # of a cluster, for its narrowed term; the rest has unit variance, for safety
_MEANS_STEPS = 4  # rough clusters will do
_BLOCK = 8192  # so many points are weighed at once, for the memory


def k_means(u: Array, count: int) -> Array:
    """Labels from a few steps of k-means, started far apart so that small modes get their own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # as points may repeat
        return kmeans2(u, u[farthest(u, u[:0], count)], _MEANS_STEPS, minit="matrix")[1]


def clusters(u: Array, count: int, kinds: Array | None = None) -> list[Array]:
    """About `count` groups of points, none of which mixes two `kinds`."""
    kinds = np.zeros(len(u)) if kinds is None else kinds
    groups = []
    for own in (u[kinds == kind] for kind in np.unique(kinds)):
        labels = k_means(own, max(round(count * len(own) / len(u)), 1))
        groups += [own[labels == label] for label in np.unique(labels)]
    return groups


@dataclass(frozen=True)
class Term:
    """A Gaussian of standard deviation `spread`, times `ratios` along the columns of `axes`."""

    share: float
    centre: Array
    axes: Array
    ratios: Array
    spread: float = 1.0


class ClusterMixture:
    """Each cluster has a term of its own shape and one of unit variance, which bounds the weights.

    A wide term around the origin reaches the modes that the particles missed.
    """

    def __init__(self, particles: Array | None, dimension: int, kinds: Array | None = None) -> None:
        self.dimension = dimension
        none = np.empty((dimension, 0)), np.empty(0)
        self.terms = [Term(1.0, np.zeros(dimension), *none)]
        if particles is None:
            return
        size = len(particles)
        excess = max(float(np.mean(particles**2)) - 1, 0.0)
        self.terms = [
            Term(_WIDE_SHARE, np.zeros(dimension), *none, np.sqrt(1 + _WIDE_EXCESS * excess))
        ]
        count = int(np.clip(size // (_POINTS_PER_INPUT * dimension), 2, _MOST_CLUSTERS))
        groups = clusters(particles, count, kinds)
        counts = np.array([len(points) for points in groups])
        shares = (1 - _WIDE_SHARE) * counts**_FLATTENING / np.sum(counts**_FLATTENING)
        for points, share in zip(groups, shares, strict=True):
            centre = points.mean(axis=0)
            noise = _REPEATS * dimension / len(points)
            if dimension > FEW_INPUTS:
                centre *= np.maximum(
                    1 - _SHRINKAGE * noise / dimension / np.maximum(centre**2, 1e-12), _LEAST_KEPT
                )
            shaped = none
            if noise < 0.5:
                values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
                narrow = values < _NARROW * (1 - np.sqrt(noise)) ** 2
                shaped = vectors[:, narrow], np.sqrt(_WIDENING * values[narrow] + 1e-8)
            if len(shaped[1]):
                self.terms.append(Term(_SHAPED_SHARE * share, centre, *shaped))
                share *= 1 - _SHAPED_SHARE
            self.terms.append(Term(share, centre, *none))

    def add(self, terms: list[Term], total: float) -> None:
        """Give the `total` share to these `terms`, in proportion to their own."""
        if terms:
            factor = total / sum(term.share for term in terms)
            self.terms = [replace(term, share=(1 - total) * term.share) for term in self.terms]
            self.terms += [replace(term, share=factor * term.share) for term in terms]

    def draw(self, size: int, rng: np.random.Generator) -> Population:
        """Independent points in random order."""
        u = rng.standard_normal((size, self.dimension))
        if len(self.terms) == 1:
            return Population.plain(u)
        edges = np.cumsum(rng.multinomial(size, [term.share for term in self.terms]))
        for term, block in zip(self.terms, np.split(u, edges[:-1]), strict=True):
            block += (block @ term.axes * (term.ratios - 1)) @ term.axes.T
            block *= term.spread
            block += term.centre
        u = u[rng.permutation(size)]
        ratios = [self._over_normal(u[i : i + _BLOCK]) for i in range(0, size, _BLOCK)]
        return Population(u, 1 / (size * np.concatenate(ratios)), size)

    def _over_normal(self, u: Array) -> Array:
        """The density of the mixture over the standard normal one."""
        columns, squares = np.ascontiguousarray(u.T), np.einsum("ij,ij->i", u, u)
        total = np.zeros(len(u))
        for term in self.terms:
            distance = squares - 2 * term.centre @ columns + term.centre @ term.centre
            if len(term.ratios):
                along = term.axes.T @ columns - (term.centre @ term.axes)[:, None]
                distance += (term.ratios**-2 - 1) @ along**2
            volume = np.log(term.ratios).sum() + u.shape[1] * np.log(term.spread)
            exponent = (squares - distance / term.spread**2) / 2 - volume
            total += term.share * np.exp(np.clip(exponent, -200, 200))
        return total
