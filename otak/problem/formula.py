"""A cheap formula of the user's, which reads the columns of a table by their names."""

import difflib
import inspect
import pickle
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from otak._storable import Storable
from otak._types import Array
from otak.problem.pickling import pickled_with_code

_MEMBER = re.compile(r"(.+)_(\d+)")
# A number of rows that few groups of outputs share, so that a wrong broadcast shows.
_TRIAL_ROWS = 7
_MOST_LISTED = 12

Columns = int | list[int]


class Formula(Storable):
    """The `function` that was given as the argument `role`, on a table with these `names`.

    `unnamed` names the outputs of a Python function that returns a bare array.
    """

    _stored: bytes

    def __init__(
        self, role: str, function: Any, names: Sequence[str], unnamed: Sequence[str] = ()
    ) -> None:
        self.role = role
        if isinstance(function, ot.Function | ot.FunctionImplementation):
            function = ot.Function(function)
            wanted = list(function.getInputDescription())
            self.reads: list[tuple[str, Columns]] = [
                (name, _column(role, name, names)) for name in wanted
            ]
            self.outputs = list(function.getOutputDescription())
            self.function = function
            return
        self.reads = [
            (name, _columns(role, name, names)) for name in _wanted(role, function, names)
        ]
        self.function = function
        self.outputs = self._tried(len(names), unnamed)

    @cached_property
    def function(self) -> Any:
        """It is loaded late, so that a stored result opens even where its formula cannot."""
        try:
            return pickle.loads(self._stored)
        except Exception as error:
            raise RuntimeError(
                f"The formula {self.role} could not be stored or loaded with this result: {error}"
            ) from None

    def state(self) -> dict[str, Any]:
        if "function" not in vars(self):
            return super().state()
        try:
            return super().state() | {"_stored": pickled_with_code(self.function)}
        except Exception:
            return super().state() | {"_stored": b""}

    def __getstate__(self) -> dict[str, Any]:
        """OpenTURNS pickles with dill, which leaves a script's constants behind."""
        return super().state() | {"_stored": pickled_with_code(self.function)}

    def snapshot(self) -> "Formula":
        """A copy with the constants that it reads now; or itself, if it cannot be copied."""
        if isinstance(self.function, ot.Function):
            return self
        twin = self.restored(self.state())
        try:
            return twin if twin.function else self
        except RuntimeError:
            return self

    @property
    def columns(self) -> list[int]:
        """All that it reads."""
        return [int(column) for _, own in self.reads for column in np.ravel(own)]

    def __call__(self, table: Array) -> Array:
        """A row of outputs for each row of `table`."""
        if isinstance(self.function, ot.Function):
            return evaluated(self.function, table[:, self.columns])
        try:
            return np.column_stack(list(self._named(table).values()))
        except Exception as error:
            raise ValueError(
                f"The formula {self.role} raised {type(error).__name__}: {error} It is evaluated "
                "far out in the tails, on foreseen responses too. Have it return a value there, "
                "as np.interp and np.clip do."
            ) from error

    def _named(self, table: Array) -> dict[str, Array]:
        # Copies, as a formula may change its arguments in place.
        arguments = {name: table[:, own].copy() for name, own in self.reads}
        with np.errstate(all="ignore"):
            found = self.function(**arguments)
        if isinstance(found, list | tuple):
            found = np.column_stack(np.broadcast_arrays(*found))
        named = found if isinstance(found, Mapping) else {"": found}
        return {name: _rows(value, len(table)) for name, value in named.items()}

    def _tried(self, width: int, unnamed: Sequence[str]) -> list[str]:
        """The names of its outputs, once it has shown that it treats each row apart."""
        table = np.random.default_rng(0).uniform(0.5, 1.5, (_TRIAL_ROWS, width))
        try:
            named, whole = self._named(table), self(table)
            apart = np.vstack([self(row[None]) for row in table])
        except Exception as error:
            named = self._without_rows(width, error)
        else:
            if not np.allclose(whole, apart, equal_nan=True):
                raise ValueError(
                    f"{self.role} mixes the points: it gives one point another value alone than "
                    "among others. Each argument has a row for each point, so reduce along the "
                    "columns, as in stress.max(axis=1)."
                )
        if "" in named:
            count = named[""].shape[1] if named[""].ndim == 2 else 1
            return list(unnamed) if len(unnamed) == count else [f"y{i}" for i in range(count)]
        return [
            f"{name}_{i}" if value.ndim == 2 else str(name)
            for name, value in named.items()
            for i in range(value.shape[1] if value.ndim == 2 else 1)
        ]

    def _without_rows(self, width: int, error: Exception) -> dict[str, Array]:
        """A formula that looks values up in a table may refuse those of a trial."""
        try:
            with warnings.catch_warnings():
                # Before version 2.2, NumPy only warns of the truth value of an empty array.
                warnings.filterwarnings("error", "The truth value", DeprecationWarning)
                return self._named(np.empty((0, width)))
        except Exception:
            raise ValueError(
                f"{self.role} fails on arrays with a row for each point: {type(error).__name__}: "
                f"{error}. Write it with NumPy, as np.maximum(a, b) for max(a, b), and "
                "fy[:, None] beside a matrix."
            ) from error


