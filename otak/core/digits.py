"""The few digits to which a solver may round its responses. They move a limit by half a step."""

from dataclasses import dataclass

import numpy as np

from otak._storable import Storable
from otak._types import Array

_MOST_DIGITS = 5  # with more, half a step moves no probability by a visible amount
_FEWEST_VALUES = 4  # distinct ones: fewer may be round by chance
_EXACT = 1e-9  # of a step


@dataclass(frozen=True)
class Digits(Storable):
    """Some `columns` of the responses have so many significant `digits` and `decimals` at most."""

    columns: Array
    digits: Array
    decimals: Array

    @classmethod
    def of(cls, responses: Array) -> "Digits | None":
        """None if no response is rounded that coarsely."""
        digits, leading = np.full(responses.shape, np.inf), _leading(responses)
        for count in range(_MOST_DIGITS, 0, -1):
            steps = responses / 10 ** (leading - count + 1)
            digits[np.abs(steps - np.rint(steps)) < _EXACT] = count
        values = 1 + np.count_nonzero(np.diff(np.sort(responses, axis=0), axis=0), axis=0)
        columns = np.flatnonzero(np.isfinite(digits).all(axis=0) & (values >= _FEWEST_VALUES))
        if not len(columns):
            return None
        decimals = np.where(responses == 0, -np.inf, digits - 1 - leading)
        return cls(columns, digits.max(axis=0)[columns], decimals.max(axis=0)[columns])

    def __call__(self, responses: Array) -> Array:
        own, rounded = responses[..., self.columns], responses.copy()
        places = np.minimum(self.decimals, self.digits - 1 - _leading(own))
        # Only whole powers of ten are exact, and a response may have to equal its limit.
        above, below = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        rounded[..., self.columns] = np.rint(own * above / below) * below / above
        return rounded


def _leading(values: Array) -> Array:
    """The power of ten of the first digit; 0 for 0."""
    return np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
