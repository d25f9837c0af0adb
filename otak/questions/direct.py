"""For a model that cannot be learnt: sampling on true calls, which a surrogate only guides."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.problem.features import feature_maps
from otak.results.outputs import tally
from otak.sampling.chains import subset_levels, subset_variation
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.surrogates.gp.form_selection import FormSelection
from otak.surrogates.gp.forms import WarpedProcess
from otak.surrogates.schedule import is_due

_LEAST_CALLS = 250  # by then, hard but learnable models have turned
_CALLS_PER_INPUT = 8  # the same, in many inputs
_HOPELESS = 0.5  # the error there; falling as the calls squared, it is 3 % at four times as many
_JUDGED = 0.4  # of the calls, whose least error is judged: each piece that is found raises it anew
_ROUND = 0.15  # of the calls so far: the guide learns between two rounds
_ROUNDS = (60, 250)  # the fewest and the most calls of a round
_TUNED_ON = 350  # calls: with more, a search among the forms would take minutes
_FITTED_ON = 1500  # calls: with more, so would a fit
_LATEST = 200  # calls whose leave-one-out errors give the guide's
_CAUTION = 1.2  # on that error: a guide that is too sure leaves rare, heavy weights
_POOL = 20_000  # points that calls are drawn from: the pool's own error is then negligible
_POOL_PER_CALL = 200  # the same, for a large round
_DEFENSIVE = 0.05  # the share of the calls that ignores the guide, which bounds their weights
_ENOUGH_FAILURES = 3  # with fewer, the surrogate's own estimate still says more
_TRIAL_ROUNDS = 2  # before a guide is judged against subset simulation
_LEAST_SUBSET = 300  # calls
_MET = Stop(True, "The target coefficient of variation is met by sampling the model directly.")


class Progress:
    """Watches the error of the surrogate of one limit state."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._errors: list[tuple[int, float]] = []

    def is_too_slow(self, estimate: Estimate) -> bool:
        """Whether the last estimates' error falls too slowly ever to meet the target."""
        study, calls = self._study, len(self._study.data())
        first = max(_LEAST_CALLS, _CALLS_PER_INPUT * study.dimension)
        self._errors.append((calls, estimate.surrogate_variation))
        if calls < first or study.problem.is_system:
            return False
        error = min(e for size, e in self._errors if size >= (1 - _JUDGED) * calls)
        return bool(error > max(_HOPELESS * (first / calls) ** 2, 2 * study.settings.target))


def sample_directly(study: Study) -> Steps:
    """Rounds of importance sampling; or subset simulation, if the guide promises less than that."""
    read = study.problem.components[0]
    study.notes = {
        "unlearnable": f"The model could not be learnt from {len(study.data())} calls, so the "
        "later ones sample it directly, and the error falls only as their square root. "
        + (
            "Outputs that vary more gently with the inputs, such as the peak of each cycle, or "
            "fewer inputs, would help."
            if read.envelope
            else "If its output is the worst of many, give them all to otak.WorstCaseEvent."
        )
    }
    ot.Log.Warn(f"otak: {study.notes['unlearnable']}")
    guide, rounds = _Guide(study), list[_Round]()
    while True:
        guide.fit()
        yield Request()
        size = int(np.clip(_ROUND * len(study.data()), *_ROUNDS))
        plan = guide.plan(study.batch_size * math.ceil(size / study.batch_size))
        left = study.calls_left()
        if len(rounds) >= _TRIAL_ROUNDS and left >= sum(len(part.sample) for part in rounds):
            probability = (kept := _kept_promise(rounds[-_TRIAL_ROUNDS:])) * plan.probability
            if plan.variation > math.sqrt(kept) * subset_variation(probability):
                return (yield from _subset(study, guide, probability))
        margins = yield from guide.call(plan.sample.u)
        rounds.append(replace(plan, margins=margins))
        estimate = _joined(rounds, guide)
        if len(estimate.failures or ()) >= _ENOUGH_FAILURES:
            study.report(estimate)
            if estimate.variation <= study.settings.target:
                return _MET


@dataclass(frozen=True)
class _Round:
    """Each point's weight is that of a sample of one. `pooled` are those of the pool it is from.

    `probability`, the `variation` of one call and each point's `chances` to fail are what the
    guide expects. `margins` are NaN where the budget has cut the round short.
    """

    sample: Population
    pooled: Array
    probability: float
    variation: float
    chances: Array
    margins: Array


def _kept_promise(rounds: list[_Round]) -> float:
    """The share of the failures foreseen that have come: a guide can flatter itself."""
    seen = sum(np.sum(part.margins <= 0) for part in rounds)
    foreseen = sum(part.chances @ ~np.isnan(part.margins) for part in rounds)
    return min((seen + 1) / (foreseen + 1), 1.0)


