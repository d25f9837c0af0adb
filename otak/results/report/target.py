"""Whether a probability meets its target."""

from typing import Any

from scipy.special import ndtri

from otak import _checks
from otak.results.base import RunResult
from otak.results.quantile import QuantileResult
from otak.results.report.page import Judgement, Table
from otak.results.result import ReliabilityResult


def checked_target(result: RunResult, target: Any) -> float | None:
    """The `target`, once it has been checked."""
    is_probability = isinstance(result, ReliabilityResult)
    if not is_probability or isinstance(result, QuantileResult):
        if target is not None:
            raise ValueError(
                f"target needs a result that answers one probability; got {target!r} for a "
                f"{result.getClassName()}. Leave it out."
            )
        return None
    if target is None:
        return None
    try:
        return _checks.positive("target", target, 1.0)
    except ValueError as error:
        raise ValueError(
            f"{error} It is a probability of failure: for a reliability index beta, give "
            "ot.Normal().computeCDF(-beta)."
        ) from None


def judgement(result: RunResult, target: float) -> Judgement:
    """A run that has not converged may have missed a failure mode, so it cannot show safety."""
    estimate = result._record.estimate
    low, high = estimate.interval()
    if low > target:
        word, reason = "not met", "The whole 95 % interval of the probability is above the target."
    elif high > target:
        word, reason = "undecided", "The 95 % interval of the probability holds the target."
    elif result.getHasConverged():
        word, reason = "met", "The whole 95 % interval of the probability is below the target."
    else:
        word = "undecided"
        reason = "The 95 % interval is below the target, but the run has not converged."
    probabilities = target, estimate.probability, low, high
    p, index = [f"{p:.3e}" for p in probabilities], [f"{-ndtri(p):.3f}" for p in probabilities]
    rows = [
        ("probability of failure", p[0], p[1], f"{p[2]} to {p[3]}"),
        ("reliability index", index[0], index[1], f"{index[3]} to {index[2]}"),
    ]
    return Judgement(word, reason, Table(rows, ("", "target", "estimate", "95 % interval"), 1))
