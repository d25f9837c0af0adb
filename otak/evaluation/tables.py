"""Tables of inputs and outputs, from users and for them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array

_NUMBERED = re.compile(r"(v|x|y|data_|)(\d+)|y|none|")
_BLANKS = ("", "None", "<NA>")
_COMMA = '. If its comma is a decimal one, read the file with decimal=","'


def named_sample(values: Any, names: Sequence[str]) -> ot.Sample:
    values = np.asarray(values, dtype=float).reshape(-1, len(names))
    sample = ot.Sample(values) if len(values) else ot.Sample(0, len(names))
    sample.setDescription(list(names))
    return sample


def folded(names: Sequence[Any]) -> list[str]:
    return [re.sub(r"[\s\ufeff]", "", str(name)).casefold() for name in names]


def _first_number(names: Sequence[str]) -> int | None:
    """Where folded `names` start, if they only count the columns, as v0, v1 or x1, x2 do."""
    found = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(found) < len(names) or len({match[1] for match in found}) > 1:
        return None
    numbers = [int(match[2] or i) for i, match in enumerate(found)]
    return numbers[0] if numbers[0] < 2 and np.all(np.diff(numbers) == 1) else None


def _named_columns(table: Any) -> list[tuple[str, Any]]:
    if isinstance(table, ot.Sample):
        return list(zip(table.getDescription(), np.array(table).T, strict=False))
    if hasattr(table, "_asdict"):  # a named tuple, as DataFrame.itertuples gives
        return list(table._asdict().items())
    if isinstance(table, ot.PointWithDescription):
        return list(zip(table.getDescription(), table, strict=False))
    if getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in table.dtype.names]
    is_row = hasattr(table, "keys") and all(isinstance(name, str) for name in table.keys())  # noqa: SIM118
    if isinstance(table, Mapping) or hasattr(table, "columns") or is_row:
        return [(str(name), values) for name, values in table.items()]
    return []


def column_order(
    name: str,
    names: list[str],
    columns: Sequence[str],
    aliases: Sequence[str],
    others: Sequence[str],
) -> list[int]:
    """By name; by position only where no name speaks against it."""
    exact = [(names, list(columns)), (names, list(aliases))]
    for have, wanted in exact + [(folded(a), folded(b)) for a, b in exact]:
        counts, places = Counter(have), {label: i for i, label in enumerate(have)}
        if len(set(wanted)) == len(columns) and all(counts[n] == 1 for n in wanted):
            return [places[label] for label in wanted]
    have, wanted = folded(names), folded(columns)
    foreign = set(have) & set(folded(others)) - set(wanted)
    known = set(have) & {*wanted, *folded(aliases)}
    # Names that a library has made up count from 0, and mean nothing.
    unnamed = _first_number(wanted) == 0 or len(set(wanted)) < len(wanted)
    numbered = all(map(_NUMBERED.fullmatch, have))
    if numbered and (first := _first_number(have)) is not None:
        positional = first == 0 or unnamed or not known
    else:
        positional = unnamed and not known and not numbered
    if have == wanted or (positional and not foreign):
        return list(range(len(names)))
    advice = "Rename them, or give a plain array in that order."
    if re.search(r"[;,\t]|^sep=|Unnamed", " ".join(names)):
        advice += " If they come from a file, check its separator, and skip any title above them."
    raise ValueError(
        f"{name} must have the columns {list(columns)}, each once; it has {names}. {advice}"
    )


def read_numbers(values: Any) -> Array:
    """A masked value is a missing one: NumPy would give the number that lies under the mask."""
    if isinstance(values, list | tuple) and any(map(_may_be_masked, values)):
        return np.array([read_numbers(part) for part in values])
    if isinstance(values, np.ma.MaskedArray):
        return np.array(np.ma.filled(values.astype(float), np.nan))
    cells = np.asarray(values)
    if cells.dtype.kind in "mMc":  # NumPy would make other numbers of dates and complex ones
        raise TypeError(f"it holds values of the type {cells.dtype}")
    if cells.dtype.kind in "OU":
        return np.vectorize(_number, [float])(np.asarray(values, dtype=object))
    return cells.astype(float)


def _may_be_masked(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ma.MaskedArray)


def _number(cell: Any) -> float:
    """A spreadsheet's reader leaves text in a column if one of its cells is odd."""
    if str(cell).strip() in _BLANKS:
        return np.nan
    try:
        return float(cell.replace("\N{MINUS SIGN}", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        advice = _COMMA if isinstance(cell, str) and "," in cell else ""
        raise ValueError(f"{cell!r} is not a number{advice}") from None


def has_names(row: Any) -> bool:
    if getattr(getattr(row, "dtype", None), "names", None):
        return True
    return hasattr(row, "keys") or hasattr(row, "_asdict") or type(row) is ot.PointWithDescription


def read_table(
    name: str,
    table: Any,
    columns: Sequence[str],
    finite: bool = True,
    aliases: Sequence[str] = (),
    others: Sequence[str] = (),
) -> Array:
    """Return `table` as an array with one column for each of `columns`, also called `aliases`.

    `others` are the names of other quantities, which must not be taken for these.
    """
    if isinstance(table, list | tuple) and any(map(has_names, table)):
        return np.vstack([read_table(name, row, columns, finite, aliases, others) for row in table])
    found = _named_columns(table)
    order = column_order(name, [n for n, _ in found], columns, aliases, others) if found else None
    try:
        if order is None:
            values = read_numbers(table)
        else:
            values = np.column_stack([read_numbers(found[i][1]) for i in order])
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
    if finite:
        refuse_rows(name, ~np.isfinite(values).all(axis=1))
    return values


def refuse_rows(name: str, has_gaps: Array | np.bool_) -> None:
    if has_gaps.any():
        row = np.argmax(has_gaps)
        raise ValueError(f"{name} has NaN or inf in row {row}: remove or correct that row.")
