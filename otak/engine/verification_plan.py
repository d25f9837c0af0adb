"""The points of a verification."""

import numpy as np

from otak import _checks
from otak._types import Array
from otak.engine.loop import Loop
from otak.engine.verification import missing, suits, tag
from otak.evaluation.ledger import Plan
from otak.inference.estimator import Answer
from otak.inference.learners import missed_steps
from otak.inference.study import Study
from otak.questions.probability import Probability
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population
from otak.surrogates.threads import serial_blas

_LEAST_POINTS = 20  # fewer give no usable variance
_DEFENSIVE_SHARE = 0.25
_LIKELY_SHARE = 0.2  # of those: likely points, for a surrogate that is wrong even about the bulk
_POOL_PER_POINT = 50  # the pool has at least so many points for each that is picked
_POOL = 200_000  # this is its usual size
_POOL_NUMBERS = 4_000_000  # in many inputs it holds no more numbers than this, for the memory
_PARTICLES = 1500  # for a noisy model, so many failures place the pool's density
_NOISE_DRAWS = 100  # so many draws of the noise give a point's chance to fail
_CAUTION = 2.0  # a factor on the surrogate's deviation


def prepare(loop: Loop, calls: int) -> None:
    """Have the loop spend `calls` on a verification: the journal's next one, or else a new one."""
    study, models = loop.study, len(loop.study.problem.models)
    size = _checks.integer("n", calls, _LEAST_POINTS * models) // models
    with loop.evaluator.session():
        if not study.seed and study.ledger.asked:  # a new process, in a study by ask and tell
            loop.begin(True, lambda: 0)
            loop.catch_up()
        if not study.estimate.surrogates:
            raise RuntimeError("verify() needs a surrogate: call run() first, or ask() and tell().")
        study.ledger.take()
        unused = (plan for plan in study.ledger.plans if plan.tag not in loop.verified)
        plan = next((p for p in unused if len(p.u) == size and suits(study, p)), None)
        needed = size * models if plan is None else len(missing(study, plan))
        if needed > (left := loop.budget.left()):
            raise ValueError(
                f"verify({calls}) is above the {left} calls left in the budget: raise it with "
                "setMaximumCallsNumber."
            )
        if plan is None:
            with serial_blas():
                plan = _plan(study, size)
            study.ledger.defer_mark(plan)
            loop.evaluator.note([plan])
        loop.verify(plan)


def _plan(study: Study, size: int) -> Plan:
    """Meta-model importance sampling (Dubourg, Sudret and Deheeger, 2013) on `size` points.

    They are picked from a pool, mostly in proportion to the surrogate's probability of failure.
    The rest ignore it, so that every point can be picked and the estimate is unbiased.
    """
    question = Probability(study)
    for withheld in missed_steps(question.view):
        question.step(False, withheld)
    rng, answer = study.rng, question.step()
    system = answer.system
    pool_size = max(_POOL_PER_POINT * size, min(_POOL, _POOL_NUMBERS // study.dimension))
    if system.has_noise and answer.estimate.failures:
        pool, failing = _noisy_pool(answer, pool_size)
        guided = pool.weights * np.sqrt(failing)  # the best for a sum of yes and no
    else:
        pool = answer.density.draw(pool_size, rng).of_inputs(study.dimension)
        means, sds = system.predict(pool.u)
        failing = system.fails(means).astype(float)
        guided = pool.weights * system.chance(means, [_CAUTION * sd for sd in sds])
    likely = _LIKELY_SHARE * pool.weights / pool.weights.sum()
    chances = _DEFENSIVE_SHARE * ((1 - _LIKELY_SHARE) / len(pool) + likely)
    chances += (1 - _DEFENSIVE_SHARE) * guided / (guided.sum() or 1.0)
    chances /= chances.sum()
    marks = (np.arange(size) + rng.random()) / size
    rows = np.minimum(np.searchsorted(np.cumsum(chances), marks), len(pool) - 1)
    u, pooled, learnt = pool.u[rows], pool.weights[rows], answer.estimate
    masses = pool.weights * failing
    foreseen = max(masses @ (pool.weights / chances) - masses.sum() ** 2, 0.0) / size
    return Plan(
        tuple(study.seed),
        len(study.ledger.calls),
        tag(study, u),
        u,
        pooled / (size * chances[rows]),
        pooled,
        np.round(failing[rows]),
        np.array([learnt.probability, learnt.variance, foreseen]),
    )


def _noisy_pool(answer: Answer, size: int) -> tuple[Population, Array]:
    """Inputs around the failures, with the chance that a call fails at each."""
    system, rng, failures = answer.system, answer.view.rng, answer.estimate.failures
    assert failures is not None
    pool = ClusterMixture(failures.resample(_PARTICLES, rng), system.inputs).draw(size, rng)
    (means, sds), chance = system.predict(pool.u), np.zeros(size)
    for _ in range(_NOISE_DRAWS):
        points = np.hstack([pool.u, rng.standard_normal((size, system.dimension - system.inputs))])
        chance += system.chance(system.noisy(points, means), sds) / _NOISE_DRAWS
    return pool, chance
