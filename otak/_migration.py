"""What earlier releases pickled, read as today's state.

The first release pickled its inner objects. ``pickle.load`` imports each class from where it was
then, so a module of two lines stays at each such place, and gets an empty class from here. Only
the attributes that pickle sets on it are read, into state version 1. `from_1` does the rest.
"""

import inspect
from collections.abc import Callable
from typing import Any

_GONE = (
    *("Observations", "Study", "Hazard", "Estimate", "Record", "Stop", "Form", "Warp", "Divide"),
    *("OpenTURNSKernel", "OpenTURNSTrend", "RadialKernel", "ProductKernel", "SVR", "AveragedSVR"),
    *("GaussianProcess", "MappedProcess", "WarpedProcess", "SteppedProcess"),
    *("_no_trend", "constant_trend", "quadratic_trend", "_Continuous", "_Discrete"),
)
_PUBLIC = ("Kriging", "UFunction", "EFFunction", "HFunction")
# What no result reads, and caches, which are computed again.
_UNUSED = ("_marginals", "form", "_readers", "_panels", "_correlations", "_scaled")
_SETTINGS = {
    "_maximum_calls": "MaximumCallsNumber",
    "_maximum_variation": "MaximumCoefficientOfVariation",
    "_maximum_duration": "MaximumTimeDuration",
    "_maximum_population": "MaximumPopulationSize",
    "_maximum_modelling": "MaximumModellingError",
    "_maximum_sampling": "MaximumSamplingError",
    "_design_size": "InitialDesignSize",
    "_given": "InitialDesign",
    "_kriging": "Surrogate",
    "_challenges": "ChallengesNumber",
    "_form_result": "FORMResult",
    "_generations": "GenerationsNumber",
    "_conditional": "ConditionalProbability",
    "_criterion": "SelectionCriterion",
    "_thresholds": "ProbabilityThresholds",
} | {
    f"_{words}": words.title().replace("_", "")
    for words in (
        *("block_size", "progress_callback", "stop_callback", "population_size", "maximum_cost"),
        *("learning_function", "shared_model", "design_points", "power", "kernel", "order"),
        *("training_size", "subset_size"),
    )
}

# In state version 1: the kinds and fields that have been renamed, and the arguments of those that
# are built again.
_KINDS = {"Hazard": "CrashRegion", "Divide": "Separator", "MappedProcess": "FeatureProcess"}
_FIELDS = {"snap": "features", "doubts": "scales"}
_OF_PROCESSES = _FIELDS | {name: f"_{name}" for name in ("whiten", "mix", "basis")}
_BUILT = {
    "SteppedProcess": "sided divide",
    "RationalProcess": "numerator slope features design",
    "Piecewise": "smooth regions sign design labels",
    "AveragedSVR": "models snap",
}


class _Gone:
    """A pickle finds a bound method on its object, by name."""

    standard = None

    def covers(self) -> None: ...

    def with_side(self) -> None: ...


def __getattr__(name: str) -> Any:
    if name not in _GONE:
        raise AttributeError(name)
    return type(name, (_Gone,), {"__module__": __name__})


def _plain(old: Any) -> Any:
    if type(old) in (list, tuple):
        return type(old)(map(_plain, old))
    if type(old) is dict:
        return {name: _plain(item) for name, item in old.items()}
    if not str(getattr(old, "__module__", "")).startswith("otak.") or type(old).__name__ in _PUBLIC:
        return old
    if inspect.ismethod(old):
        return {"@": "method", "of": _plain(old.__self__), "name": old.__name__}
    if inspect.isclass(old):
        return {"@": "trend", "name": old.__name__.strip("_").removesuffix("_trend")}
    fields = {name.lstrip("_"): _plain(v) for name, v in vars(old).items() if name not in _UNUSED}
    if (kind := type(old).__name__.lstrip("_")) in ("Split", "Variance"):
        return fields
    if kind == "Estimate":
        details = fields["details"]
        for surrogate, factor in zip(
            fields["surrogates"], details.pop("factors", ()), strict=False
        ):
            surrogate["widening"] = factor
        if "split" in details:
            details["jointVariance"] = details.pop("split")["joint"]
    return {"@": kind} | ({"envelope": None} if kind == "Component" else {}) | fields


def result_state(record: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of an old result's record."""
    return {"version": 1, "record": {"@": "Record"} | _plain(record)}


def algorithm_state(old: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of an old algorithm."""
    study, evaluator = vars(old["_study"]), vars(old["_evaluator"])
    ledger, journal = vars(evaluator["ledger"]), evaluator["journal"]
    fields = {name: old[f"_{name}"] for name in ("problem", "stop", "verdict", "duration")}
    fields |= {name: study[name] for name in ("seed", "asking", "estimate", "history")}
    fields |= {
        "settings": {new: old[name] for name, new in _SETTINGS.items() if name in old}
        | {"FailedCallPolicy": evaluator["policy"]},
        "calls": [*ledger["calls"], *ledger["shelf"].values(), *evaluator["_late"]],
        "asked": list(ledger["asked"].values()),
        "notes": {},
        "last_asked": old["_asked"],
        "inherited": evaluator["inherited"],
        "journal": journal and vars(journal)["path"],
    }
    return {"version": 1} | _plain(fields)


def from_1(
    old: dict[str, Any], build: Callable[[dict[str, Any]], Any], class_of: Callable[[str], Any]
) -> Any:
    """The object of these fields, whose own fields are objects already; `build` reads today's.

    In version 1, a calibration was part of its surrogate.
    """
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
        return class_of(kind)(gap, *own).with_parts([old["gap"]])
    widening, crashes = old.pop("widening", 1.0), old.pop("blind", None)
    if kind in _BUILT:
        found = class_of(kind)(*(old[name] for name in _BUILT[kind].split()))
    else:
        names = _OF_PROCESSES if "whiten" in old else _FIELDS
        found = build({names.get(n, n): v for n, v in old.items()} | {"@": _KINDS.get(kind, kind)})
    if widening == 1 and crashes is None:
        return found
    return class_of("Calibrated")(found, widening, crashes)
