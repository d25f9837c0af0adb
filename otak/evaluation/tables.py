"""Reading the tables of inputs and outputs that users give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otak._types import Array


def read_table(name: str, table: Any, columns: Sequence[str], finite: bool = True) -> Array:
    """Return `table` as an array with one column for each of `columns`."""
    try:
        values = np.array(table, dtype=float)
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
