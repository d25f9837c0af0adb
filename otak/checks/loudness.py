"""Loudness: where the mean response is safe, the mode that can hide is a larger noise."""

import numpy as np

from otak._types import Array
from otak.checks.check import Check, Claim
from otak.inference.calibration import MODE_THAT_MATTERS
from otak.inference.request import Request
from otak.inference.system import SystemPosterior
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.noise import NORMAL, UNMEASURED

_PARTICLES = 2000  # they give the hidden probability to about a third of itself
_MOVES = 3  # each makes so many moves at a level
_STRETCH = 1.5  # added to the noise's spread: one draw in fourteen then lies 3.7 deviations out
_SAFE = 4.0  # sizes of the noise: failures nearer to the limit state are in the estimate's error
_GROWTH = 1.2  # of the calls, between two looks that only serve the interval
_CALLS = 12  # between two looks: after each call, the check would end on the first mild ones


class Loudness(Check):
    """Calls where failures would matter if the noise were as loud as the calls so far allow.

    Learning only calls where it sees failure, so the size of the noise is a guess elsewhere. These
    calls narrow that guess, until it is harmless or the estimate has taken in the new failures.
    """

    def __init__(self) -> None:
        self._room, self._calls, self._planned = 0.0, 0, Request()

    def propose(self, claim: Claim, count: int) -> Request:
        planned = self._planned or self._look(claim)
        self._planned = planned.only(slice(count, None))
        return planned.only(slice(count))

    def unexplained(self, claim: Claim) -> float:
        if len(claim.view.study.ledger.calls) > _GROWTH * self._calls:
            self._look(claim)
        return self._room

    def _look(self, claim: Claim) -> Request:
        """Measure the probability that a louder noise would add; calls there, if it matters."""
        system, view, self._room = claim.system, claim.view, 0.0
        if not system.noise_laws or claim.beta is None:
            return Request()
        self._calls = len(view.study.ledger.calls)
        rng = np.random.default_rng([*view.study.seed, 6, self._calls])
        hidden = _hidden(system, rng)
        self._room = float(hidden.weights.sum())
        if self._room <= (claim.bound or MODE_THAT_MATTERS * claim.estimate.probability):
            return Request()
        points = np.unique(hidden.resample(_CALLS, rng), axis=0)
        u, components = points[:, : view.dimension], system.deciding(points)
        return Request(u, components).only(view.are_new(u, components))


def _hidden(system: SystemPosterior, rng: np.random.Generator) -> Population:
    """Points with a safe mean, which only a louder noise would fail.

    Particles would all go where the mean is low. So their noise is stretched, which weights undo.
    """
    stretch = np.ones(system.dimension)
    stretch[system.inputs :] += _STRETCH / np.sqrt(len(system.surrogates))

    def margin(drawn: Array) -> Array:
        return system.margin(stretch * drawn, UNMEASURED)

    drawn, probability, _ = descend_particles(margin, system.dimension, rng, _PARTICLES, _MOVES)
    points = stretch * drawn
    ratios = stretch.prod() * np.exp(np.sum(drawn**2 - points**2, axis=1) / 2)
    edge = np.where(stretch > 1, _SAFE * np.sign(points), points)
    is_safe = (system.margin(points) > 0) & (system.margin(edge, NORMAL) > 0)
    sample = Population(points, probability * ratios / len(points), len(points))
    return sample[is_safe & (margin(drawn) <= 0)]
