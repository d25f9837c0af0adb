"""Whether a probability meets its target."""

from typing import Any

from scipy.special import ndtri

from otak import _checks
from otak.results.base import VERDICTS, RunResult
from otak.results.lifetime import LifetimeResult
from otak.results.quantile import QuantileResult
from otak.results.report.page import Judgement, Table
from otak.results.result import ReliabilityResult


def checked_target(result: RunResult, target: Any) -> float | None:
    """The `target`, once it has been checked; by default, the run's own."""
    is_probability = isinstance(result, ReliabilityResult | LifetimeResult)
    if not is_probability or isinstance(result, QuantileResult):
        if target is not None:
            raise ValueError(
                f"target needs a result that answers one probability; got {target!r} for a "
                f"{result.getClassName()}. Leave it out."
            )
        return None
    if target is None:
        return result._record.context.get("target")
    try:
        return _checks.positive("target", target, 1.0)
    except ValueError as error:
        raise ValueError(
            f"{error} It is a probability of failure: for a reliability index beta, give "
            "ot.Normal().computeCDF(-beta)."
        ) from None


def judgement(result: RunResult, target: float) -> Judgement:
    (value, low, high), meets = result._judged(), result._meets(target)
    name = "highest hazard rate" if isinstance(result, LifetimeResult) else "probability"
    if meets is not None:
        side = "below" if meets else "above"
        reason = f"The whole 95 % interval of the {name} is {side} the target."
    elif high > target:
        reason = f"The 95 % interval of the {name} holds the target."
    else:
        reason = "The 95 % interval is below the target, but the run has not converged."
    probabilities = target, value, low, high
    p, index = [f"{p:.3e}" for p in probabilities], [f"{-ndtri(p):.3f}" for p in probabilities]
    rows = [
        (f"{name} of failure", p[0], p[1], f"{p[2]} to {p[3]}"),
        ("reliability index", index[0], index[1], f"{index[3]} to {index[2]}"),
    ]
    table = Table(rows, ("", "target", "estimate", "95 % interval"), 1)
    return Judgement(VERDICTS[meets], reason, table)
