"""What failed calls do to an answer, whatever the method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.checks.check import Claim
from otak.inference.estimate import Estimate
from otak.inference.request import Request, Steps
from otak.inference.system import SystemPosterior
from otak.learning.errors import draw
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population

_MOST_BORDER_CALLS = 200  # a border that is still open by then widens the interval instead
_MOST_ROUNDS = 8  # of the method, each of which may meet another such region
_CRASHES_IN_A_ROW = 3  # a region that is mostly false seldom passes so many
_STEP_POINTS = 10_000  # they give the region's probability well enough to choose a call
_PROBE_REACH = 0.15  # the calls that test a crash lie this far from it
_CLOSE_PROBE_REACH = 0.02  # they lie closer if a crash counts as failure
_SPARE_CRASHES = 4  # over the dimension: fewer do not outline a region
_LEAST_ERROR = 0.4  # the border of a crash region is always allowed this much of the target's error
_BORDER_SHARE = 0.6  # it takes this share of the variance that is left
_SMALL = 0.3  # of the error that the target allows: a region with less probability needs no call


class _Survey:
    """An importance sample of the region where calls fail."""

    def __init__(self, claim: Claim, size: int) -> None:
        view, study = claim.view, claim.view.study
        rng = np.random.default_rng([*study.seed, 3, len(study.ledger.calls)])
        self.crash_regions = view.crash_regions()

        def scores(u: Array) -> Array:
            return np.array(
                [region.score(view.inputs.lift(u)) for region in self.crash_regions.values()]
            )

        particles, rough, _ = descend_particles(
            lambda x: scores(x[:, 1:]).min(axis=0) + np.clip(x[:, 0], -3, 3),
            view.dimension + 1,
            rng,
        )
        density = ClusterMixture(particles[:, 1:] if rough < 0.2 else None, view.dimension)
        self.population = population = density.draw(size, rng)
        each = scores(population.u)
        self.z, self.components = (
            each.min(axis=0),
            np.array(list(self.crash_regions))[each.argmin(axis=0)],
        )
        whole = SystemPosterior(view.problem, claim.estimate.surrogates, by_parts=False)
        self.safe = whole.margin(population.u) > 0
        self.uncertain = (
            population.weights * self.safe * ndtr(-np.abs(self.z)) * (np.abs(self.z) < 3)
        )
        self.added, self.variance = population.mass(self.safe & (self.z <= 0))
        self.rng = rng

    def hidden(self) -> tuple[float, float]:
        """The mass of the region that is predicted to fail, and the mass predicted not to."""
        mass = self.population.weights * np.where(self.z <= 0, 1.0, ndtr(-self.z) * (self.z < 3))
        return float(mass @ ~self.safe), float(mass @ self.safe)


def _applies(claim: Claim) -> bool:
    """A family has no one probability: each of its events accounts for its part of the region."""
    details = claim.estimate.details  # given evidence, the question weighs the region itself
    is_learnt = claim.estimate.surrogates and not {"verified", "facts"} & set(details)
    return bool(is_learnt and not claim.view.problem.is_family and claim.view.crash_regions())


def _crashes(claim: Claim) -> int:
    return sum(len(region.bad) for region in claim.view.crash_regions().values())


class _ClaimedCrashes:
    """Where a region counts as failed, calls that are drawn from it by probability must crash."""

    def __init__(self) -> None:
        self._passed, self._asked = 0, list[tuple[int, Array]]()

    def request(self, claim: Claim) -> Request:
        view, study = claim.view, claim.view.study
        for component, point in self._asked:
            self._passed = self._passed + 1 if np.isnan(view.margin_at(component, point)) else 0
        self._asked = []
        if not study.failed_calls_fail or self._passed >= _CRASHES_IN_A_ROW:
            return Request()
        survey = _Survey(claim, _STEP_POINTS)
        if survey.added < _SMALL * study.settings.target * claim.estimate.probability:
            return Request()
        weights = survey.population.weights * survey.safe * (survey.z <= 0)
        rows = draw(weights, min(study.batch_size, _CRASHES_IN_A_ROW - self._passed), survey.rng)
        pairs = zip(survey.components[rows].tolist(), survey.population.u[rows], strict=True)
        self._asked = [(c, u) for c, u in pairs if view.is_new(u[None], c, anywhere=True)[0]]
        return sum((Request(u[None], c) for c, u in self._asked), Request())


def with_failed_calls(learn: Callable[[], Steps], last: Callable[[], Claim]) -> Steps:
    """Run a method, then find out how far the regions where calls fail reach, if that matters.

    `last` gives the estimate that the method has reported last.
    """
    draws = _ClaimedCrashes()
    for _ in range(_MOST_ROUNDS):
        stop = yield from learn()
        before, cleared, spent = _crashes(last()), False, 0
        while _applies(claim := last()) and spent < _MOST_BORDER_CALLS:
            request = _next_calls(claim) or draws.request(claim)
            if not len(request.u):
                break
            spent += len(request.u)
            yield replace(claim.view.lift(request), wait=True)
            now = _crashes(claim)
            cleared, before = cleared or now < before, now
        # The method has stayed away from places that turned out to be open.
        if not cleared:
            break
    return stop


def _next_calls(claim: Claim) -> Request:
    view, study = claim.view, claim.view.study
    count, target = study.batch_size, study.settings.target
    survey, estimate = _Survey(claim, _STEP_POINTS), claim.estimate
    counted = study.failed_calls_fail
    total = estimate.probability + counted * survey.added
    at_most = survey.added + survey.uncertain.sum() if counted else sum(survey.hidden())
    if at_most < _SMALL * target * total:
        return Request()
    for component, region in survey.crash_regions.items():
        # A small region must not pass for an accident if it counts as failure.
        u = view.near(region.probes(_CLOSE_PROBE_REACH if counted else _PROBE_REACH))
        u = u[view.is_new(u, component, anywhere=True)][:count]
        if len(u):
            return Request(u, component)
    allowed = max((target * total) ** 2 - estimate.variance, (_LEAST_ERROR * target * total) ** 2)
    tested = _crashes(claim) > view.dimension + _SPARE_CRASHES
    if not counted or (tested and survey.uncertain.sum() ** 2 <= _BORDER_SHARE * allowed):
        return Request()
    rows = draw(survey.uncertain * np.exp(-(survey.z**2)), 10 * count, survey.rng)
    u, components = survey.population.u[rows], survey.components[rows]
    new = [view.is_new(p[None], c, anywhere=True)[0] for p, c in zip(u, components, strict=True)]
    return Request(u[new][:count], components[new][:count])


def crashes_accounted(claim: Claim, converged: bool, ended: bool) -> tuple[Estimate, bool, str]:
    """The estimate with the region where calls fail; whether it still holds, and why."""
    if not _applies(claim):
        return claim.estimate, converged, ""
    survey = _Survey(claim, 100_000 if claim.view.dimension < 30 else 30_000)
    if claim.view.study.failed_calls_fail:
        return _counted(claim, survey, converged, ended)
    return _skipped(claim, survey, converged)


def _skipped(claim: Claim, survey: _Survey, converged: bool) -> tuple[Estimate, bool, str]:
    below, above = survey.hidden()
    estimate, small = claim.estimate.widened(below, above, claim.view.study.settings.target)
    words = f" A probability of {below + above:.2g} may hide there, and widens the interval."
    if not small:
        words += (
            " Mend the model there. For a probability or a whole curve, setFailedCallPolicy("
            '"failure") counts that region as failed.'
        )
    return estimate, converged and small, words


def _counted(
    claim: Claim, survey: _Survey, converged: bool, ended: bool
) -> tuple[Estimate, bool, str]:
    estimate, target = claim.estimate, claim.view.study.settings.target
    region = survey.population.thinned(survey.safe & (survey.z <= 0), 20_000)
    if (own := estimate.failures) is not None:
        weights = np.append(own.weights, region.weights)
        region = Population(np.vstack([own.u, region.u]), weights, own.size)
    uncertain = float(survey.uncertain.sum())
    total = replace(
        estimate,
        probability=min(estimate.probability + survey.added, 1.0),
        sampling_variance=estimate.sampling_variance + survey.variance,
        surrogate_variance=estimate.surrogate_variance
        + (uncertain if ended else 2 * uncertain) ** 2,
        failures=region,
    )
    words = f" Their region counts as failed, and adds {survey.added:.3g}."
    # A method that finds no failure of its own has still bounded it.
    settled = converged or (ended and estimate.interval()[1] <= 2 * target * survey.added)
    known = math.hypot(uncertain, math.sqrt(survey.variance)) <= target * total.probability
    if not known:
        words += " Its border is not known well enough: mend the model there, or loosen the target."
    return total, settled and known, words
