"""What the methods on weighted populations share."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.algorithms.study import Request, Study
from otak.learning.batches import select_batch
from otak.learning.centres import CentreSearch
from otak.learning.functions import Criterion, robust_scale
from otak.results.estimate import Estimate, Stop
from otak.sampling.designs import directions, farthest
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.kriging import Kriging

_DOUBT = 3.0
_PROBE_RADII = (4.0, 6.0, 8.0)
_PRIOR_SPREAD = 10.0
_ANCHORS = 3

NOTHING_TO_LEARN = Stop(
    False,
    "The surrogate is still in doubt, but only at points where the model has been called. Try "
    "otak.AdaptiveReliability, or a looser target.",
)


def fitter(study: Study, kriging: Kriging) -> Callable[[], GaussianProcess]:
    """The Kriging of the calls so far, by nearly plain likelihood; fitted again after new calls."""
    kriging._prior_spread = _PRIOR_SPREAD
    fit = study.fitter(kriging)
    latest: dict[int, GaussianProcess] = {}

    def current() -> GaussianProcess:
        if (count := len(study.ledger.calls)) not in latest:
            latest.clear()
            latest[count] = fit(*study.data())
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
        self._study, self._probes, self._checks, self._anchors = study, 0, 0, 0

    def last_check(
        self, process: GaussianProcess, estimate: Estimate, search: CentreSearch | None = None
    ) -> Array:
        """One point to call before the run may converge, or none.

        A failure must have been seen, some calls must lie on the limit state, and no mode may
        have room to hide between the calls.
        """
        study = self._study
        if process.values.min() > 0 and estimate.failures is not None:
            u = estimate.failures.u
            mean, sd = process.predict(u)
            u = u[np.argsort(np.sum(u**2, axis=1) + 100 * (mean > -2 * sd))[:200]]
        elif len(u := self._anchor(process, estimate)):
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

    def _anchor(self, process: GaussianProcess, estimate: Estimate) -> Array:
        """A likely point of the limit state, while few calls are there.

        With discrete inputs a whole atom may lie on the threshold, which only calls can show.
        """
        study, close = self._study, 0.1 * np.std(process.values)
        anchored = study.snap is None and np.sum(np.abs(process.values) < close) >= _ANCHORS
        if anchored or self._anchors >= _ANCHORS or estimate.failures is None:
            return process.u[:0]
        near = estimate.failures.u[:: 1 + len(estimate.failures) // 2000]
        u = near + study.rng.standard_normal(near.shape)
        gaps = np.abs(process.mean(u))
        order = np.argsort(gaps + 0.05 * close * np.sum(u**2, axis=1))
        u = u[order[gaps[order] < close][:200]]
        u = u[study.is_new(u)][:1] if len(u) else u
        self._anchors += len(u)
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
