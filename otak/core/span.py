"""Failure in any of several periods, in each of which some inputs are drawn anew."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, softmax

from otak._types import Array
from otak.core.belief import Margin
from otak.core.domain import Domain, Outcomes, Trial
from otak.sampling.clusters import ClusterMixture, Term
from otak.sampling.population import Population

_FULL_PERIODS = 4  # a longer span has fewer points, so that its sample takes about the same time
_LEAST_SHARE = 0.1  # of the points, which must still cover every mode of the lasting inputs
_CENTRE_STEP = 0.5  # standard deviations: centres are rounded to it, so that few are left
_ROUNDING = 1e-12  # of a variance


@dataclass(frozen=True)
class Span(Domain):
    """The periods have these `places` on the `age` axis, and draw the `renewed` axes anew.

    Its modes are those of failing in one period, taken at random. A point of its sample holds the
    lasting inputs, and is followed through all the periods. Its figures are the chance of a first
    failure in each period from `first` on, and then the sums of those.
    """

    age: int
    renewed: Array
    places: Array
    first: int

    def place(self, z: Array) -> tuple[Array, Array]:
        u, weights = self.given.place(z)
        u = u.copy()
        u[:, self.age] = self.places[0] + np.ptp(self.places) * ndtr(z[:, self.age])
        return u, weights

    def draw(
        self, mixture: ClusterMixture, size: int, rng: np.random.Generator
    ) -> tuple[Population, Trial]:
        lasting = ClusterMixture(None, mixture.dimension)
        lasting.terms = [_without(term, [self.age, *self.renewed]) for term in mixture.terms]
        share = np.clip(_FULL_PERIODS / len(self.places), _LEAST_SHARE, 1.0)
        drawn = lasting.draw(int(share * size), rng)
        centres = np.array([term.centre for term in lasting.terms])
        fits = drawn.u @ centres.T - np.sum(centres**2, axis=1) / 2
        odds = softmax(fits + np.log([term.share for term in mixture.terms]), axis=1)
        aims = np.array([term.centre[self.renewed] for term in mixture.terms])
        aims, kinds = np.unique(np.rint(aims / _CENTRE_STEP), axis=0, return_inverse=True)
        odds = odds @ np.eye(len(aims))[kinds.ravel()]
        return drawn, partial(self._through_periods, *self._loads(odds, _CENTRE_STEP * aims, rng))

    def _loads(self, odds: Array, aims: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For each period, two draws of the renewed inputs for each point, and their weights.

        One is from their law, which serves a structure that is about to fail. The other is around
        one of the `aims`, by the point's `odds`. Weighed together, neither counts more than once.
        """
        loads = rng.standard_normal((len(self.places), 2, len(odds), len(self.renewed)))
        weights, ends = np.empty(loads.shape[:-1]), np.cumsum(odds, axis=1)[:, :-1]
        for period, own in enumerate(loads):
            own[1] += aims[np.sum(ends < rng.random((len(odds), 1)), axis=1)]
            ratios = np.exp(own @ aims.T - np.sum(aims**2, axis=1) / 2)
            weights[period] = 1 / (1 + np.sum(ratios * odds, axis=2))
        return loads, weights

    def _through_periods(
        self, loads: Array, weights: Array, failure: Margin, u: Array, normals: Array
    ) -> Outcomes:
        """The periods' estimates are independent, so that their product has no bias."""
        standing, firsts, size = np.ones(normals.shape[:-1]), [], len(u)
        deciding, its_margins, its_weight = u.copy(), np.ones_like(standing), np.zeros(size)
        for place, own_loads, own_weights in zip(self.places, loads, weights, strict=True):
            points = np.vstack([u, u])
            points[:, self.age], points[:, self.renewed] = place, np.vstack(own_loads)
            margins = failure.margins(points, np.tile(normals, (1, 2, 1))).reshape(-1, 2, size)
            fails = margins <= 0
            chances = np.sum(fails * own_weights, axis=1)
            # The draw that is most in doubt decides; if none is, the one that fails most.
            doubts = np.var(fails, axis=0) + _ROUNDING * (fails | np.isnan(margins))[0]
            for draw, own in enumerate(doubts * own_weights * np.abs(standing).mean(axis=0)):
                rows = np.flatnonzero(own > its_weight)
                its_weight[rows], deciding[rows] = own[rows], points[draw * size + rows]
                its_margins[:, rows] = margins[:, draw, rows]
            firsts.append((standing * chances)[-max(len(standing) - 1, 1) :].mean(axis=0))
            standing = standing * (1 - chances)
        figures = np.transpose(firsts[self.first :])
        figures = np.hstack([figures, np.cumsum(figures, axis=1)])
        return Outcomes(1 - standing, deciding, its_margins, figures)


def _without(term: Term, axes: list[int]) -> Term:
    """A Gaussian with the same marginal law on the other axes, and none of its shape on these."""
    centre, narrowing = term.centre.copy(), term.axes * np.sqrt(np.maximum(1 - term.ratios**2, 0))
    centre[axes], narrowing[axes] = 0.0, 0.0
    ways, sizes, _ = np.linalg.svd(narrowing, full_matrices=False)
    return replace(term, centre=centre, axes=ways, ratios=np.sqrt(1 - sizes**2 + _ROUNDING))
