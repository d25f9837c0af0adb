"""What a report must say of a run, besides its answer. It is kept as plain text and numbers."""

import math
import platform
import re
import time
from typing import Any

import numpy as np
import openturns as ot
import scipy

import otak
from otak.evaluation.evaluator import Evaluator
from otak.inference.settings import Settings
from otak.inference.study import Study
from otak.results.record import Context

_ALWAYS_LISTED = (
    "MaximumCoefficientOfVariation",
    "MaximumCallsNumber",
    "BlockSize",
    "FailedCallPolicy",
)
# These belong to the question, which the report gives elsewhere.
_NOT_LISTED = (
    *("Asked", "Probability", "Input", "Interval", "ProgressCallback"),
    *("Targets", "Shares", "SharesMade", "NextJournal"),
    *("Evidence", "Ages", "Renewed", "SurvivedAge"),
)
_LONGEST_VALUE = 200  # characters


def context(study: Study, evaluator: Evaluator, coarse: tuple[int, float]) -> Context:
    ledger = study.ledger
    tests = [i for i, c in enumerate(ledger.everything()) if not ledger.optional.isdisjoint(c.keys)]
    return {
        "settings": _settings(study.settings),
        "asPublished": study.settings.as_published,
        "policy": evaluator.policy,
        "journal": evaluator.journal.path if evaluator.journal else None,
        "notes": dict(study.notes),
        "tests": tests,
        "otherCalls": study.other_calls,
        "coarse": coarse,
        "time": time.time(),
        "versions": {
            "otak": otak.__version__,
            "OpenTURNS": ot.__version__,
            "NumPy": np.__version__,
            "SciPy": scipy.__version__,
            "Python": f"{platform.python_version()} on {platform.system()}",
        },
    }


def _settings(settings: Settings) -> list[tuple[str, str, bool]]:
    """The name of each setting, its value, and whether the user has given it."""
    names = dict.fromkeys([*_ALWAYS_LISTED, *settings._defaults(), *settings.given])
    values = {name: settings[name] for name in names if name not in _NOT_LISTED}
    if "InitialDesignSize" in values:
        values["InitialDesignSize"] = settings.design_size
    return [(n, _text(v), n in settings.given) for n, v in values.items() if v is not None]


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return f"{len(value)} points"
    if isinstance(value, float) and math.isinf(value):
        return "no limit"
    text = getattr(value, "__name__", None) or str(list(value) if type(value) is tuple else value)
    if re.search(r" at 0x[0-9a-fA-F]+>", text):
        return type(value).__name__
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
