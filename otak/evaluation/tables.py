"""Tables of inputs and outputs, from users and for them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array

_UNNAMED = re.compile(r"([vxXy]|data_)?\d*|None")


def named_sample(values: Any, names: Sequence[str]) -> ot.Sample:
    values = np.asarray(values, dtype=float).reshape(-1, len(names))
    sample = ot.Sample(values) if len(values) else ot.Sample(0, len(names))
    sample.setDescription(list(names))
    return sample


def _named_columns(table: Any) -> list[tuple[str, Any]]:
    if isinstance(table, ot.Sample):
        return list(zip(table.getDescription(), np.array(table).T, strict=False))
    if getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in table.dtype.names]
    is_row = hasattr(table, "keys") and all(isinstance(name, str) for name in table.keys())  # noqa: SIM118
    if isinstance(table, Mapping) or hasattr(table, "columns") or is_row:
        return [(str(name).strip(), values) for name, values in table.items()]
    return []


def _in_order(
    name: str, found: list[tuple[str, Any]], columns: Sequence[str], aliases: Sequence[str]
) -> list[Any]:
    """By name; by position only where names cannot tell the order."""
    names = [label for label, _ in found]
    for wanted in (columns, aliases):
        if wanted and len(set(wanted)) == len(wanted) and all(names.count(n) == 1 for n in wanted):
            return [found[names.index(label)][1] for label in wanted]
    unnamed = any(all(map(_UNNAMED.fullmatch, labels)) for labels in (names, columns))
    if unnamed or names == list(columns) or len(names) == len(columns) == 1:
        return [values for _, values in found]
    raise ValueError(
        f"{name} must have the columns {list(columns)}, each once; it has {names}. Rename them, or "
        "give a plain array in that order."
    )


def read_table(
    name: str, table: Any, columns: Sequence[str], finite: bool = True, aliases: Sequence[str] = ()
) -> Array:
    """Return `table` as an array with one column for each of `columns`, also called `aliases`."""
    found = _named_columns(table)
    ordered = _in_order(name, found, columns, aliases) if found else None
    try:
        if ordered is None:
            values = np.array(table, dtype=float)
        else:
            values = np.column_stack([np.asarray(column, dtype=float) for column in ordered])
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a table of numbers: {error}") from None
    if values.size == 0:
        return np.empty((0, len(columns)))
    if values.ndim < 2:
        values = values.reshape((-1, 1) if len(columns) == 1 else (1, -1))
    if values.ndim != 2 or values.shape[1] != len(columns):
        raise ValueError(
            f"{name} must have {len(columns)} column(s), {list(columns)}, and one row for each "
            f"point; its shape is {values.shape}."
        )
    if finite and not np.isfinite(values).all():
        row = int(np.flatnonzero(~np.isfinite(values).all(axis=1))[0])
        raise ValueError(f"{name} has NaN or inf in row {row}: remove or correct that row.")
    return values
