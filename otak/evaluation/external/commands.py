"""The command lines of a call."""

import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from otak.evaluation.external.deck import is_input
from otak.evaluation.external.errors import SolverSetupError
from otak.evaluation.external.templates import Rounding, Template

_SHELL_WORDS = {"<", ">", ">>", "2>", "2>&1", "&>", "|", "&&", "||"}
# A word of a shell line or the value of an option. What follows ">" is written, and not read.
_WORD = re.compile(r""">+\s*\S+|([^\s"'=;&|<>()]+)""")


class Command:
    """A program and its arguments. `own_files` are those that each call's folder starts with."""

    _is_on_path = False  # for a stored command that does not say

    def __init__(self, words: list[str], inputs: Sequence[str], own_files: Collection[str]) -> None:
        program, *arguments = words
        if found := _SHELL_WORDS.intersection(arguments):
            raise ValueError(
                f"command has {found.pop()!r}, but no shell reads it. Give a list of commands, and "
                'read the standard output with None as the file; or write ["sh", "-c", "..."].'
            )
        self.name = PurePath(program).name
        self.words = [self.name, *arguments]
        """What the journal knows: the program's folder differs between machines."""
        own = PurePath(program).as_posix()
        self._own = own if own in own_files else None
        self._path = os.path.abspath(shutil.which(program) or program)
        self._is_on_path = not os.path.dirname(program)
        if self._own is None and shutil.which(program) is None:
            remedy = "Install it, or give its full path, and check that it may be executed."
            if " " in program.strip():
                remedy = "Give each argument as an item of its own."
            raise FileNotFoundError(
                f"command must start with a program, and none is found as {program!r}. {remedy}"
            )
        self._arguments = [
            Template(f"The argument {word!r}", os.fsencode(word), inputs, "utf_8")
            if "{{" in word
            else word
            for word in arguments
        ]
        self.templates = [word for word in self._arguments if isinstance(word, Template)]

    def arguments(self, values: Mapping[str, float], rounding: Rounding) -> list[str]:
        return [
            word if isinstance(word, str) else os.fsdecode(word.fill(values, rounding))
            for word in self._arguments
        ]

    def files(self) -> list[Path]:
        """The program, and the scripts and programs outside the deck that its arguments name."""
        program = None if self._own else self._found()
        # An interpreter's script comes first, and may have any name.
        script = [word for word in self.words[1:] if not word.startswith("-")][:1]
        words = [word for own in self.words[1:] for word in (own, *_WORD.findall(own)) if word]
        paths = [word if os.path.dirname(word) else shutil.which(word) or "" for word in words]
        named = [program or "", *script, *filter(is_input, paths)]
        # A relative path starts from the call's folder, so it is part of the deck.
        found = [path for path in named if os.path.isabs(path) and os.path.isfile(path)]
        return list(map(Path, dict.fromkeys(found)))

    def _found(self) -> str | None:
        """A worker on another machine may have a program of the PATH in another place."""
        return shutil.which(self._path) or (shutil.which(self.name) if self._is_on_path else None)

    def program(self, folder: Path) -> str:
        if self._own is not None:
            return str(folder / self._own)
        if found := self._found():
            return os.path.abspath(found)
        raise SolverSetupError(
            f"The program {self._path} is not found where the call runs. Install it there."
        )


def commands_of(command: Any, inputs: Sequence[str], own_files: Collection[str]) -> list[Command]:
    def is_line(words: Any) -> bool:
        is_list = isinstance(words, list | tuple) and len(words) > 0
        return is_list and all(isinstance(word, str | os.PathLike) for word in words)

    lines = [command] if is_line(command) else command
    if not (isinstance(lines, list | tuple) and lines and all(map(is_line, lines))):
        raise TypeError(
            'command must be a list of texts such as ["ccx", "beam"], or a list of such lists; got '
            f"{command!r}. No shell splits it, so give each argument as an item of its own."
        )
    return [Command([os.fspath(word) for word in line], inputs, own_files) for line in lines]
