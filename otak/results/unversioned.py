"""Pickles from before the plain state, which hold inner objects: read as state version 1.

Pickle finds each old class by its name. Only the attributes that it sets on the instance are read
here, so any class will do under that name: one that is gone needs a line in `_GONE`.
"""

import importlib
import inspect
import sys
from types import ModuleType
from typing import Any

from otak.problem.space import StandardSpace

_GONE = {
    "otak.algorithms.observations": "Observations",
    "otak.algorithms.study": "Study",
    "otak.learning.hazard": "Hazard",
    "otak.problem.space": "_Continuous _Discrete",
    "otak.results.estimate": "Estimate Record Stop",
    "otak.surrogates.bridge": "OpenTURNSKernel OpenTURNSTrend",
    "otak.surrogates.constraints": "MappedProcess _no_trend",
    "otak.surrogates.forms": "Form WarpedProcess quadratic_trend",
    "otak.surrogates.gaussian_process": "GaussianProcess",
    "otak.surrogates.jumps": "Divide SteppedProcess",
    "otak.surrogates.kernels": "RadialKernel constant_trend",
    "otak.surrogates.svr": "AveragedSVR ProductKernel SVR",
    "otak.surrogates.warps": "Warp",
}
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


def _stand_in_for_gone_classes() -> None:
    def covers(self: Any) -> None: ...

    def with_side(self: Any) -> None: ...

    for path, names in _GONE.items():
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        for name in names.split():
            # A pickle finds a bound method on its object, by name.
            own = {"__module__": path, "standard": None, "covers": covers, "with_side": with_side}
            setattr(module, name, type(name, (), own))
    StandardSpace.snap = StandardSpace.canonical  # type: ignore[attr-defined]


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


_stand_in_for_gone_classes()
