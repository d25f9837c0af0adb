"""The steps that the methods with a user's Kriging have in common."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.inference.estimate import Estimate
from otak.inference.study import Study
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.learning.batches import select_batch
from otak.learning.errors import SETTLED
from otak.learning.functions import Criterion, robust_scale
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior

_MOST_KNOWN_PICKS = 50  # discrete inputs can have the best points of a population all called


def learning_rule(study: Study, process: Posterior) -> Criterion:
    """The user's learning function; as published, in the units of the margin."""
    # The first calls only: later ones crowd at 0.
    scale = robust_scale(process.values[: study.settings.design_size])
    function = study.settings["LearningFunction"]
    return Criterion(function, 1.0 if study.settings.as_published else scale)


def best_points(
    study: Study,
    process: Posterior,
    u: Array,
    sd: Array,
    score: Callable[[Array, Array], Array],
) -> Array:
    """The best batch by ``score(rows, sd)``, out of the rows of `u` that are new."""
    barred, canonical = np.zeros(len(u)), study.problem.space.canonical
    for _ in range(_MOST_KNOWN_PICKS):
        rows = select_batch(
            process,
            u,
            sd,
            lambda r, s: score(r, s) + barred[r],
            study.batch_size,
            study.running(),
        )
        fresh = study.is_new(u[rows])
        if fresh.any() or not len(rows):
            return u[rows[fresh]]
        barred[(canonical(u)[:, None] == canonical(u[rows])).all(axis=2).any(axis=1)] = -np.inf
    return u[:0]


def estimate_on(
    study: Study, process: Posterior, population: Population, mean: Array, sd: Array
) -> Estimate:
    """The estimate of one limit state, from its prediction on `population`."""
    rows = np.flatnonzero(np.abs(mean) < SETTLED * sd)
    system = SystemPosterior(study.problem, [process])
    uncertainty = Uncertainty(system, population[rows], [mean[rows]], [sd[rows]], study.rng)
    return Estimate.on(population, mean <= 0, uncertainty.variance(), [process])
