"""Repeating recorded calls, to find out whether a journal is of the model at hand."""

from dataclasses import replace

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.fingerprint import changed
from otak.evaluation.journal_rows import JournalError
from otak.evaluation.ledger import Call, Order
from otak.evaluation.rounding import SIX_DIGITS
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem
from otak.surrogates.gp.form_selection import SPARE_CALLS, FormSelection

_NEAR_SHARE = 0.3  # of the calls: those nearest to the limit state, among which two are repeated
_HARMLESS = 1e-3  # of an output's spread: such a shift moves a probability by about 1 % at most
_NOISE_REACH = 3.5  # standard deviations: an unchanged noisy model is refused once in 2000
_LATEST = 300  # calls, from which the size of a noise is estimated
_SAME_GRADIENT = 1e-3  # relative: an adjoint is solved to a looser tolerance than its values
_TINY = 1e-150  # keeps an output that is always 0 from dividing by it
_REPEATED = "it was repeated, to compare the model with the journal"


def confirm(evaluator: Evaluator, side: SideCalls, calls_left: float, is_noisy: bool) -> None:
    """Refuse a journal unless its fingerprint, or two repeated calls, show the same model."""
    journal, provenance = evaluator.journal, evaluator.provenance
    assert journal is not None
    last, traits = provenance.last, provenance.traits()
    if last is not None and not changed(last.traits, traits):
        return
    usable = [c for c in provenance.found or evaluator.ledger.everything() if _is_whole(c)]
    models = sorted({call.model for call in usable})
    if provenance.found and not usable:  # the edit may be what mends the failed calls
        refuse_edited_deck(evaluator)
    if calls_left < 2 * len(models):
        words = (
            f"To tell whether the journal {journal.path} is of this model, otak must repeat up to "
            f"{2 * len(models)} of its calls. Raise setMaximumCallsNumber by as many."
        )
        if last is not None or journal.is_deck_edited:
            raise JournalError(f"The model's code, constants or deck have changed. {words}")
        return ot.Log.Warn(f"otak: {words}")
    for model in models:
        calls = [call for call in usable if call.model == model]
        if fault := _fault(calls, side, is_noisy, evaluator):
            raise JournalError(
                f"The journal {journal.path} belongs to another model: {fault}. Give another "
                "path, or put the model back as it was."
            )
    repeats = [replace(c, y=None, error=_REPEATED, lost=True) for c in side.ledger.calls]
    evaluator.sign(traits, repeats)


def refuse_edited_deck(evaluator: Evaluator) -> None:
    """For when no call can be repeated: refuse a deck that `confirm` has not accepted before."""
    journal, provenance = evaluator.journal, evaluator.provenance
    if journal is None or not journal.is_deck_edited:
        return
    if provenance.last is None or changed(provenance.last.traits, provenance.traits()):
        raise JournalError(
            f"The journal {journal.path} may belong to another model: its solver's command, "
            "templates, files or patterns are not these. Only run() can tell, by repeating calls "
            "that gave a value. Give another path, or put the deck back as it was."
        )


def _is_whole(call: Call) -> bool:
    return call.y is not None and call.partial is None


def _distances(problem: Problem, calls: list[Call]) -> Array:
    """From each call to the nearest limit of its model, in typical margins."""
    y, rows = np.array([call.y for call in calls]), []
    if problem.wiring:  # a solver has no limit of its own: the last calls lie nearest to one
        return np.arange(len(calls))[::-1]
    for limit in problem.limits:
        read = problem.components[limit.component]
        if read.model == calls[0].model:
            gaps = np.abs(read.margin_of(y) - limit.offset)
            rows.append(gaps / (gaps.mean() or 1.0))
    return np.min(rows, axis=0)


def _fault(calls: list[Call], side: SideCalls, is_noisy: bool, evaluator: Evaluator) -> str | None:
    """What two repeats hold against the `calls` of one model."""
    x, y = np.array([call.x for call in calls]), np.array([call.y for call in calls])
    x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    distances = _distances(evaluator.problem, calls)
    near = np.argsort(distances, kind="stable")[: max(round(_NEAR_SHARE * len(calls)), 2)]
    # The second lies far from the first, so that it may be on another failure mode.
    rows = [near[0], near[np.argmax(np.linalg.norm(x[near] - x[near[0]], axis=1))]]
    spread = np.median(np.abs(y - np.median(y, axis=0)), axis=0)
    harmless = _HARMLESS * spread + SIX_DIGITS * np.abs(y[rows]).max(axis=0) + _TINY
    gaps: list[Array] = []
    for turn in range(2):
        old = calls[rows[turn]]
        new = side.pay([Order(old.model, old.x, replicate=turn)], old.gradient is not None)[0]
        place = f"its call at {evaluator.named(old)}"
        if new.y is None:
            return f"{place} has a value, and now fails: {new.error}"
        if not (is_noisy or _same_gradient(old, new)):
            return f"{place} has another gradient than the model gives now"
        gaps.append(new.y - y[rows[turn]])
        if np.any(np.abs(gaps[0]) > harmless) and not is_noisy:
            rows[1] = rows[0]  # the same point again tells a change from a noise
    worst = int(np.argmax(np.abs(gaps).max(axis=0) / harmless))
    first, second = (gap[worst] for gap in gaps)
    if max(abs(first), abs(second)) <= harmless[worst]:
        return None
    scatters = is_noisy or (rows[0] == rows[1] and abs(first - second) > harmless[worst])
    if scatters and abs(first + second) / 2 <= _NOISE_REACH * _noise(x, y[:, worst]):
        return None
    name = evaluator.problem.solver_outputs(old.model)[worst]
    was = y[rows[1], worst]
    return f"{place} gave {name} = {was:.9g}, and now gives {was + second:.9g}"


def _same_gradient(old: Call, new: Call) -> bool:
    if old.gradient is None or new.gradient is None:
        return True
    # By relative changes of the inputs, so that their units do not count.
    scales = np.where(old.x != 0, old.x, 1.0)[:, None]
    gaps, sizes = (np.abs(scales * own) for own in (new.gradient - old.gradient, old.gradient))
    return not np.any(gaps > _SAME_GRADIENT * sizes.max(axis=0))


def _noise(x: Array, values: Array) -> float:
    """The scatter of recorded `values` around a smooth function of the inputs."""
    x, values = x[-_LATEST:], values[-_LATEST:] - np.median(values)
    if len(x) < x.shape[1] + SPARE_CALLS or not np.ptp(values):
        return float(values.std())
    rng = np.random.default_rng(0)
    forms = FormSelection(x.shape[1], [None], rng, ("none",), quick=True, is_noisy=True)
    mean, _ = forms(x, values, False, np.inf).leave_one_out()
    return float(np.sqrt(np.mean((values - mean) ** 2)))
