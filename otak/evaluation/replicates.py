"""Several calls of a stochastic model at one point."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from otak.evaluation.ledger import Call, Key, Ledger, Order
from otak.evaluation.rounding import SIX_DIGITS

ADVICE = "If two calls at one point may differ, call setStochasticModel(True) first."


def _point(order: Order) -> Key:
    """The same for all the replicates of a point, however a solver has rounded it."""
    asked = getattr(order, "asked", None)
    return Order(order.model, order.x if asked is None else asked).key


def numbered(ledger: Ledger, calls: list[Call]) -> list[Call]:
    """The `calls` that the user gives, each under the number of its replicate.

    A row with the very outputs of a known call is that call, told again, and is left out. If all
    the rows are at points that are waited for, they answer those: outputs may tie by chance.
    """
    known, waiting = defaultdict[Key, list[Call]](list), defaultdict[Key, list[int]](list)
    last: dict[Key, int] = {}
    for order in ledger.unanswered():
        waiting[_point(order)].append(order.replicate)
    for order in [*ledger.asked.values(), *ledger.everything()]:
        last[_point(order)] = max(last.get(_point(order), 0), order.replicate)
        if isinstance(order, Call) and ledger.recorded(order) is order:
            known[_point(order)].append(order)
    points = list(map(_point, calls))
    are_answers = all(points.count(point) <= len(waiting[point]) for point in points)
    new = []
    for call, point in zip(calls, points, strict=True):
        if same := [other for other in known[point] if not are_answers and _is_same(call, other)]:
            known[point].remove(same[0])
        elif waiting[point]:
            new.append(replace(call, replicate=waiting[point].pop(0)))
        else:
            last[point] = last.get(point, -1) + 1
            new.append(replace(call, replicate=last[point]))
    return new


def _is_same(call: Call, other: Call) -> bool:
    if call.y is None or other.y is None:
        return call.y is other.y
    return bool(np.allclose(call.y, other.y, SIX_DIGITS, 0.0))