def evaluated(function: ot.Function, x: Array) -> Array:
    """A cheap function's values, which need not be finite."""
    evaluation = function.getEvaluation()
    evaluation.setCheckOutput(False)  # or one value that is not finite fails them all
    values = evaluation(ot.Sample(np.ascontiguousarray(x)))
    return np.array(values).reshape(len(x), function.getOutputDimension())


def _rows(value: Any, count: int) -> Array:
    if value is None:
        raise TypeError("it returns None")
    values = np.asarray(value, dtype=float)
    if values.ndim == 0:
        return np.full(count, values)
    if values.ndim > 2 or len(values) != count:
        raise ValueError(f"it returns the shape {values.shape} for {count} points")
    return values


def _wanted(role: str, function: Callable[..., Any], names: Sequence[str]) -> list[str]:
    """Its parameters; one that has a default keeps it, unless a column has its name."""
    if not callable(function):
        raise TypeError(
            f"{role} must be an ot.Function, a Python function or None, got "
            f"{type(function).__name__}."
        )
    parameters = inspect.signature(function).parameters.values()
    if any(p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters):
        raise TypeError(
            f"{role} must name what it reads by its parameters, as in lambda stress, fy: fy - "
            f"stress; it has {inspect.signature(function)}."
        )
    known = {*names, *_groups(names)}
    return [p.name for p in parameters if p.default is p.empty or p.name in known]


def _groups(names: Sequence[str]) -> dict[str, list[int]]:
    """The columns of ``stress_0``, ``stress_1`` and so on, under ``stress``."""
    members: dict[str, list[tuple[int, int]]] = {}
    for column, name in enumerate(names):
        if found := _MEMBER.fullmatch(name):
            members.setdefault(found[1], []).append((int(found[2]), column))
    return {name: [column for _, column in sorted(own)] for name, own in members.items()}


def _columns(role: str, name: str, names: Sequence[str]) -> Columns:
    if (group := _groups(names).get(name)) is None:
        return _column(role, name, names)
    if name in names or len({names[column] for column in group}) < len(group):
        raise _ambiguous(role, name)
    return group


def _column(role: str, name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise ValueError(f"{role} reads {name!r}, which is none of {listed(names, name)}")
    if list(names).count(name) > 1:
        raise _ambiguous(role, name)
    return list(names).index(name)


def _ambiguous(role: str, name: str) -> ValueError:
    return ValueError(
        f"{role} reads {name!r}, which is ambiguous: several of the model's inputs, the outputs of "
        "before and the solver's outputs have that name. Rename one of them."
    )


def listed(names: Sequence[str], wrong: str) -> str:
    """For a message: the `names` that there are, and the one that may have been meant."""
    members = {column for own in _groups(names).values() if len(own) > 3 for column in own}
    short = [name for i, name in enumerate(names) if i not in members]
    short += [name for name, own in _groups(names).items() if own[0] in members]
    text = ", ".join(short[:_MOST_LISTED]) + (", ..." if len(short) > _MOST_LISTED else "")
    lowered = {name.lower(): name for name in short}
    near = difflib.get_close_matches(wrong.lower(), lowered, 1)
    return f"{text}. Did you mean {lowered[near[0]]!r}?" if near else f"{text}."
