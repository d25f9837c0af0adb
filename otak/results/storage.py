"""The plain state in which results and algorithms are pickled.

It holds numbers, texts, arrays, containers, and OpenTURNS's or the user's own objects. Each inner
object is a dictionary of its kind and its fields, so its class is free to move. To change what a
field means, raise `VERSION` and convert the earlier states in `otak/_migration.py`.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from otak import _migration, surrogates
from otak._storable import Storable
from otak.core import lifetime, margin, shaped  # noqa: F401 (their classes are stored)
from otak.evaluation.crash_region import CrashRegion
from otak.evaluation.ledger import Call, Order
from otak.inference.estimate import Estimate, Stop
from otak.problem.envelope import Envelope
from otak.problem.features import _Physical
from otak.problem.problem import Component, Gate, Limit, Problem
from otak.problem.space import StandardSpace
from otak.results.record import Record
from otak.sampling.population import Population
from otak.surrogates.gp.forms import quadratic_trend
from otak.surrogates.gp.kernels import constant_trend, linear_trend, no_trend

VERSION = 2

# A `Storable`, as every surrogate is, gives its own state. These others are built again from the
# attributes named, which are their arguments in order. An attribute may be added at the end, with
# a default for the states that lack it.
_BUILT: dict[str, tuple[type, str]] = {
    "Record": (
        Record,
        "method problem seed calls estimate history stop duration context composed_calls",
    ),
    "Problem": (Problem, "event space input_names models components limits gate costs wiring"),
    "StandardSpace": (StandardSpace, "distribution"),
    "Component": (Component, "model output sign threshold name envelope"),
    "Envelope": (Envelope, "lower upper mesh"),
    "Limit": (Limit, "component sign offset strict"),
    "Gate": (Gate, "union members"),
    "Order": (Order, "model x replicate"),
    "Call": (
        Call,
        "model x y error duration paid asked lost attempt partial gradient replicate rank",
    ),
    "Estimate": (
        Estimate,
        "probability sampling_variance surrogate_variance failures surrogates below above details "
        "noise",
    ),
    "Stop": (Stop, "converged message"),
    "Population": (Population, "u weights size"),
    "CrashRegion": (CrashRegion, "good bad canonical"),
    "Physical": (_Physical, "space columns table"),
}
_BY_KEYWORD = ("replicate", "rank", "wiring")
_TRENDS = {
    "constant": constant_trend,
    "linear": linear_trend,
    "quadratic": quadratic_trend,
    "no": no_trend,
}
_KINDS = {cls: (kind, names.split()) for kind, (cls, names) in _BUILT.items()}


class _RefusedSpace:
    """Of a law that an earlier release took: what was stored opens, and no more is computed."""

    def __init__(self, distribution: Any, refusal: ValueError) -> None:
        self.distribution, self._refusal = distribution, refusal
        self.dimension = self.physical_dimension = distribution.getDimension()

    def __getattr__(self, name: str) -> Any:
        return self.refuse

    def refuse(self, *arguments: Any) -> Any:
        raise self._refusal


_KINDS[_RefusedSpace] = _KINDS[StandardSpace]


def stored(**fields: Any) -> dict[str, Any]:
    """The plain state of `fields`."""
    seen: dict[int, Any] = {}

    def plain(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(plain, value))
        if type(value) is dict:
            return {name: plain(item) for name, item in value.items()}
        if inspect.ismethod(value) and type(value.__self__) in _KINDS:
            return {"@": "method", "of": plain(value.__self__), "name": value.__name__}
        if inspect.isfunction(value) and value in _TRENDS.values():
            return {"@": "trend", "name": next(n for n, t in _TRENDS.items() if t is value)}
        if id(value) not in seen and isinstance(value, Storable):
            seen[id(value)] = {"@": type(value).__name__} | plain(value.state())
        elif id(value) not in seen:
            if type(value) not in _KINDS:
                return value
            kind, names = _KINDS[type(value)]
            seen[id(value)] = {"@": kind} | {name: plain(getattr(value, name)) for name in names}
        return seen[id(value)]

    return {"version": VERSION} | plain(fields)


def opened(state: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that `state` was `stored` from."""
    if state["version"] > VERSION:
        raise ValueError(
            f"This pickle has format version {state['version']}, newer than the {VERSION} that "
            "this otak reads. Upgrade otak."
        )
    seen: dict[int, Any] = {}

    def live(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(live, value))
        if type(value) is not dict:
            return value
        if id(value) not in seen:
            fields = {name: live(item) for name, item in value.items()}
            if state["version"] == 1:
                seen[id(value)] = _migration.from_1(fields, _object, _class_of)
            else:
                seen[id(value)] = _object(fields)
        return seen[id(value)]

    return live(dict(state))


def _object(fields: dict[str, Any]) -> Any:
    if (kind := fields.pop("@", None)) is None:
        return fields
    if kind == "method":
        return getattr(fields["of"], fields["name"])
    if kind == "trend":
        return _TRENDS[fields["name"]]
    if kind == "StandardSpace":
        try:
            return StandardSpace(fields["distribution"])
        except ValueError as refusal:
            return _RefusedSpace(fields["distribution"], refusal)
    if kind in _BUILT:
        cls, names = _BUILT[kind]
        named = {name: fields.pop(name) for name in _BY_KEYWORD if name in fields}
        return cls(*(fields[name] for name in names.split() if name in fields), **named)
    return _class_of(kind).restored(fields)


def _class_of(kind: str) -> type[Storable]:
    if kind not in Storable.kinds:  # a class is known once its module has been imported
        for module in pkgutil.walk_packages(surrogates.__path__, "otak.surrogates."):
            importlib.import_module(module.name)
    return Storable.kinds[kind]
