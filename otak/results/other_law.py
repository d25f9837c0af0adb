"""The probability of a run's event under another law, from its calls and no more."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otak._types import Array
from otak.core.calls import Calls
from otak.core.checks import Checks, fixed_inputs
from otak.core.evidence import Evidence
from otak.core.fits import Fits, spread
from otak.core.limit_state import LimitState
from otak.core.probability import Probability, Step
from otak.inference.calibration import MODE_THAT_MATTERS, NOTHING
from otak.inference.estimate import Estimate
from otak.inference.estimator import least_error, unchecked
from otak.inference.settings import USUAL_TARGET
from otak.problem.events import read_law
from otak.problem.evidence import Fact
from otak.problem.space import StandardSpace
from otak.results.failure_domain import generator
from otak.results.record import Record
from otak.surrogates.threads import serial_blas

_SAMPLING = 0.015  # a coefficient of variation: half of what is allowed for the surrogate
_FEWEST_CALLS = 4  # with fewer, no call can be held back to find where the responses matter


def checked_space(record: Record, law: Any) -> StandardSpace:
    names = record.problem.input_names
    if not isinstance(law, ot.Distribution | ot.DistributionImplementation):
        raise TypeError(f"law must be an ot.Distribution, got {type(law).__name__}.")
    if law.getDimension() != len(names):
        raise ValueError(
            f"law must have the {len(names)} inputs {list(names)}, got {law.getDimension()}."
        )
    for own, name in zip(law.getDescription(), names, strict=True):
        if own != name and own in names and sorted(law.getDescription()) == sorted(names):
            raise ValueError(
                f"law has {own!r} in the place of {name!r}. List them as {list(names)}."
            )
    space, constants = read_law(law), record.problem.space.constants
    facts = record.estimate.details.get("facts", ())
    if facts and not np.array_equal(facts[0].problem.space.constants, constants, True):
        raise ValueError(
            "The evidence has other fixed inputs than this design, so no one law serves both. Run "
            "the design again with that law, on the same journal."
        )
    moved = np.flatnonzero(~np.isnan(constants) & (space.constants != constants))
    if len(moved) and facts:
        raise ValueError(
            f"law changes the fixed input {names[moved[0]]!r}, and the evidence may hold for "
            "either value. Give the event and the evidence an input each, or for a later age use "
            "otak.AdaptiveLifetime."
        )
    return space


def weighed(record: Record, space: StandardSpace, facts: Sequence[Fact]) -> Estimate:
    """Given these of the run's `facts`. No check is made, so the error allows for them all."""
    if record.estimate.noise is not None:
        raise RuntimeError(
            "The model is noisy, so its calls do not give a probability under another law. Run "
            "that law on the same journal."
        )
    failure, rng = LimitState(replace(record.problem, space=space)), generator(record, 9)
    suspects = {x.tobytes() for x in record.estimate.details.get("suspects", [])}
    calls = Calls.of(record.problem, (c for c in record.calls if c.x.tobytes() not in suspects))
    if len(calls) < _FEWEST_CALLS:
        raise RuntimeError(f"The run has too few calls for this. {record.stop.message}")
    evidence = Evidence([replace(f, problem=replace(f.problem, space=space)) for f in facts], space)
    cases = [failure, *Evidence(record.estimate.details.get("facts", ()), space).of_solver(0)]
    with serial_blas():
        fits, question = Fits(0, cases, calls.inputs, rng), Probability(failure, evidence, rng)
        calls, step = calls.only(spread(fits.scores(calls.inputs))), None
        # A first step shows which responses matter, and near which of their values.
        for own in (calls.only(np.arange(len(calls) - 1)), calls):
            others = record.estimate.details.get("solvers", ())
            step = question.weigh([fits.fit(own, failure, step), *others], own is calls)
        assert step is not None
        *_, estimate = question.finer(step, _SAMPLING, _SAMPLING)
        is_partial = step.given.readings and not step.given.readings.is_whole
        if not question.odds or is_partial or _is_unseen(fixed_inputs(failure), calls.inputs):
            return replace(estimate, below=1.0, above=1.0)
        hidden = _hidden(record, step, calls, fits, rng)
    estimate = unchecked(estimate, least_error(USUAL_TARGET))
    return replace(estimate, above=estimate.above + hidden + NOTHING)


def _is_unseen(fixed: Array, called: Array) -> bool:
    """Whether the law moves an input that every call had at one value."""
    return bool(np.any((np.ptp(called, axis=0) == 0) & ~np.isclose(fixed, called[0], atol=0)))


def _hidden(
    record: Record, step: Step, calls: Calls, fits: Fits, rng: np.random.Generator
) -> float:
    """The probability of a mode that no call rules out, and of a region where calls fail."""
    beta = step.index(MODE_THAT_MATTERS)
    checks = Checks(step, calls, fits.learner.labels, fits.scores, beta, rng)
    tests = set(record.context.get("tests", ()))
    failed = [c.x for i, c in enumerate(record.calls) if c.failed and i not in tests]
    places = fits.scores.whitened(fits.scores(np.reshape(failed, (-1, calls.inputs.shape[1]))))
    nearest = np.linalg.norm(places, axis=1).min(initial=math.inf)
    return checks.search.unexplained(step.shift) + float(ndtr(step.shift - nearest))
