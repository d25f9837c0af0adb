"""The plain state in which results and algorithms are pickled.

It holds numbers, texts, arrays, containers, and OpenTURNS's or the user's own objects. Each inner
object is a dictionary of its kind and its fields, so its class is free to move or be renamed. To
change what a field means, raise `VERSION` and convert the earlier states in `opened`.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from otak.evaluation.ledger import Call, Order
from otak.learning.hazard import Hazard
from otak.problem.envelope import Envelope
from otak.problem.features import _Physical
from otak.problem.problem import Component, Gate, Limit, Problem
from otak.problem.space import StandardSpace
from otak.results.estimate import Estimate, Stop
from otak.results.record import Record
from otak.sampling.population import Population
from otak.surrogates.borders import Level
from otak.surrogates.bridge import OpenTURNSKernel, OpenTURNSTrend
from otak.surrogates.constraints import MappedProcess, _no_trend
from otak.surrogates.forms import WarpedProcess, quadratic_trend
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.jumps import Divide, SteppedProcess
from otak.surrogates.kernels import RadialKernel, constant_trend, linear_trend
from otak.surrogates.outputs import Group, LeastGap, WorstCase
from otak.surrogates.pieces import Piecewise, Region
from otak.surrogates.rational import RationalProcess
from otak.surrogates.svr import SVR, AveragedSVR, ProductKernel
from otak.surrogates.warps import Warp

VERSION = 1

# These are built again from the attributes named, which are their arguments in order.
_BUILT: dict[str, tuple[type, str]] = {
    "Record": (Record, "method problem seed calls estimate history stop duration"),
    "Problem": (Problem, "event space input_names models components limits gate costs"),
    "StandardSpace": (StandardSpace, "distribution"),
    "Component": (Component, "model output sign threshold name envelope"),
    "Envelope": (Envelope, "lower upper mesh"),
    "Limit": (Limit, "component sign offset strict"),
    "Gate": (Gate, "union members"),
    "Order": (Order, "model x"),
    "Call": (Call, "model x y error duration paid asked lost"),
    "Estimate": (
        Estimate,
        "probability sampling_variance surrogate_variance failures surrogates below above details",
    ),
    "Stop": (Stop, "converged message"),
    "Population": (Population, "u weights size"),
    "Hazard": (Hazard, "_good bad"),
    "Physical": (_Physical, "space columns table"),
    "RadialKernel": (RadialKernel, "smoothness scales axes"),
    "ProductKernel": (ProductKernel, "gamma smoothness"),
    "OpenTURNSKernel": (OpenTURNSKernel, "model"),
    "OpenTURNSTrend": (OpenTURNSTrend, "basis"),
    "Warp": (Warp, "kind knee"),
    "Divide": (Divide, "curved centre root"),
    "SteppedProcess": (SteppedProcess, "_sided divide widening blind"),
    "Piecewise": (Piecewise, "smooth regions sign design labels"),
    "Level": (Level, "piece centre slope features others"),
    "RationalProcess": (RationalProcess, "numerator slope features design widening blind"),
    "Group": (Group, "process outputs weights coefficients loadings offsets spreads doubts errors"),
    "WorstCase": (WorstCase, "gap constant values errors broken"),
    "AveragedSVR": (AveragedSVR, "models snap"),
}
# These are given their attributes back: a new fit would not repeat them to the last digit.
_PROCESS = (
    "u values kernel trend snap blind bounds widening nugget variance coefficients weights "
    "_whiten _mix _basis"
)
_FITTED: dict[str, tuple[type, str]] = {
    "GaussianProcess": (GaussianProcess, _PROCESS),
    "Region": (Region, _PROCESS),
    "MappedProcess": (MappedProcess, f"{_PROCESS} design"),
    "WarpedProcess": (WarpedProcess, f"{_PROCESS} design warping noise"),
    "LeastGap": (LeastGap, "groups constant u values widening blind"),
    "SVR": (SVR, "u g kernel bias weights errors error"),
}
_TRENDS = {
    "constant": constant_trend,
    "linear": linear_trend,
    "quadratic": quadratic_trend,
    "no": _no_trend,
}
_KINDS = {cls: (kind, names.split()) for kind, (cls, names) in (_BUILT | _FITTED).items()}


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
        if type(value) not in _KINDS:
            return value
        if id(value) not in seen:
            kind, names = _KINDS[type(value)]
            seen[id(value)] = {"@": kind} | {n.lstrip("_"): plain(getattr(value, n)) for n in names}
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
            seen[id(value)] = _object({name: live(item) for name, item in value.items()})
        return seen[id(value)]

    return live(dict(state))


def _object(fields: dict[str, Any]) -> Any:
    if (kind := fields.get("@")) is None:
        return fields
    if kind == "method":
        return getattr(fields["of"], fields["name"])
    if kind == "trend":
        return _TRENDS[fields["name"]]
    cls, names = _BUILT.get(kind) or _FITTED[kind]
    values = {name: fields[name.lstrip("_")] for name in names.split()}
    if kind == "StandardSpace":
        try:
            return StandardSpace(fields["distribution"])
        except ValueError as refusal:
            return _RefusedSpace(fields["distribution"], refusal)
    if kind in _BUILT:
        return cls(*values.values())
    fitted: Any = object.__new__(cls)
    vars(fitted).update(values)
    return fitted
