"""What the methods on weighted populations share."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.algorithms.study import Request, Study
from otak.learning.audit import border, near_border
from otak.learning.batches import select_batch
from otak.learning.belief import foresight, understatement
from otak.learning.centres import CentreSearch
from otak.learning.challenge import challenges, mode_index, reach, suspects
from otak.learning.functions import Criterion, robust_scale
from otak.results.estimate import Estimate, Stop
from otak.sampling.designs import directions, farthest
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.kriging import Kriging

_DOUBT = 3.0
_SHOCK = 3.0  # standard deviations; a new mode gives one, and is known worse than it seems
_PROBE_RADII = (4.0, 6.0, 8.0)
_PRIOR_SPREAD = 10.0
_MOST_AUDITS = 12
_MOST_CHALLENGES, _WORTH_A_CALL = 8, 0.1

NOTHING_TO_LEARN = Stop(
    False,
    "The surrogate is still in doubt, but only at points where the model has been called. Try "
    "otak.AdaptiveReliability, or a looser target.",
)


def fitter(study: Study, kriging: Kriging) -> Callable[[], GaussianProcess]:
    """The Kriging of the calls so far, widened if its latest errors call for it."""
    kriging._prior_spread = _PRIOR_SPREAD
    fit = study.fitter(kriging)
    latest: dict[int, GaussianProcess] = {}
    shocks: list[float] = []

    def current() -> GaussianProcess:
        if (count := len(study.ledger.calls)) not in latest:
            u, g = study.data()
            for last in latest.values():
                mean, sd = last.predict(u[len(last.u) :])
                errors = np.abs(g[len(last.u) :] - mean) / (sd + 1e-3 * np.std(g) + 1e-100)
                # While calls are few for the inputs, every one of them surprises.
                settled = len(u) > min(4 * study.dimension - 2, 2 * study.dimension + 10)
                shocks.extend(np.where(settled & (errors > _SHOCK), errors, 1.0))
            latest.clear()
            latest[count] = process = fit(u, g)
            process.variance *= max(understatement(process), foresight(shocks, len(u)), 1.0) ** 2
        return latest[count]

    return current


def new_points(
    study: Study,
    process: GaussianProcess,
    u: Array,
    sd: Array,
    score: Callable[[Array, Array], Array],
    count: int,
) -> Array:
    """The best batch out of the rows of `u` that the model has not been called at."""
    barred, snap = np.zeros(len(u)), study.problem.space.snap
    for _ in range(50):
        rows = select_batch(process, u, sd, lambda among, s: score(among, s) + barred[among], count)
        if not len(rows):
            break
        if (fresh := study.is_new(u[rows])).any():
            return u[rows[fresh]]
        barred[(snap(u)[:, None] == snap(u[rows])).all(axis=2).any(axis=1)] = -np.inf
    return u[:0]


def best_points(
    study: Study,
    process: GaussianProcess,
    u: Array,
    prediction: tuple[Array, Array],
    function: Callable[..., Any],
    count: int,
) -> Array:
    """`new_points` by a learning function, given the mean and standard deviation at `u`."""
    mean, sd = prediction
    # The first calls only: later ones crowd at 0.
    rule = Criterion(function, robust_scale(process.values[:12]))
    return new_points(study, process, u, sd, lambda rows, s: rule.score(mean[rows], s), count)


def widened(estimate: Estimate, population: Population, mean: Array, sd: Array) -> Estimate:
    """For a run that a limit may stop here: a Kriging that is learning understates its error."""
    doubtful = population.weights * (np.abs(mean) < _DOUBT * sd)
    return replace(
        estimate, below=float(doubtful @ (mean <= 0)), above=float(doubtful @ (mean > 0))
    )


class Lookout:
    """The calls that guard against a surrogate that is sure of itself too soon."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._probes = self._checks = self._challenges = self._audits = self._passed = 0
        self._audited = 0.0
        self._watched: tuple[Array, float, float] | None = None

    def last_check(
        self, process: GaussianProcess, estimate: Estimate, search: CentreSearch | None = None
    ) -> Array:
        """One point to call before the run may converge, or none.

        A failure must have been seen, calls on the limit state must have been foreseen, and no
        mode may have room to hide between the calls.
        """
        study = self._study
        if process.values.min() > 0 and estimate.failures is not None:
            u = estimate.failures.u
            mean, sd = process.predict(u)
            u = u[np.argsort(np.sum(u**2, axis=1) + 100 * (mean > -2 * sd))[:200]]
        elif len(u := self.audit(process, estimate)) or len(
            u := self._challenge(process, estimate.probability)
        ):
            return u
        elif self._checks < 20 + 5 * study.dimension:
            search = search or CentreSearch(process, process.u, study.rng)
            u = search.blind_spot(
                np.vstack([process.u, study.observations().bad]), estimate.probability
            )
            self._checks += len(u)
        else:
            u = process.u[:0]
        return u[study.is_new(u)][:1] if len(u) else u

    def _challenge(self, process: GaussianProcess, probability: float) -> Array:
        """A point of the tails, if one call there rules out a good part of the hidden modes."""
        study, none = self._study, process.u[:0]
        if self._challenges >= _MOST_CHALLENGES or not 0 < probability < 0.5:
            return none
        beta = mode_index(probability)
        normals, odds = suspects(study.dimension, none, np.random.default_rng(study.seed))
        odds = odds * (process.mean((beta + 0.4) * normals) > 0)
        odds *= reach(normals, process.u[process.values > 0]) < beta
        if odds.sum() < _WORTH_A_CALL:
            return none

        def usable(u: Array) -> Array:
            return (process.mean(u) > 0) & ~study.avoided(u)

        u = challenges(normals, odds, beta, usable, 1, study.rng)
        u = u[study.is_new(u) & ((u @ normals.T > beta) @ odds >= _WORTH_A_CALL)]
        self._challenges += len(u)
        return u

    def audit(self, process: GaussianProcess, estimate: Estimate) -> Array:
        """A likely point of the limit state, far from the calls, until those are foreseen.

        A few calls can line up by chance, and with discrete inputs a whole atom may lie on the
        threshold: such a Kriging has to foresee more. These calls teach it too, so a method may
        ask for them in place of its last few.
        """
        study, failures = self._study, estimate.failures
        if self._watched is not None:
            point, expected, allowed = self._watched
            foreseen = abs(process.mean(point)[0] - expected) <= allowed
            self._passed, self._watched = self._passed + 1 if foreseen else 0, None
            self._audited = estimate.probability
        if abs(estimate.probability - self._audited) > 0.1 * self._audited:
            self._passed = 0  # that was another answer
        size = len(process.u)
        needed = 3 if study.snap is not None else 1 + (not 20 <= size <= 30 + 3 * study.dimension)
        if self._passed >= needed or self._audits >= _MOST_AUDITS or not failures:
            return process.u[:0]
        u = border(failures, process.mean, study.rng)
        u = u[study.is_new(u)]
        if len(u := u[farthest(u, process.u[near_border(process.u, failures, process.mean)], 1)]):
            # A hundredth of the failures' depth moves the probability by about 1 %.
            depth = np.abs(process.mean(failures.u[:500])).mean()
            mean, sd = process.predict(u)
            self._watched = u, mean[0], max(2.5 * sd[0], 0.01 * depth)
            self._audits += 1
        return u

    def probe(self, process: GaussianProcess, count: int) -> Generator[Request, None, Stop | None]:
        """When the surrogate sees no failure anywhere: call far out, or at last give up."""
        study, rounds = self._study, 2 + min(self._study.dimension, 6)
        # A flat surrogate vouches for little: this 0 is given the error of a crude count.
        study.report(Estimate(0.0, 0.0, 1e-8, None, [process]))
        if self._probes >= rounds * len(_PROBE_RADII):
            return Stop(
                False,
                f"No failure was found in {len(process.u)} calls, out to {_PROBE_RADII[-1]:g} "
                "standard deviations: on this surrogate the probability is below "
                f"{study.estimate.interval()[1]:.2g}, and may be 0. Check the threshold, or give a "
                "failing point to setInitialDesign.",
            )
        u = _PROBE_RADII[self._probes // rounds] * directions(500, study.dimension, study.rng)
        u = u[farthest(u, process.u, count)]
        self._probes += count
        yield Request(u[study.is_new(u)])
        return None
