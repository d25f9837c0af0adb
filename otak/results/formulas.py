"""The text of a model's formulas, for its report."""

import ast
import dis
import inspect
import linecache
import numbers
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np
import openturns as ot

from otak.evaluation.header import solver_digests
from otak.problem.composed import Wired
from otak.problem.evidence import Fact
from otak.problem.formula import Formula
from otak.problem.problem import Problem
from otak.problem.wiring import Wiring
from otak.results.record import Record

# Of an array that a formula reads.
MOST_VALUES = 24
# Instructions that are the same whether a function is compiled alone or in its file.
OPERATIONS = ("BINARY", "UNARY", "COMPARE", "LOAD_CONST", "LOAD_SMALL_INT")
NO_TEXT = "a function whose text is not available"


def wiring_of(problem: Problem, model: int) -> Wiring | None:
    """Also of a composed model that was learnt as a plain function."""
    wired = Wired.behind(problem.models[model])
    return problem.wiring or (wired.wiring if wired else None)


def identity_rows(function: ot.Function, which: str) -> list[tuple[str, str]]:
    """The formula of a symbolic function, and the digest of an external one."""
    rows = []
    if formula := _symbolic_text(function):
        rows.append((f"formula of the {which}", formula))
    if digests := solver_digests(function):
        rows.append((f"digest of the {which}'s command and deck", ", ".join(digests)))
    return rows


def _symbolic_text(function: ot.Function) -> str | None:
    text = str(function)
    return text if "]->[" in text and "class=" not in text else None


def formula_texts(record: Record) -> list[tuple[int, str, str]]:
    """The model, name and text of each part of a composed model. A stored result has kept them."""
    return record.context.get("formulas") or _parts(record.problem)


def evidence_texts(fact: Fact) -> list[tuple[str, str]]:
    """The name and text of each formula of a `fact`."""
    own = [row for model in fact.problem.models for row in identity_rows(model, "model")]
    return own + [(name, text) for _, name, text in _parts(fact.problem)]


def _parts(problem: Problem) -> list[tuple[int, str, str]]:
    rows = []
    for model, function in enumerate(problem.models):
        if wired := Wired.behind(function):
            rows += [(model, *row) for row in identity_rows(wired.solver, "solver")]
        if wiring := wiring_of(problem, model):
            formulas = dict.fromkeys([wiring.before, *(after for after, _ in wiring.outputs)])
            rows += [(model, _name(each), _text(each)) for each in formulas if each]
    return rows


def _name(formula: Formula) -> str:
    first, last = formula.outputs[0], formula.outputs[-1]
    gives = ", ".join(formula.outputs) if len(formula.outputs) < 4 else f"{first} to {last}"
    return f"{formula.role}, which gives {gives}"


def _text(formula: Formula) -> str:
    try:
        function = formula.function
    except RuntimeError:  # it could not be stored
        return NO_TEXT
    if isinstance(function, ot.Function):
        return _symbolic_text(function) or NO_TEXT
    if not inspect.isfunction(function) or (node := _definition(function)) is None:
        return NO_TEXT
    return "\n".join([ast.unparse(_without_texts(node)), *_constants(function)])


def _definition(function: Any) -> ast.AST | None:
    """`inspect.getsource` gives all of a lambda's line, and trusts an edited file."""
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except (SyntaxError, ValueError):
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda | ast.FunctionDef) and node.lineno == code.co_firstlineno:
            module = compile(ast.unparse(node), "", "exec")
            own = [each for each in module.co_consts if isinstance(each, CodeType)]
            if own and _steps(own[-1]) == _steps(code):
                return node
    return None


def _steps(code: CodeType) -> list[str]:
    """The names, numbers and operations of `code`, in their order."""
    steps = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType) or step.opname in ("MAKE_CELL", "LOAD_CLOSURE"):
            continue
        if step.opname.startswith(OPERATIONS):
            steps.append(f"{step.opname} {step.argval}")
        elif step.opname.startswith("LOAD"):
            steps += np.ravel(step.argval).tolist()  # one instruction may load two names
    return steps


def _without_texts(node: ast.AST) -> ast.AST:
    """A text may be a path or a key, unless it names an output."""
    tables = (each for each in ast.walk(node) if isinstance(each, ast.Dict))
    names = [key for table in tables for key in table.keys]
    for each in ast.walk(node):
        is_text = isinstance(each, ast.Constant) and isinstance(each.value, str | bytes)
        if is_text and each not in names:
            vars(each)["value"] = "..."
    return node


def _constants(function: Any) -> Iterator[str]:
    """The numbers that it takes from outside, as a limit often is."""
    found = inspect.getclosurevars(function)
    parameters = inspect.signature(function).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    for name, value in {**found.globals, **found.nonlocals, **defaults}.items():
        if isinstance(value, np.ndarray | ot.Point | list | tuple):
            values = np.array(value, dtype=object).ravel()
            if len(values) <= MOST_VALUES and all(isinstance(v, numbers.Real) for v in values):
                yield f"where {name} = {values.astype(float).tolist()}"
        elif isinstance(value, numbers.Real):
            yield f"where {name} = {value}"
