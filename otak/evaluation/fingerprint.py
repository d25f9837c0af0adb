"""What can be seen of a model without calling it: its code, the values that it reads, its files."""

import argparse
import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import openturns as ot

from otak.problem.pickling import python_objects

Traits = Mapping[str, str | None]
"""A digest for each named part of a model; None for one that its own calls change."""
_Parts = Iterable[tuple[Any, Any]]

_DEEPEST = 12  # references followed from the model: beyond lie a library's own affairs
_MOST_TRAITS = 2000  # they are one line of the journal
_MOST_NAMED = 30  # entries of a list or a dictionary; a longer one is a single trait
_LARGEST_FILE = 200_000_000  # bytes; a larger one is known by its size and its date
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = type(None), Number, np.generic, bytes, range, Enum


def traits_of(models: Sequence[ot.Function]) -> dict[str, str]:
    """Nothing of a model is called."""
    found: dict[str, str] = {}
    seen: dict[int, Any] = {}
    waiting = [(str(index), model) for index, model in enumerate(models)]
    for _ in range(_DEEPEST):
        deeper = []
        for name, value in waiting[: max(_MOST_TRAITS - len(found), 0)]:
            try:
                text, parts = _opened(value)
                parts = list(parts)
            except Exception:  # an object of the user's may refuse to be looked at
                text, parts = type(value).__name__, []
            found[name] = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]
            if id(value) not in seen:
                seen[id(value)] = value
                deeper += [(f"{name}.{key}", part) for key, part in parts]
        waiting = deeper
    return found


def changed(stored: Traits, now: Traits) -> list[str]:
    """The parts that differ. One that has come or gone shows in the part that holds it."""
    return [name for name, old in stored.items() if old and now.get(name, old) != old]


def _opened(value: Any) -> tuple[str, _Parts]:
    """The text that stands for `value` itself, and the values that it holds."""
    if isinstance(value, _PLAIN):
        return repr(value), ()
    if isinstance(value, str | PurePath):
        # A file is known by what it holds, so a study may move to another folder.
        return ("file", [("content", _content(value))]) if _is_file(value) else (str(value), ())
    if isinstance(value, set | frozenset):
        return str(sorted(_opened(item)[0] for item in value)), ()
    if isinstance(value, list | tuple | dict):
        return _container(value)
    if isinstance(value, FunctionType):
        return _code_text(value.__code__), _read_by(value)
    if isinstance(value, MethodType):
        return "method", [("code", value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        return "partial", [("code", value.func), ("args", value.args), *value.keywords.items()]
    if isinstance(value, property | functools.cached_property):
        return "property", [("code", getattr(value, "fget", None) or vars(value)["func"])]
    if isinstance(value, type):
        return value.__qualname__, _members(value)
    if isinstance(value, ModuleType):
        return value.__name__, ()
    return _instance(value)


def _container(value: list | tuple | dict) -> tuple[str, _Parts]:
    pairs = list(value.items() if isinstance(value, dict) else enumerate(value))
    named = [(key if isinstance(key, str | int) else _opened(key)[0], item) for key, item in pairs]
    if len(named) <= _MOST_NAMED:
        return str(sorted(str(key) for key, _ in named)), named
    rows = [(k, item if _is_row(item) else _opened(item)[0]) for k, item in named]
    return repr(rows), ()


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, _PLAIN) for item in value)


def _instance(value: Any) -> tuple[str, _Parts]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if isinstance(value, ot.Function):  # the text of a symbolic gradient changes at its first use
        return repr(value.getEvaluation()), enumerate(python_objects(value))
    if isinstance(value, ot.PointToFieldFunction):
        return repr(value), enumerate(python_objects(value))
    if isinstance(value, ot.Object):
        return repr(value), ()
    if package == "otak" and not isinstance(value, ot.OpenTURNSPythonFunction):
        return kind.__name__, ()  # an algorithm or a result that the script keeps at hand
    if package == "otak" and hasattr(kind, "traits"):
        return kind.__name__, [("traits", value.traits())]
    if hasattr(kind, "__array__"):
        table = np.asarray(value)
        return repr(table.tolist() if table.dtype == object else _digest(table.tobytes())), ()
    if inspect.isroutine(value) or hasattr(kind, "cache_info"):  # a decorator, or compiled code
        inner = getattr(value, "__wrapped__", None)
        return getattr(value, "__name__", kind.__name__), [("code", inner)]
    is_record = isinstance(value, SimpleNamespace | argparse.Namespace)
    if package in sys.stdlib_module_names and not is_record:  # a lock, a log, an open file
        return kind.__name__, ()
    fields = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
    return kind.__name__, [("class", kind), *(fields | getattr(value, "__dict__", {})).items()]


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    for base in kind.__mro__:
        if not _is_library(base.__module__):
            for name, member in vars(base).items():
                if not name.startswith("__") or name == "__call__":
                    yield f"{base.__name__}.{name}", member


def _codes(code: CodeType) -> Iterator[CodeType]:
    """`code`, with the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _code_text(code: CodeType) -> str:
    """The instructions with their constants, and no comment, docstring or line number."""
    steps = [step for own in _codes(code) for step in dis.get_instructions(own)]
    return str([(s.opname, _argument_text(s.argval)) for s in steps if s.opname != "NOP"])


def _argument_text(value: Any) -> str:
    if isinstance(value, frozenset):  # its order changes with each process
        return str(sorted(map(repr, value)))
    return "code" if isinstance(value, CodeType) else repr(value)


def _read_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The defaults, the variables around it, and the modules and files that its code names."""
    scope = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            scope[name] = cell.cell_contents
    steps = [step for own in _codes(function.__code__) for step in dis.get_instructions(own)]
    for step in () if _is_library(function.__module__) else steps:
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            scope[step.argval] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and step.argval:
            scope[f"import {step.argval}"] = _source(step.argval.partition(".")[0])
        elif step.opname == "LOAD_CONST":
            texts = step.argval if isinstance(step.argval, tuple) else [step.argval]
            scope |= {os.path.basename(text): text for text in texts if _is_file(text)}
    attributes = sorted({name for own in _codes(function.__code__) for name in own.co_names})
    return _with_attributes(scope.items(), attributes, set())


def _with_attributes(
    scope: _Parts, attributes: list[str], seen: set[ModuleType]
) -> Iterator[tuple[str, Any]]:
    """`scope`, with whatever the code may read in the user's own modules there."""
    for name, value in scope:
        yield name, value
        if isinstance(value, ModuleType) and value not in seen and not _is_library(value.__name__):
            own = [(f"{name}.{a}", vars(value)[a]) for a in attributes if a in vars(value)]
            yield from _with_attributes(own, attributes, seen | {value})


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    is_installed = module != "__main__" and path.startswith(_LIBRARIES)
    return is_installed or package == "otak" or package in sys.stdlib_module_names


def _source(module: str) -> str | None:
    """The file of a module of the user's that the model only imports when it is called."""
    spec = None if module == "__main__" else importlib.util.find_spec(module)
    return spec.origin if spec and spec.origin and not spec.origin.startswith(_LIBRARIES) else None


def _is_file(value: Any) -> bool:
    return isinstance(value, str | PurePath) and os.path.isfile(value)


def _content(path: str | PurePath) -> bytes | tuple[int, int] | None:
    try:
        status = os.stat(path)
        if status.st_size > _LARGEST_FILE:
            return status.st_size, status.st_mtime_ns
        with open(path, "rb") as file:
            return _digest(file.read())
    except OSError:  # a program may be executable and not readable
        return None


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