class _Guide:
    """One smooth process of the margin, and the size of its errors near failure."""

    process: WarpedProcess

    def __init__(self, study: Study) -> None:
        self.study, self._tuned_at, self._error = study, 0, 0.0
        self._forms = FormSelection(
            study.dimension, feature_maps(study.problem.space), study.rng, quick=True
        )

    def fit(self) -> None:
        u, g = self.study.data().u, self.study.data().g
        if is_due(len(g), self._tuned_at):
            rows = np.sort(self.study.rng.permutation(len(g))[:_TUNED_ON])
            self._forms, self._tuned_at = self._forms.forked(), len(g)
            self._forms(u[rows], g[rows], False, math.inf)
        self.process = self._forms.unchanged(u[-_FITTED_ON:], g[-_FITTED_ON:], math.inf)
        errors = (self.process.leave_one_out()[0] - self.process.values)[-_LATEST:]
        self._error = float(np.sqrt(np.mean(errors**2))) + np.finfo(float).tiny

    def plan(self, size: int) -> _Round:
        """Points in proportion to the root of their chance to fail, which is the best for a sum
        of yes and no; a few ignore the guide, so that every point can be drawn."""
        study, error = self.study, _CAUTION * self._error
        particles, _, _ = descend_particles(
            lambda x: self.process.mean(x[:, 1:]) + math.sqrt(2) * error * x[:, 0],
            study.dimension + 1,
            study.rng,
        )
        density = ClusterMixture(particles[:, 1:], study.dimension)
        pool = density.draw(max(_POOL, _POOL_PER_CALL * size), study.rng)
        means = self.process.mean(pool.u)
        guided = pool.weights * np.sqrt(ndtr(-means / error))
        chances = (1 - _DEFENSIVE) * guided / (guided.sum() or 1.0) + _DEFENSIVE / len(pool)
        rows = study.rng.choice(len(pool), size, p=(chances := chances / chances.sum()))
        masses = pool.weights * (failing := ndtr(-means / self._error))
        probability = float(masses.sum()) + np.finfo(float).tiny ** 0.25
        square = masses @ (pool.weights / chances) / probability**2
        sample = Population(pool.u[rows], pool.weights[rows] / chances[rows], size)
        variation = math.sqrt(max(square - 1, 0.0))
        return _Round(
            sample, pool.weights[rows], probability, variation, failing[rows], np.empty(0)
        )

    def call(self, u: Array) -> Generator[Request, None, Array]:
        """The margins; where calls fail the guide stands in, as any surrogate does."""
        avoided = self.study.avoided(u)
        yield Request(u[~avoided], wait=True)
        margins = self.study.gaps(u)[0]
        unknown = np.isnan(margins) & (avoided | ~self.study.is_new(u, anywhere=True))
        margins[unknown] = self.process.unwarp(self.process.mean(u[unknown]))
        return margins

    def estimate(self, failures: Population, variance: float) -> Estimate:
        details: dict[str, Any] = {"sampled": True}
        if envelope := self.study.problem.components[0].envelope:
            fails = envelope.least(envelope.margins(self.study.returned(failures.u))) <= 0
            details["outputs"] = tally(envelope, envelope.limited, [(fails, failures.weights)])
        probability = min(float(failures.weights.sum()), 1.0)
        return Estimate(probability, variance, 0.0, failures, [self.process], details=details)


def _joined(rounds: list[_Round], guide: _Guide) -> Estimate:
    """The calls of a round count by its rank, as the guide improves. Weights that followed the
    rounds' own scatter would favour those that have seen too few failures."""
    sizes = np.array([np.sum(~np.isnan(part.margins)) for part in rounds])
    ranks = np.arange(1, len(rounds) + 1)
    u, weights, seen, foreseen = [], [], 0.0, 0.0
    for part, size, each in zip(rounds, sizes, ranks / max(ranks @ sizes, 1), strict=True):
        failed = part.margins <= 0
        u.append(part.sample.u[failed])
        weights.append(own := each * part.sample.weights[failed])
        seen += own @ own - own.sum() ** 2 / max(size, 1)
        seen += each * size * own @ part.pooled[failed]  # the pool's own error
        foreseen += size * (each * part.variation) ** 2
    failures = Population(np.vstack(u), np.concatenate(weights), int(sizes.sum()))
    # A sample that has met none of its heavy weights understates both itself and its variance.
    probability = max(failures.weights.sum(), rounds[-1].probability)
    return guide.estimate(failures, max(seen, foreseen * probability**2))


def _subset(study: Study, guide: _Guide, guess: float) -> Steps:
    """On the calls that are left; and on as many again, each time that the budget is raised."""
    runs: list[tuple[Population, float, float]] = []
    calls = max(study.calls_left(), _LEAST_SUBSET)
    while True:
        levels = subset_levels(study.dimension, calls, guess, study.rng)
        u = next(levels)
        while True:
            while np.isnan(margins := (yield from guide.call(u))).any():
                pass  # a chain cannot go on without them: the budget must be raised
            try:
                u = levels.send(margins)
            except StopIteration as end:
                runs.append(end.value)
                break
        found, variances, bounds = zip(*runs, strict=True)
        weights = np.concatenate([part.weights for part in found]) / len(runs)
        failures = Population(np.vstack([part.u for part in found]), weights, found[0].size)
        estimate = guide.estimate(failures, sum(variances) / len(runs) ** 2)
        study.report(replace(estimate, above=min(bounds)))
        if estimate.variation <= study.settings.target:
            return _MET
