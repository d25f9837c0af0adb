"""Outputs that the user gives, matched with what was asked and what is known."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np

from otak import _checks
from otak._types import Array
from otak.evaluation.calling import answer
from otak.evaluation.given_gradients import read_gradients
from otak.evaluation.labels import aligned, framed, is_series, names_any
from otak.evaluation.ledger import Call, Key, Ledger, Order
from otak.evaluation.replicates import ADVICE
from otak.evaluation.rounding import SIX_DIGITS
from otak.evaluation.tables import read_table, refuse_rows
from otak.problem.problem import Problem


def _rows(problem: Problem, x: Any) -> tuple[Any, Array, Array]:
    """`x` with its labels, its numbers, and which rows are filled: a sheet may have blank ones."""
    names, aliases = problem.solver_inputs, list(problem.solvers[0].getInputDescription())
    outputs = [name for model in problem.solvers for name in model.getOutputDescription()]
    x = framed("x", x, [*names, *aliases], len(names))
    points = read_table("x", x, names, False, aliases, outputs)
    is_filled = np.asarray(~np.isnan(points).all(axis=1))
    # A reader that knows no decimal comma leaves nothing but NaN, which is no blank sheet.
    refuse_rows("x", (is_filled | ~is_filled.any()) & ~np.isfinite(points).all(axis=1))
    return x, points, is_filled


def read_points(problem: Problem, x: Any) -> Array:
    _, points, is_filled = _rows(problem, x)
    return points[is_filled]


def read_models(problem: Problem, component: Any, x: Any) -> list[int]:
    """The model of each point of `x`, from components given by index or by name."""
    names, (x, _, is_filled) = [read.name for read in problem.components], _rows(problem, x)
    size = len(is_filled)
    many = hasattr(component, "__len__") and not isinstance(component, str)
    if many and len(component) != size:
        raise ValueError(f"component must have one entry for each of the {size} rows of x.")
    if many:
        component = compress(aligned("component", component, x, size, ["component"]), is_filled)
    models = []
    for one in component if many else [component]:
        index = names.index(one) if one in names else one
        if isinstance(index, float) and index.is_integer():  # as in a column with a blank cell
            index = int(index)
        if isinstance(index, str) or _checks.integer("component", index, 0) >= len(names):
            raise ValueError(f"component must be one of {names} or its index, got {one!r}.")
        models.append(problem.components[int(index)].model)
    return models if many else models * int(is_filled.sum())


def read_calls(
    problem: Problem,
    x: Any,
    y: Any,
    models: Sequence[int] | None,
    finite: bool,
    gradient: Any = None,
) -> list[Call]:
    """`y` has the outputs of the model of each row; with no `models`, those of them all."""
    outputs = [list(model.getOutputDescription()) for model in problem.solvers]
    given, x, is_filled = _rows(problem, x)
    others = [*problem.solver_inputs, *problem.solvers[0].getInputDescription()]
    aliases = []
    if models is None:
        names = [name for own in outputs for name in own]
        if len(problem.components) == len(names) and not problem.wiring:
            aliases = [component.name for component in problem.components]
    elif len({len(outputs[model]) for model in models}) > 1:
        raise ValueError("These models differ in their number of outputs: tell each one apart.")
    else:
        names = outputs[models[0]] if models else ["y"]
        if len(set(models)) > 1:
            names = [f"y{i}" for i in range(len(names))]
    labels = [name for own in outputs for name in own] + [c.name for c in problem.components]
    y = framed("y", y, labels, len(names))
    _refuse_an_input(y, problem.solver_inputs, x)
    table = aligned("y", y, given, len(x), [*problem.solver_inputs, *labels])
    table = read_table("y", table, names, finite, aliases, others)
    if len(table) != len(x):
        raise ValueError(f"y must have one row for each of the {len(x)} in x, got {len(table)}.")
    refuse_rows("x", ~is_filled & ~np.isnan(table).all(axis=1))
    rises = None
    if gradient is not None:
        rows = given if hasattr(given, "iloc") or len(x) < 2 else y
        rises = read_gradients(problem, gradient, rows, len(x), names)[is_filled]
    x, table = x[is_filled], table[is_filled]

    def call(model: int, row: int, columns: slice) -> Call:
        own = None if rises is None else rises[row, :, columns]
        return answer(Order(model, x[row]), table[row, columns], outputs[model], gradient=own)

    if models is not None:
        return [call(model, row, slice(None)) for row, model in enumerate(models)]
    ends = pairwise(np.cumsum([0, *map(len, outputs)]))
    return [call(m, row, slice(*own)) for m, own in enumerate(ends) for row in range(len(x))]


def _refuse_an_input(y: Any, names: Sequence[str], points: Array) -> None:
    for name, column in zip(names, points.T, strict=True) if is_series(y) else ():
        if names_any([y.name], [name]) and np.array_equal(y, column):
            raise ValueError(f"y must hold the outputs, and is the input {y.name!r}.")


def fresh(problem: Problem, ledger: Ledger, calls: list[Call]) -> list[Call]:
    """The calls that are not known yet. A value replaces a failure, and nothing replaces it."""
    new: list[Call] = []
    batch: dict[Key, Call] = {}
    for call in calls:
        orders = [call] if call.asked is None else [call, call.at(call.asked)]
        found = (batch.get(order.key) or ledger.recorded(order) for order in orders)
        known = next((other for other in found if other is not None), None)
        if known is None or (known.y is None and call.y is not None):
            new.append(call)
            batch.update(dict.fromkeys(call.keys, call))
        elif not (known.y is None or call.y is None or _agrees(call, known, ledger)):
            point = dict(zip(problem.solver_inputs, call.x.tolist(), strict=True))
            raise ValueError(
                f"y conflicts with a duplicate of the point {point}: it has {known.y.tolist()}, "
                f"and now {call.y.tolist()}. Nothing was kept: "
                f"remove or correct that row. {ADVICE}"
            )
    return new


def _agrees(call: Call, known: Call, ledger: Ledger) -> bool:
    assert call.y is not None and known.y is not None
    gap = np.abs(call.y - known.y) - SIX_DIGITS * np.abs(known.y)
    if np.all(gap <= 0) or call.key == known.key:
        return bool(np.all(gap <= 0))
    # One of the two was run on rounded inputs.
    others = [known, *ledger.everything()]
    values = np.array([c.y for c in others if c.model == call.model and c.y is not None])
    return bool(np.all(gap <= 2e-3 * np.quantile(np.abs(values - np.median(values, 0)), 0.9, 0)))
