"""An estimate from true calls, which holds even if the surrogate is wrong."""

import math
from dataclasses import replace

import numpy as np

from otak.algorithms.assessment import Look
from otak.algorithms.study import Request, Steps, Study
from otak.results.estimate import Stop
from otak.sampling.population import Population

_DEFENSIVE_SHARE = 0.25


def verification(study: Study, look: Look, size: int) -> Steps:
    """Meta-model importance sampling (Dubourg, Sudret and Deheeger, 2013) on `size` points.

    They are picked from a pool, mostly in proportion to the surrogate's probability of failure.
    The rest ignore it, so that every point can be picked and the estimate is unbiased.
    """
    rng, belief = study.rng, look.belief
    pool = look.density.draw(max(50 * size, min(200_000, 4_000_000 // study.dimension)), rng)
    means, sds = belief.predict(pool.u)
    guided = pool.weights * belief.chance(means, [2 * sd for sd in sds])
    # Points that are likely in themselves, for a surrogate that is wrong even about those.
    chances = _DEFENSIVE_SHARE * (0.8 / len(pool) + 0.2 * pool.weights / pool.weights.sum())
    chances += (1 - _DEFENSIVE_SHARE) * guided / (guided.sum() or 1.0)
    chances /= chances.sum()
    marks = (np.arange(size) + rng.random()) / size
    rows = np.minimum(np.searchsorted(np.cumsum(chances), marks), len(pool) - 1)
    sample = Population(pool.u[rows], pool.weights[rows] / (size * chances[rows]), size)
    yield Request(sample.u)

    outcomes = study.outcomes(sample.u)
    unknown = np.isnan(outcomes).any(axis=0)
    failed = study.problem.gate.margin(list(0.5 - outcomes)) < 0
    if study.failed_calls_fail:
        failed, unknown = failed | unknown, np.zeros(size, dtype=bool)
    probability, variance = sample.mass(failed)
    # The pool's own error; and, as few defensive points fail, one more that might have.
    variance += float(sample.weights[failed] @ pool.weights[rows][failed])
    variance += float(np.median(sample.weights)) ** 2
    expected = belief.margin(sample.u) <= 0
    learnt = look.estimate
    estimate = replace(
        learnt,
        probability=min(probability, 1.0),
        sampling_variance=variance,
        surrogate_variance=0.0,
        failures=sample[failed],
        above=float(sample.weights[unknown].sum()),
        details={"verified": True},
    )
    study.report(estimate)
    message = (
        f"Verified on {size} true points, of which {failed.sum()} failed; the surrogate had "
        f"{np.sum((expected != failed) & ~unknown)} of them wrong."
    )
    if not probability:
        return Stop(False, f"{message} With no failure there is no estimate: verify with more.")
    if abs(probability - learnt.probability) > 3 * math.sqrt(variance + learnt.variance):
        return Stop(
            False,
            f"{message} This contradicts its estimate of {learnt.probability:.3g}: run() learns "
            "from these calls, then verify again.",
        )
    return Stop(True, message)
