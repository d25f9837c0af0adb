"""An estimate from the true calls of a plan, which holds even if the surrogate is wrong."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.header import digest
from otak.evaluation.ledger import Order, Plan
from otak.inference.estimate import Estimate, Stop
from otak.inference.study import Study
from otak.sampling.population import Population

_CONTRADICTION = 3.0  # standard deviations


def tag(study: Study, u: Array) -> str:
    """Changes with the points, the law of the inputs and the event."""
    problem = study.problem
    event: list[Any] = [(c.model, c.output, c.sign, c.threshold) for c in problem.components]
    event += [
        (c.envelope.lower.tolist(), c.envelope.upper.tolist())
        for c in problem.components
        if c.envelope
    ]
    if wiring := problem.wiring:  # the formulas count too
        table = wiring.table(problem.space.to_physical(u))
        event += [
            table.tolist(),
            wiring.answered(table, np.ones((len(u), len(wiring.responses)))).tolist(),
        ]
    return digest(
        [problem.space.to_physical(u).tolist(), event, str((problem.limits, problem.gate))]
    )


def suits(study: Study, plan: Plan) -> bool:
    return plan.u.shape[1] == study.dimension and plan.tag == tag(study, plan.u)


def missing(study: Study, plan: Plan) -> list[Order]:
    return [o for o in study.orders(study.planned(plan)) if study.ledger.recorded(o) is None]


def conclude(study: Study, plan: Plan) -> tuple[Estimate, Stop]:
    """Points without a value widen the interval, unless failed calls count as failures."""
    size = len(plan.u)
    sample = Population(plan.u, plan.weights, size)
    gaps = study.gaps(sample.u, study.planned(plan).replicates)
    unknown = np.isnan(gaps).any(axis=0)
    failed = study.problem.gate.margin(list(gaps)) <= 0
    if study.failed_calls_fail:
        failed, unknown = failed | unknown, np.zeros(size, dtype=bool)
    probability, variance = sample.mass(failed)
    learnt, claimed, foreseen = map(float, plan.learnt)
    variance = max(variance, foreseen)  # a sample in which nearly all fail understates it
    # The pool's own error; and, as few defensive points fail, one more that might have.
    variance += float(sample.weights[failed] @ plan.pooled[failed])
    variance += float(np.median(sample.weights)) ** 2
    estimate = replace(
        study.estimate,
        probability=min(probability, 1.0),
        sampling_variance=variance,
        surrogate_variance=0.0,
        failures=sample[failed],
        below=0.0,
        above=float(sample.weights[unknown].sum()),
        details={**study.estimate.details, "verified": True},
    )
    message = (
        f"Verified on {size} true points, of which {failed.sum()} failed; the surrogate had "
        f"{np.sum((plan.expected != failed) & ~unknown)} of them wrong."
    )
    if not probability:
        message += " With no failure there is no estimate: verify with more."
    elif abs(probability - learnt) > _CONTRADICTION * math.sqrt(variance + claimed):
        message += (
            f" This contradicts its estimate of {learnt:.3g}: run() or ask() learns from these "
            "calls, then call verify a second time."
        )
    else:
        return estimate, Stop(True, message)
    return estimate, Stop(False, message)
