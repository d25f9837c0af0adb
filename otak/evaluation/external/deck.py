"""The files that a call starts with: templates to fill in, and files to copy."""

import hashlib
import os
import shutil
import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from otak.evaluation.external.errors import SolverSetupError
from otak.evaluation.external.templates import Template

_CHUNK = 1 << 20  # bytes hashed at a time: a mesh may not fit in memory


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

    def __init__(self, templates: Any, files: Any, inputs: Sequence[str]) -> None:
        self.sources: dict[str, Path] = {}
        """Of every file, by its name in a call's folder."""
        self._folders: list[str] = []
        self.roots = _paths("files", files)
        for root in self.roots:
            for folder, _, names in os.walk(root, followlinks=True):
                self._folders.append(inside := Path(folder).relative_to(root.parent).as_posix())
                for name in names:
                    self._add(f"{inside}/{name}", Path(folder, name))
            if root.is_file():
                self._add(root.name, root)
        self.templates: dict[str, Template] = {}
        self._modes: dict[str, int] = {}
        places = {path: name for name, path in self.sources.items()}
        for path in _paths("templates", templates):
            # A template inside a copied folder keeps its place there.
            self._add(name := places.get(path, path.name), path)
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

    def fill(self, values: Mapping[str, float]) -> dict[str, bytes]:
        return {name: template.fill(values) for name, template in self.templates.items()}

    def write(self, folder: Path, filled: Mapping[str, bytes]) -> None:
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, (stamp, digest) in self._copied.items():
            # A copy and not a link, as the solver may write to it.
            shutil.copyfile(source := self.sources[name], folder / name)
            if _stamp(source) != stamp and _digest(folder / name) != digest:
                raise SolverSetupError(
                    f"{source} has changed since the model was built, so the calls would be of two "
                    "models. Put it back, or build the model again and start a new journal."
                )
        for name, data in filled.items():
            (folder / name).write_bytes(data)
        for name, mode in self._modes.items():
            (folder / name).chmod(mode)
