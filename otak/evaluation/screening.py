"""Outputs that are not what they seem: a solver's code for failure, or a history cut short."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call
from otak.problem.problem import Problem

_SINGLE_PRECISION = 1e-7  # a solver that stores 1e30 in four bytes returns it with this error
_MOST_EXAMPLES = 200  # complete histories; more would slow each call and add little
_RIDGE = 1e-6  # keeps the regression defined when the histories are nearly alike


def without_codes(call: Call, codes: Sequence[float]) -> Call:
    """`call`, as a failed call if an output is one of the solver's `codes` for failure."""
    if not len(codes) or (y := call.y if call.partial is None else call.partial) is None:
        return call
    is_code = np.isclose(y[:, None], codes, _SINGLE_PRECISION, 0.0).any(axis=1)
    if not is_code.any():
        return call
    error = f"it returned {y[is_code][0]:g}, which setFailedCallValues lists as a failure"
    partial = None if is_code.all() else np.where(is_code, np.nan, y)
    return replace(call, y=None, error=error, partial=partial)


def has_passed_its_limit(problem: Problem, call: Call) -> bool:
    """Whether a call that lacks some outputs fails the event whatever those would have been."""
    if not call.failed or call.partial is None or problem.wiring:
        return False
    known = np.where(np.isfinite(call.partial), call.partial, np.nan)
    for limit in problem.limits:
        read = problem.components[limit.component]
        if read.model != call.model:
            continue
        if read.envelope is None:
            return False
        margins = read.envelope.least(read.envelope.margins(known))
        if not np.any(margins < 0 if limit.strict else margins <= 0):
            return False
    return True


def completed(call: Call, others: Sequence[Call]) -> Call:
    """`call` with a stand-in for each output that it lacks, since the surrogates need them all.

    The stand-ins follow the complete histories among `others`, so that they put no jump into the
    surrogate of a later output. They cannot make the call safe: its known outputs already fail.
    """
    assert call.partial is not None
    y, known = call.partial.copy(), np.isfinite(call.partial)
    whole = [c for c in others if c.model == call.model and c.y is not None and c.partial is None]
    if not (whole := whole[-_MOST_EXAMPLES:]):
        places = np.arange(len(y))
        return replace(call, y=np.interp(places, places[known], y[known]))
    x, outputs = np.array([c.x for c in whole]), np.array([c.y for c in whole])
    features = np.hstack([_scaled(x, call.x), _scaled(outputs[:, known], y[known])])
    products = features[:-1] @ features.T
    weights = np.linalg.solve(products[:, :-1] + _RIDGE * np.eye(len(x)), products[:, -1])
    later = outputs[:, ~known]
    guess, reach = later.mean(axis=0) + weights @ (later - later.mean(axis=0)), np.ptp(later, 0)
    y[~known] = np.clip(guess, later.min(axis=0) - reach, later.max(axis=0) + reach)
    return replace(call, y=y)


def _scaled(rows: Array, last: Array) -> Array:
    """`rows` and then `last`, centred on the former, with a total variance of 1."""
    table = np.vstack([rows, last])
    spread = table.std(axis=0)
    return (table - rows.mean(axis=0)) / np.where(spread > 0, spread, 1.0) / np.sqrt(len(last))
