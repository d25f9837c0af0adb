"""The files that a call starts with: templates to fill in, and files to copy."""

import contextlib
import hashlib
import os
import re
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from otak.evaluation.external.errors import SolverError, SolverSetupError
from otak.evaluation.external.templates import Rounding, Template

_CHUNK = 1 << 20  # bytes hashed at a time: a mesh may not fit in memory
# Nanoseconds by which a copy is dated before its source, so that even a coarse clock shows a write.
_EARLIER = 10**10
_FULL_PATH = re.compile(r"""["']((?:/|[A-Z]:[/\\])[^"'\n]+)["']|((?<![\w.])/[^\s"',;()]+)""")
# A script may add to such a file at each call, which does not change the model.
_RECORDS = {"", ".log", ".txt", ".out", ".csv", ".jsonl"}


def is_input(path: str) -> bool:
    """Whether this is a program or data that a call reads from outside its folder."""
    if not (os.path.isabs(path) and os.path.isfile(path)):
        return False
    return os.access(path, os.X_OK) or Path(path).suffix not in _RECORDS


def _paths(name: str, given: Any) -> list[Path]:
    if not isinstance(given, list | tuple) or not all(
        isinstance(path, str | os.PathLike) for path in given
    ):
        raise TypeError(f'{name} must be a list of paths such as ["beam.inp"], got {given!r}.')
    paths = [Path(os.path.abspath(path)) for path in given]
    for path in paths:
        if not (path.is_file() or (name == "files" and path.is_dir())):
            raise FileNotFoundError(
                f"{name} must list existing files, and {path} is not one. Correct the path; a "
                "relative one starts from the current folder."
            )
    return paths


def _digest(path: Path) -> str:
    found = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            found.update(chunk)
    return found.hexdigest()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Deck:
    """Templates are read once. Other files may be large, so each call copies them from the disk."""

    _results: frozenset[str] = frozenset()
    """The copied files that some call has written anew."""

    def __init__(self, templates: Any, files: Any, inputs: Sequence[str]) -> None:
        self.sources: dict[str, Path] = {}
        """Of every file, by its name in a call's folder."""
        self._folders: list[str] = []
        self.roots = _paths("files", files)
        for root in self.roots:
            for folder, _, names in os.walk(root, followlinks=True):
                inside = Path(folder).relative_to(root.parent).as_posix()
                self._folders.append(inside)
                for name in names:
                    self._add(f"{inside}/{name}", Path(folder, name))
            if root.is_file():
                self._add(root.name, root)
        self.templates: dict[str, Template] = {}
        self._modes: dict[str, int] = {}
        places = {path: name for name, path in self.sources.items()}
        for path in _paths("templates", templates):
            # A template inside a copied folder keeps its place there.
            name = places.get(path, path.name)
            self._add(name, path)
            self.templates[name] = Template(f"The template {name}", path.read_bytes(), inputs)
        for name, path in self.sources.items():
            self._modes[name] = stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR
        copied = {name: path for name, path in self.sources.items() if name not in self.templates}
        self._copied = {name: (_stamp(path), _digest(path)) for name, path in copied.items()}

    def _add(self, name: str, path: Path) -> None:
        if (other := self.sources.setdefault(name, path)) != path:
            raise ValueError(
                f"{other} and {path} would both be called {name} in a call's folder. Rename one, "
                "or list the folders that hold them in files."
            )

    def digests(self) -> list[tuple[str, str]]:
        found = {name: hashlib.sha256(t.data).hexdigest() for name, t in self.templates.items()}
        return sorted((found | {name: known for name, (_, known) in self._copied.items()}).items())

    def named_files(self) -> list[Path]:
        """Those that a template names by their full path, such as a mesh too large to copy."""
        texts = [template.text() for template in self.templates.values()]
        paths = {quoted or bare for text in texts for quoted, bare in _FULL_PATH.findall(text)}
        return sorted(map(Path, filter(is_input, paths)))

    def fill(self, values: Mapping[str, float], rounding: Rounding) -> dict[str, bytes]:
        return {name: template.fill(values, rounding) for name, template in self.templates.items()}

    def write(self, folder: Path, filled: Mapping[str, bytes]) -> None:
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, (stamp, digest) in self._copied.items():
            # A copy and not a link, as the solver may write to it.
            source = self.sources[name]
            shutil.copyfile(source, folder / name)
            if _stamp(source) != stamp and _digest(folder / name) != digest:
                raise SolverSetupError(
                    f"{source} has changed since the model was built, so the calls would be of two "
                    "models. Put it back, or build the model again and start a new journal."
                )
            os.utime(folder / name, ns=(stamp[1], max(stamp[1] - _EARLIER, 0)))
        for name, data in filled.items():
            (folder / name).write_bytes(data)
        for name, mode in self._modes.items():
            (folder / name).chmod(mode)

    def _untouched(self, folder: Path) -> set[str]:
        found = set()
        for name, ((_, written), _) in self._copied.items():
            with contextlib.suppress(OSError):
                # Some disks keep whole seconds only.
                if _stamp(folder / name)[1] <= max(written - _EARLIER // 2, 0):
                    found.add(name)
        return found

    def inputs_in(self, folder: Path) -> set[str]:
        """The files of a call's folder that its solver has not written."""
        return self._untouched(folder) | set(self.templates)

    @contextlib.contextmanager
    def refusing_old_results(self, folder: Path) -> Iterator[None]:
        """Fail if the block takes a copied file for a result. It may read a mesh beside one.

        The files' access times tell what was read, by whichever library or program.
        """
        old = self._untouched(folder)
        self._results |= self._copied.keys() - old
        if not old:
            yield
            return
        paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
        files = {path.relative_to(folder).as_posix(): path for path in paths if path.is_file()}
        for path in files.values():
            with contextlib.suppress(OSError):  # a container may have written it as another user
                os.utime(path, ns=(0, path.stat().st_mtime_ns))
        yield
        read = {name for name, path in files.items() if not path.exists() or path.stat().st_atime}
        has_read_new = bool(read - old - set(self.templates))
        if stale := read & old & (self._results if has_read_new else old):
            raise SolverError(
                f"it was read from {min(stale)}, which this run did not write: it is a copy of "
                f"{self.sources[min(stale)]}. Take old results out of files."
            )
