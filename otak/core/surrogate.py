"""What is believed of all a solver's responses. It knows nothing of formulas or questions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.core.calls import Calls
from otak.core.chart import Chart
from otak.core.digits import Digits
from otak.core.mechanism import Mechanism


class Group(Protocol):
    """The surrogate of some `columns` of the responses. Its errors are independent `fields`."""

    @property
    def columns(self) -> Array: ...

    @property
    def chart(self) -> Chart: ...

    @property
    def fields(self) -> int: ...

    @property
    def is_smooth(self) -> bool: ...

    @property
    def widening(self) -> float:
        """The factor that calibration has put on its standard deviation."""

    def at(self, inputs: Array) -> Callable[[Array], Array]:
        """The responses at `inputs`, as a function of each field's normal scores there."""

    def correlations(self, inputs: Array) -> list[Array]:
        """Of each field's errors, between the rows of `inputs`."""

    def held_out(self) -> tuple[Array, Array]:
        """Each call's responses as the others foresee them, and its error in deviations."""

    def surprises(self, inputs: Array, responses: Array) -> Array:
        """Its errors at new calls, in standard deviations before calibration."""


@dataclass(frozen=True)
class Surrogate(Storable):
    """Each response's ordinary course is in one of the `groups`. It never changes."""

    groups: Sequence[Group]
    mechanisms: Sequence[Mechanism] = ()
    digits: Digits | None = None

    @property
    def _parts(self) -> list[Group | Mechanism]:
        return [*self.groups, *self.mechanisms]

    @property
    def fields(self) -> int:
        return sum(part.fields for part in self._parts)

    @property
    def is_smooth(self) -> bool:
        """Whether no response has shown a kink or a jump."""
        return not self.mechanisms and all(group.is_smooth for group in self.groups)

    def at(self, inputs: Array) -> Callable[[Array], Array]:
        """The responses at `inputs`, from a row of normal scores a point, or a stack of those."""
        each, count = [part.at(inputs) for part in self._parts], len(self.groups)
        ends = np.cumsum([part.fields for part in self._parts])[:-1]

        def responses(normals: Array) -> Array:
            pairs = zip(each, np.split(normals, ends, axis=-1), strict=True)
            values = [part(own) for part, own in pairs]
            total = sum(values[count:], self._joined(values[:count]))
            return self.digits(total) if self.digits else total

        return responses

    def unrounded(self) -> "Surrogate":
        """For whatever needs its slopes."""
        return Surrogate(self.groups, self.mechanisms)

    def predict(self, inputs: Array) -> Array:
        """The median responses."""
        return self.at(inputs)(np.zeros((len(inputs), self.fields)))

    def correlations(self, inputs: Array) -> list[Array]:
        return [matrix for part in self._parts for matrix in part.correlations(inputs)]

    def held_out(self) -> tuple[Array, Array]:
        """Each ordinary call's responses as the others foresee them; its error in deviations."""
        responses, errors = zip(*(group.held_out() for group in self.groups), strict=True)
        return self._joined(responses), np.max(errors, axis=0)

    def forecasts(self, calls: Calls) -> tuple[Array, Array]:
        """The same for other `calls`, if they are ordinary."""
        inputs, responses = calls.inputs, calls.responses
        errors = [
            g.surprises(inputs, responses[:, g.columns]) / max(g.widening, 1.0) for g in self.groups
        ]
        return Surrogate(self.groups).predict(inputs), np.max(errors, axis=0)

    def _joined(self, parts: Sequence[Array]) -> Array:
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([group.columns for group in self.groups]))
        return np.concatenate(parts, axis=-1)[..., order]
