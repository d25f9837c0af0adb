"""Learning the sign of the margin on a fixed population: the inner loop of the AK methods."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from otak.algorithms.study import Fit, Request, Study
from otak.learning.batches import select_batch
from otak.learning.errors import surrogate_variance
from otak.learning.functions import Criterion, robust_scale
from otak.learning.screening import Screen
from otak.results.estimate import Estimate
from otak.sampling.population import Population

_PROBES = 4


def refine(
    study: Study,
    population: Population,
    fit: Fit,
    function: Callable[..., Any],
    block_size: int,
    tolerance: float,
) -> Generator[Request, None, Estimate]:
    """Call the model until the learning function's rule holds on the whole population.

    The surrogate's own coefficient of variation must be under `tolerance` too.
    """
    screen, scale = Screen(population.u), None
    taken = np.zeros(len(population), dtype=bool)
    probes = 0
    while True:
        design, g = study.data()
        process = fit(design, g)
        # Later points crowd at 0, and would shrink a scale taken on the design.
        scale = scale or robust_scale(process.mean(population.u[:2000]))
        criterion = Criterion(function, scale)
        for full in (False, True):
            screen.update(process, criterion.settled_beyond, full)
            rows = screen.rows[~taken[screen.rows]]
            met = criterion.is_met(screen.mean[rows], screen.sd[rows])
            if screen.is_full or not met:
                break
        u, mean, sd = population.u[rows], screen.mean[rows], screen.sd[rows]
        # A Kriging that is still learning understates its error, and a limit may stop the run here.
        doubt = sd if met else 3 * sd
        error = surrogate_variance(process, u, population.weights[rows], mean, doubt, study.rng)
        estimate = Estimate.on(population, screen.mean <= 0, error, [process])
        study.report(estimate, populationSize=population.size)
        if met and (g > 0).all() and probes < _PROBES and not study.hazards():
            # With no failure seen, the rule can hold at once: look where one is the least unlikely.
            probes += 1
            rows = np.flatnonzero(~taken & (screen.sd > 0))
            rows = rows[np.argsort(screen.mean[rows] - 3 * screen.sd[rows])[:1]]
            picks = rows
        elif met and (not estimate.probability or error <= (tolerance * estimate.probability) ** 2):
            return estimate
        else:

            def score(among: Any, spread: Any, mean: Any = mean, rule: Any = criterion) -> Any:
                return rule.score(mean[among], spread)

            picks = rows[select_batch(process, u, sd, score, block_size)]
        if not len(picks):
            return estimate
        taken[picks] = True
        yield Request(population.u[picks])
