"""A solver that writes its derivatives beside its outputs."""

import threading
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from otak._types import Array
from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.readers import FunctionReader, Reader, _reader
from otak.evaluation.external.solver import Solver

# OpenTURNS asks for a gradient after the value, and of another copy of the solver. So each thread
# keeps those of its last call, or the reason why it has none.
_last = threading.local()


def gradient_readers(
    gradients: Any, outputs: Mapping[str, Reader], names: list[str]
) -> list[list[Reader]]:
    """For each of the `outputs`, the readers whose numbers make its rows of derivatives."""
    if not isinstance(gradients, Mapping) or set(gradients) != set(outputs):
        raise ValueError(
            f"gradients must be a dictionary with the names of outputs, {list(outputs)}; got "
            f"{gradients!r}."
        )
    found, inputs = list[list[Reader]](), len(names)
    for name, reader in outputs.items():
        how, count = gradients[name], len(reader.names)
        if not callable(how) and not (isinstance(how, list) and len(how) == inputs and count == 1):
            raise TypeError(
                f"gradients[{name!r}] must be a function of the folder; or, for one value, a list "
                f"with a (file, pattern) for each of the {inputs} inputs. Got {how!r}."
            )
        if callable(how):
            found.append([FunctionReader((name,) * (inputs * count), how, tuple(names))])
        else:
            found.append([_reader(name, own) for own in how])
    return found


class AdjointSolver(Solver):
    """A derivative that cannot be read fails the gradient, and not the call."""

    def __init__(self, gradients: list[list[Reader]], *settings: Any) -> None:
        super().__init__(*settings)
        self._gradients, self._token = gradients, uuid.uuid4().hex

    def traits(self) -> list[Any]:
        readers = [reader for own in self._gradients for reader in own]
        return [*super().traits(), *(trait for reader in readers for trait in reader.traits())]

    def _read_more(self, folder: Path, x: Any) -> None:
        found = None
        try:
            blocks = [
                np.concatenate([self._take(reader, folder) for reader in own])
                for own in self._gradients
            ]
            found = np.hstack([block.reshape(len(self.inputs), -1) for block in blocks])
        except SolverError as error:
            _last.error = f"The gradient has no value: {error}"
        _last.key, _last.gradient = (self._token, tuple(x)), found

    def _gradient(self, x: Any) -> Array:
        if getattr(_last, "key", None) != (self._token, tuple(x)):
            self._exec(x)
        if _last.gradient is None:
            raise SolverError(_last.error)
        return _last.gradient
