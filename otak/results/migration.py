"""Reading the objects of state version 1, in which a calibration was part of its surrogate."""

from collections.abc import Callable
from typing import Any

from otak.surrogates.gp.rational import RationalProcess
from otak.surrogates.gp.stepped import SteppedProcess
from otak.surrogates.outputs.worst_case import WorstCase
from otak.surrogates.pieces.piecewise import Piecewise
from otak.surrogates.svr.regression import AveragedSVR
from otak.surrogates.wrappers import Calibrated

_KINDS = {"Hazard": "CrashRegion", "Divide": "Separator", "MappedProcess": "FeatureProcess"}
_FIELDS = {"snap": "features", "doubts": "scales"}
_OF_PROCESSES = _FIELDS | {name: f"_{name}" for name in ("whiten", "mix", "basis")}
_BUILT: dict[str, tuple[Callable[..., Any], str]] = {
    "SteppedProcess": (SteppedProcess, "sided divide"),
    "RationalProcess": (RationalProcess, "numerator slope features design"),
    "Piecewise": (Piecewise, "smooth regions sign design labels"),
    "AveragedSVR": (AveragedSVR, "models snap"),
}


def from_1(old: dict[str, Any], build: Callable[[dict[str, Any]], Any]) -> Any:
    """The object of these fields, whose own fields are objects already; `build` reads today's."""
    if (kind := old.get("@")) is None:
        return old
    if kind == "method":
        name = old["name"]  # a crash region used to be held by its method
        return (
            old["of"]
            if name == "covers"
            else build(old | {"name": name.replace("snap", "canonical")})
        )
    if kind == "Hazard":
        old["canonical"] = None
    if kind == "WorstCase":
        gap = getattr(old["gap"], "inner", old["gap"])
        own = (old[name] for name in ("constant", "values", "errors", "broken"))
        return WorstCase(gap, *own).with_parts([old["gap"]])
    widening, crashes = old.pop("widening", 1.0), old.pop("blind", None)
    if kind in _BUILT:
        found = _BUILT[kind][0](*(old[name] for name in _BUILT[kind][1].split()))
    else:
        names = _OF_PROCESSES if "whiten" in old else _FIELDS
        found = build({names.get(n, n): v for n, v in old.items()} | {"@": _KINDS.get(kind, kind)})
    return found if widening == 1 and crashes is None else Calibrated(found, widening, crashes)
