"""A journal's first line: which model its calls are of."""

import hashlib
import json
import re
from typing import Any

import openturns as ot

from otak.evaluation.journal_rows import FORMAT, VERSION
from otak.problem.problem import Problem

SOLVER_PREFIX = "ExternalModel_"
"""Followed by its digest, this is the name of an external model's evaluation."""
_FORMULAS = re.compile(r"formulas=\[(.*?)\](?= \w+=|,class=|[\])]|$)", re.DOTALL)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def solver_digests(model: ot.Function) -> list[str]:
    """Those of the external models that `model` is made of."""
    found = re.findall(rf" name={SOLVER_PREFIX}(\w+)", repr(model.getEvaluation()))
    return list(dict.fromkeys(found))


def _model(model: ot.Function) -> dict[str, Any]:
    # The text shows the formulas inside composed and parametric functions too.
    found = _FORMULAS.findall(repr(model.getEvaluation()))
    formulas = list(dict.fromkeys("".join(text.split()) for text in found))
    solvers = solver_digests(model)
    return {
        "inputs": list(model.getInputDescription()),
        "outputs": list(model.getOutputDescription()),
        "formulas": digest(formulas) if formulas else None,
        "parameters": list(model.getParameter()),
    } | ({"solvers": solvers} if solvers else {})


def is_symbolic(model: ot.Function) -> bool:
    """Whether its formulas and parameters, which a header holds, are all that there is to it."""
    text = repr(model.getEvaluation())
    return bool(_FORMULAS.search(text)) and "Python" not in text


def describe(problem: Problem) -> dict[str, Any]:
    """What a journal must have in common with a run that uses it, but for the model's version."""
    models = list(map(_model, problem.solvers))
    return {
        "format": FORMAT,
        "version": VERSION,
        "inputs": [*problem.solver_inputs],
        "models": models,
    }


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """How the model of a header differs from the one at hand, if it does."""
    if len(stored["inputs"]) != len(wanted["inputs"]):
        return f"its input dimension is {len(stored['inputs'])}, not {len(wanted['inputs'])}"
    for side, words in (("outputs", "components"), ("inputs", "model's input names")):
        old, new = ([model[side] for model in header["models"]] for header in (stored, wanted))
        if old != new:
            return f"its {words} are {old}, not {new}"
    # A distribution without names of its own goes with any.
    named = all(
        h["inputs"] != h["models"][0]["inputs"] and not h["inputs"][0].startswith("X0")
        for h in (stored, wanted)
    )
    old, new = stored["inputs"], wanted["inputs"]
    if old != new and (named or set(old) == set(new)):
        return f"its input names are {old}, not {new}"
    for was, now in zip(stored["models"], wanted["models"], strict=True):
        if was.get("formulas", now["formulas"]) != now["formulas"]:
            return "its formula is not this one"
        values = was.get("parameters", now["parameters"])
        if values != now["parameters"] and str(values) != str(now["parameters"]):  # for NaN
            return f"its parameters are {values}, not {now['parameters']}"
    return None


def is_deck_edited(stored: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """This is no `difference`: only its solver knows whether an edit is more than a comment."""
    pairs = zip(stored["models"], wanted["models"], strict=True)
    return any(was.get("solvers", now.get("solvers")) != now.get("solvers") for was, now in pairs)
