"""The public class, and the checks of its arguments."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import openturns as ot

from otak import _checks
from otak.evaluation.external.adjoint import AdjointSolver, gradient_readers
from otak.evaluation.external.commands import commands_of
from otak.evaluation.external.deck import Deck
from otak.evaluation.external.readers import PatternReader, readers_of
from otak.evaluation.external.solver import Solver
from otak.evaluation.external.verdict import verdict_of
from otak.evaluation.header import SOLVER_PREFIX

_Path = str | os.PathLike[str]


class ExternalModel(ot.Function):
    r"""A program that reads a deck and writes its results, as an OpenTURNS function.

    Each call fills in the templates in a new folder, runs the program there and reads the outputs.
    So calls can run side by side, on threads, processes or Dask. :doc:`/solver` is a tutorial.

    Parameters
    ----------
    command : list of str, or list of such lists
        The program and its arguments; or several commands, run in turn. No shell reads them. An
        argument may hold ``{{ name }}``.
    inputs : list of str
        The names of the inputs, in the order of their distribution. Each must be used.
    outputs : dict
        For each name, how to read it:

        - ``(file, pattern)``: the whole number that the one group of a regular expression points
          to, on the last such line. With None as the file, the standard output is read.
        - ``function``: it is given the call's folder as a ``pathlib.Path``, and returns a number.
        - ``(function, n)``: it returns n numbers, which are named ``name_0``, ``name_1``...
    templates : list of paths, optional
        Files in Jinja's syntax, such as ``{{ R1 }}``, ``{{ "%10.3e" % (2 * R1) }}`` or
        ``{{ R1 | fit(8) }}``. Each is written under its own name in the call's folder.
    files : list of paths, optional
        Files and folders to copy there as they are.
    timeout : float, optional
        The seconds after which the program and its children are killed, and the call fails.
    folder : path, optional
        Where the calls' folders are made; by default, in the system's temporary folder.
    keep : {"failed", "all", "none"}
        The calls whose folders stay.
    gradients : dict, optional
        For a solver that also writes derivatives: for each name in `outputs`, a function of the
        folder that returns them in the order of `inputs`, with a row for each input if the name has
        several values; or a list with one ``(file, pattern)`` for each input. ``gradient(x)`` then
        reads the run that gave the value.
    errors : list, optional
        The messages by which the solver says that it gave up; any of them fails the call. A regular
        expression is looked for in all the logs, and a ``(file, pattern)`` in that file. The list
        replaces the default, which has the fatal messages of the common solvers.
    exit_codes : sequence of int
        Those of a command that went well. Any other fails the call.

    Examples
    --------
    >>> import sys
    >>> import otak
    >>> model = otak.ExternalModel(
    ...     [sys.executable, "-c", "print('area =', {{ width }} * {{ height }})"],
    ...     inputs=["width", "height"],
    ...     outputs={"area": (None, r"area = (\S+)")},
    ... )
    >>> model([2.0, 3.5])[0]
    7.0
    """

    def __init__(
        self,
        command: Sequence[_Path] | Sequence[Sequence[_Path]],
        *,
        inputs: Sequence[str],
        outputs: Mapping[str, Any],
        templates: Sequence[_Path] = (),
        files: Sequence[_Path] = (),
        timeout: float | None = None,
        folder: _Path | None = None,
        keep: str = "failed",
        gradients: Mapping[str, Any] | None = None,
        errors: Sequence[Any] | None = None,
        exit_codes: Sequence[int] = (0,),
    ) -> None:
        names, readers = _names(inputs), readers_of(outputs)
        timeout = None if timeout is None else _checks.positive("timeout", timeout)
        keep = _checks.choice("keep", keep, ("failed", "all", "none"))
        verdict = verdict_of(errors, exit_codes)
        deck = Deck(templates, files, names)
        commands = commands_of(command, names, deck.sources)
        every = [*deck.templates.values(), *(t for c in commands for t in c.templates)]
        if unused := [name for name in names if not any(name in t.used for t in every)]:
            raise ValueError(
                f"inputs has {unused}, which no template uses, so the solver would never see it. "
                f"Write {{{{ {unused[0]} }}}} in a template, or take it out of inputs."
            )
        for name, reader in readers.items():
            if isinstance(reader, PatternReader) and reader.file in deck.sources:
                raise ValueError(
                    f"outputs[{name!r}] is read from {reader.file}, which is also copied from "
                    f"{deck.sources[reader.file]}: an old result could pass for a new one. Remove "
                    "that file."
                )
        for file, _ in verdict.errors:
            if file in deck.sources:
                raise ValueError(
                    f"errors names {file}, which is also copied from {deck.sources[file]}: an old "
                    "run could pass for a new one. Remove that file."
                )
        settings = names, commands, deck, readers, timeout, _usable(folder, deck), keep, verdict
        if gradients is None:
            solver = Solver(*settings)
        else:
            solver = AdjointSolver(gradient_readers(gradients, readers, names), *settings)
        function = ot.Function(solver)
        evaluation = function.getEvaluation()
        # This name shows through any composition, and that is where a journal finds the digest.
        evaluation.setName(SOLVER_PREFIX + solver.digest)
        derivatives = () if gradients is None else (function.getGradient(), function.getHessian())
        super().__init__(ot.FunctionImplementation(evaluation, *derivatives))

    def __deepcopy__(self, memo: Any) -> "ExternalModel":
        """OpenTURNS would pass this object to the constructor, in place of a command."""
        twin = ot.Function.__new__(type(self))
        ot.Function.__init__(twin, self)
        return twin


def _names(inputs: Any) -> list[str]:
    names = list(inputs) if isinstance(inputs, list | tuple | ot.Description) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f'inputs must be a list of names such as ["R1", "C1"], got {inputs!r}.')
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        raise ValueError(
            f"inputs must be distinct names that a template can use, got {names}. Write them with "
            "letters, digits and underscores, and start with a letter."
        )
    return names


def _usable(folder: Any, deck: Deck) -> Path | None:
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path or None, got {folder!r}.")
    path = Path(os.path.abspath(folder))
    if any(map(path.is_relative_to, deck.roots)):
        raise ValueError(
            f"folder must lie outside the folders in files, got {path}: the calls that are kept "
            "would become part of the deck. Choose another one."
        )
    try:
        path.mkdir(parents=True, exist_ok=True)
        os.rmdir(tempfile.mkdtemp(dir=path))
    except OSError as error:
        raise OSError(
            f"folder must be a folder that can be written in, got {path}: {error.strerror}. Choose "
            "another one."
        ) from None
    return path
