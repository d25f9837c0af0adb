"""Rows that pandas has labelled. It is only imported for a user who gives its objects."""

from collections.abc import Mapping, Sequence
from typing import Any

from otak.evaluation.tables import folded


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def names_any(labels: Sequence[Any], names: Sequence[str]) -> bool:
    return not set(folded(labels)).isdisjoint(folded(names))


def framed(name: str, table: Any, names: Sequence[str], width: int) -> Any:
    """A list or a dict of Series as the DataFrame that it stands for; another `table` as it is.

    It should have `width` columns, with some of the `names`.
    """
    is_dict, is_list = isinstance(table, Mapping), isinstance(table, list | tuple)
    parts = list(table.values() if is_dict else table if is_list else ())
    series = [part for part in parts if is_series(part)]
    if not series or (is_list and len(series) < len(parts)):
        return table
    import pandas as pd

    titles = list(table) if is_dict else [part.name for part in parts]
    labels = series[0].index
    if names_any(titles, names) or names_any(labels, names):
        are_columns = names_any(titles, names)
    elif is_dict or not len(parts) == len(labels) == width > 1:
        are_columns = len(parts) == width
    elif are_columns := all(isinstance(title, str) for title in titles):
        raise ValueError(
            f"{name} is a list of Series, whose names {titles} do not tell whether they are rows "
            "or columns. Give a DataFrame."
        )
    if not are_columns and None in titles:
        return table  # rows with no labels of their own
    try:
        frame = pd.DataFrame(table if is_dict else dict(enumerate(parts)))
    except ValueError as error:
        raise ValueError(f"The Series of {name} cannot be matched by label: {error}.") from None
    if is_list and None not in titles:
        frame.columns = pd.Index(titles)
    return frame if are_columns else frame.T


def aligned(name: str, table: Any, x: Any, size: int, columns: Sequence[str]) -> Any:
    """`table` in the order of the `size` rows of `x`, if it has labels for them."""
    if not hasattr(table, "iloc") or len(table) != size:
        return table
    index = table.index
    # The label of a lone value names its job, unless it is the name of a column.
    is_job = table.ndim == 1 and size == 1 and isinstance(index[0], str)
    if size < 2 and not (is_job and not names_any(index, columns)):
        return table
    own, plain = list(index), list(range(size))
    theirs = list(x.index) if hasattr(x, "iloc") and (x.ndim == 2 or size > 1) else None
    if theirs is None:
        is_clear = index.dtype.kind not in "iu" or index.is_monotonic_increasing
    elif own == theirs or set(own) != set(theirs):
        is_clear = own in (theirs, plain) or (theirs == plain and index.is_monotonic_increasing)
    elif is_clear := index.is_unique and plain not in (own, theirs):
        # A plain index may come from reset_index, and then says nothing of the other's labels.
        table = table.loc[x.index]
    if not is_clear:
        raise ValueError(
            f"The index of {name} does not tell which row of x each of its rows is for. Give both "
            f"the same index, as {name}.loc[x.index] does if the labels match, or give "
            f"{name}.to_numpy() if its rows are in the order of x."
        )
    return table.reset_index(drop=True)
