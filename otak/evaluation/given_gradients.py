"""The gradients that a user gives with their calls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.labels import aligned, framed, is_series, names_any
from otak.evaluation.tables import column_order, has_names, read_numbers, read_table
from otak.problem.problem import Problem


def read_gradients(
    problem: Problem, table: Any, x: Any, size: int, outputs: Sequence[str]
) -> Array:
    """For each of the `size` rows of `x`, a matrix with a row an input and a column an output."""
    names, aliases = problem.solver_inputs, list(problem.solvers[0].getInputDescription())
    labels = [*names, *aliases]

    def matrix(own: Any) -> Any:
        """Of one point."""
        if hasattr(own, "columns"):
            own = own.T if names_any(own.columns, labels) else own
            rows = column_order("gradient", list(map(str, own.index)), names, aliases, ())
            return read_table("gradient", own.iloc[rows], outputs, False)
        if has_names(own):
            return read_table("gradient", own, names, False, aliases).T
        return np.array(own) if isinstance(own, ot.Matrix) else own

    table = framed("gradient", table, labels, len(names))
    is_frame = hasattr(table, "columns")
    is_matrix = isinstance(table, ot.Matrix) or (is_frame and max(len(table), len(outputs)) > 1)
    if size == 1 and is_matrix:
        table = [table]
    elif is_series(table) and table.dtype == object and len(table) == size:  # a cell a point
        table = aligned("gradient", table, x, size, labels)
    elif has_names(table) and len(outputs) > 1:
        raise TypeError(
            "gradient must be a list with a matrix for each point, for several outputs."
        )
    elif has_names(table) or (isinstance(table, ot.Sample) and len(outputs) == 1):
        table = aligned("gradient", table, x, size, labels)
        table = read_table("gradient", table, names, False, aliases)
    parts = [matrix(own) for own in table] if np.iterable(table) else table
    try:
        values = read_numbers(parts)
    except (TypeError, ValueError) as error:
        raise TypeError(f"gradient must be a table of numbers: {error}") from None
    shape = size, len(names), len(outputs)
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(
            f"gradient must have the shape {shape}: for each point, the matrix that "
            f"model.gradient(x) returns, with a row for each input. Its shape is {values.shape}."
        )
    return values.reshape(shape)
