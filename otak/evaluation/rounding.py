"""Points that come back rounded, linked with those that were asked for."""

from dataclasses import replace

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.ledger import Call, Ledger, Order
from otak.problem.problem import Problem

SIX_DIGITS = 1e-5
_SPREAD_POINTS = 100
_UNSEEN = 1e-4  # a rounding of fewer standard deviations of the input has no effect
_NOTICED = 2e-3  # one of more is worth a warning
_COARSEST = 0.05  # one of more would bend the limit state
_PAIRED = 0.03  # points that near each other are called to test for noise or a corrupt output


def _half_unit(x: Array) -> Array:
    """How far each number may lie from the one that it was rounded from, by its last digit."""
    leading = 10.0 ** np.floor(np.log10(np.where(np.abs(x) > 1e-300, np.abs(x), 0.1)))
    half = np.zeros(x.shape)
    for digits in range(7, 0, -1):
        unit = leading / 10.0 ** (digits - 1)
        ends = np.abs(x / unit - np.round(x / unit)) < 1e-8
        # No format writes 200 for 160, though one writes 0.2 for 0.16.
        half = np.where(ends & ((digits > 1) | (leading < 1)), unit / 2, half)
    return half * (1 + 1e-6)


def unrounded(problem: Problem, ledger: Ledger, calls: list[Call]) -> list[Call]:
    """Link each call with the point that was asked for, if it is that point rounded."""
    if not ledger.asked:
        return calls
    ends = problem.space.to_physical(np.outer([-1.0, 1.0], np.ones(problem.space.dimension)))
    spread = np.abs(ends[1] - ends[0]) / 2
    if problem.wiring:  # the inputs that a formula joins may cancel at those two ends
        u = np.random.default_rng(0).normal(size=(_SPREAD_POINTS, problem.space.dimension))
        ends = problem.sent(problem.space.to_physical(u))
        spread = np.nanstd(ends - ends[0], axis=0)
    spread = np.where(spread > 0, spread, np.abs(ends[0])) + 1e-300
    linked, moved = list(calls), 0.0
    for model in {order.model for order in ledger.asked.values()}:
        asked = np.unique([o.x for o in ledger.asked.values() if o.model == model], axis=0)
        waited = {order.x.tobytes() for order in ledger.unanswered() if order.model == model}
        is_open = np.array([point.tobytes() in waited for point in asked])
        exact = {point.tobytes() for point in asked + 0.0}
        rows = [i for i, c in enumerate(calls) if c.model == model and c.key[1] not in exact]
        halves = _half_unit(np.array([calls[i].x for i in rows]))
        for i, half in zip(rows, halves, strict=True):
            if (point := _source(calls[i], half, asked, is_open, spread, ledger)) is not None:
                linked[i] = replace(calls[i], asked=point)
                if point.tobytes() in waited and _is_taken(linked[i], ledger):
                    linked[i] = replace(calls[i], x=point)
                elif ledger.recorded(calls[i]) is None:
                    moved = max(moved, np.max(np.abs(point - calls[i].x) / spread))
    if moved > _NOTICED:
        ot.Log.Warn(
            f"otak: x is rounded by up to {moved:.1g} standard deviations, and is taken as where "
            "the model was run. If it was run at the points asked for, tell those."
        )
    return linked


def _is_taken(call: Call, ledger: Ledger) -> bool:
    """Whether another point that was asked for has been rounded to the same numbers."""
    known = ledger.recorded(call)
    return known is not None and known.keys != call.keys


def _source(
    call: Call, half: Array, asked: Array, is_open: Array, spread: Array, ledger: Ledger
) -> Array | None:
    """Of the two points of a close pair, the one that `is_open` is meant."""
    gaps, fine = np.abs(asked - call.x), _UNSEEN * spread + SIX_DIGITS * np.abs(call.x)
    possible = np.all(gaps <= np.maximum(half, fine), axis=1)
    near = possible & np.all(gaps <= np.maximum(_COARSEST * spread, fine), axis=1)
    if (near & is_open).sum() == 1 and np.all(np.ptp(asked[near], axis=0) < _PAIRED * spread):
        return asked[near & is_open][0]
    distances = (gaps / fine).max(axis=1)
    if distances.min() <= 1:
        return asked[np.argmin(distances)]
    if near.sum() == 1:
        return asked[near][0]
    for point in asked[near if near.any() else possible]:
        if ledger.recorded(Order(call.model, point)) is None:
            fault = "to tell it from another" if near.any() else "for the spread of the inputs"
            raise ValueError(
                f"x has the row {call.x.tolist()}, which looks like the point {point.tolist()} "
                f"that was asked for, rounded to too few digits {fault}. Nothing was kept: write "
                'the points with "%.17g". A point of your own can be told once that one is.'
            )
    return None
