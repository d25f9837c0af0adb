"""Outputs that the user gives, matched with what was asked and what is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from otak import _checks
from otak._types import Array
from otak.evaluation.calling import answer
from otak.evaluation.ledger import Call, Key, Ledger, Order
from otak.evaluation.tables import read_table
from otak.problem.problem import Problem

_SIX_DIGITS = 1e-5


def read_points(problem: Problem, x: Any) -> Array:
    aliases = list(problem.models[0].getInputDescription())
    return read_table("x", x, problem.input_names, aliases=aliases)


def read_models(problem: Problem, component: Any, size: int) -> list[int]:
    """The model of each of `size` rows, from components given by index or by name."""
    names = [read.name for read in problem.components]
    many = hasattr(component, "__len__") and not isinstance(component, str)
    if many and len(component) != size:
        raise ValueError(f"component must have one entry for each of the {size} rows of x.")
    models = []
    for one in component if many else [component]:
        index = names.index(one) if one in names else one
        if isinstance(index, str) or _checks.integer("component", index, 0) >= len(names):
            raise ValueError(f"component must be one of {names} or its index, got {one!r}.")
        models.append(problem.components[int(index)].model)
    return models if many else models * size


def read_calls(
    problem: Problem, x: Array, y: Any, models: Sequence[int] | None, finite: bool
) -> list[Call]:
    """`y` has the outputs of the model of each row; with no `models`, those of them all."""
    outputs = [list(model.getOutputDescription()) for model in problem.models]
    if models is None:
        names = [name for own in outputs for name in own]
        aliases = [component.name for component in problem.components]
        table = read_table("y", y, names, finite, aliases if len(aliases) == len(names) else ())
    elif len({len(outputs[model]) for model in models}) > 1:
        raise ValueError("These models differ in their number of outputs: tell each one apart.")
    else:
        table = read_table("y", y, outputs[models[0]] if models else ["y"], finite)
    if len(table) != len(x):
        raise ValueError(f"y must have one row for each of the {len(x)} in x, got {len(table)}.")
    if models is not None:
        return [answer(Order(m, p), row) for m, p, row in zip(models, x, table, strict=True)]
    parts = np.split(table, np.cumsum([len(own) for own in outputs])[:-1], axis=1)
    return [
        answer(Order(model, point), values)
        for model, part in enumerate(parts)
        for point, values in zip(x, part, strict=True)
    ]


def unrounded(problem: Problem, ledger: Ledger, calls: list[Call]) -> list[Call]:
    """Link each call with the point that was asked for, if it is that point to six digits."""
    ends = problem.space.to_physical(np.outer([-1.0, 1.0], np.ones(problem.space.dimension)))
    floor, linked = 5e-5 * np.abs(ends[1] - ends[0]) + 1e-300, list(calls)
    for model in {call.model for call in calls}:
        asked = np.array([order.x for order in ledger.asked.values() if order.model == model])
        rows = [i for i, c in enumerate(calls) if c.model == model and c.key not in ledger.asked]
        if not (len(asked) and rows):
            continue
        unit = floor + _SIX_DIGITS * np.abs(asked).max(axis=0)
        nearest = asked[KDTree(asked / unit).query([calls[i].x / unit for i in rows])[1]]
        for i, point in zip(rows, nearest, strict=True):
            if np.all(np.abs(calls[i].x - point) <= floor + _SIX_DIGITS * np.abs(point)):
                linked[i] = replace(calls[i], asked=point)
    return linked


def fresh(problem: Problem, ledger: Ledger, calls: list[Call]) -> list[Call]:
    """The calls that are not known yet. A value may replace a failure, but not another value."""
    new: list[Call] = []
    batch: dict[Key, Call] = {}
    for call in calls:
        orders = [call] if call.asked is None else [call, Order(call.model, call.asked)]
        found = (batch.get(order.key) or ledger.recorded(order) for order in orders)
        known = next((other for other in found if other is not None), None)
        if known is None or (known.y is None and call.y is not None):
            new.append(call)
            batch.update(dict.fromkeys(call.keys, call))
        elif known.y is not None and not _agrees(call, known, ledger):
            point = dict(zip(problem.input_names, call.x.tolist(), strict=True))
            raise ValueError(
                f"y conflicts with a duplicate of the point {point}: it has {known.y.tolist()}, "
                f"and now {call.error if call.y is None else call.y.tolist()}. Nothing was kept: "
                "remove or correct that row."
            )
    return new


def _agrees(call: Call, known: Call, ledger: Ledger) -> bool:
    if call.y is None or known.y is None:
        return False
    gap = np.abs(call.y - known.y) - _SIX_DIGITS * np.abs(known.y)
    if np.all(gap <= 0) or call.key == known.key:
        return bool(np.all(gap <= 0))
    # One of the two was run on rounded inputs.
    others = [known, *ledger.everything()]
    values = np.array([c.y for c in others if c.model == call.model and c.y is not None])
    return bool(np.all(gap <= 2e-3 * np.quantile(np.abs(values - np.median(values, 0)), 0.9, 0)))
