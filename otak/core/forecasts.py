"""Which calls bear a surrogate out, and which hint at a mechanism that it lacks."""

import numpy as np

from otak._types import Array
from otak.core.belief import Belief
from otak.core.calls import Calls
from otak.core.surrogate import Surrogate

# An error is harmless if so many times as much would not make the median structure fail.
_MAGNIFIED = 3.0
# Standard deviations, for an error to be an anomaly. With a lower bar, responses that only bend far
# out are taken for mechanisms.
_SURPRISE = 6.0
_FAILING_SURPRISE = 2.5  # the same, if it turns a safe call into a failure
_DRAWS = 12  # of the responses at a candidate: a rough chance will do


class Forecasts:
    """Judges errors on the responses by what they would do to the event.

    `centre` is a standard point at which failure is likely.
    """

    def __init__(self, belief: Belief, centre: Array) -> None:
        self._belief, self._limit_state = belief, belief.limit_state
        self._tables = self._limit_state.table(np.vstack([0 * centre, centre]))
        self._median, likely = belief.surrogate.predict(self._limit_state.sent(self._tables))
        self._sizes = np.maximum(np.abs(self._median), np.abs(likely))

    def margins(self, inputs: Array, responses: Array) -> Array:
        """With the inputs that only the formula reads at their median."""
        table = self._limit_state.with_sent(self._tables[0], inputs)
        return self._limit_state.margins(table, responses)

    def are_harmful(self, responses: Array, foreseen: Array) -> Array:
        """Whether the errors of each row, with either sign, would change the median's outcome."""
        # Far out, responses are far larger than at failure, and so are their errors.
        shrinking = self._sizes / np.maximum(np.abs(foreseen), self._sizes + np.finfo(float).tiny)
        errors = (responses - foreseen) * shrinking
        moved = self._median + _MAGNIFIED * np.stack([errors, -errors])
        fails = self._limit_state.margins(self._tables[:1], moved[..., None, :])[..., 0] <= 0
        usual = self._limit_state.margins(self._tables[:1], self._median[None])[0] <= 0
        return np.any(fails != usual, axis=0)

    def are_clear(self, inputs: Array, responses: Array, foreseen: Array) -> Array:
        """Whether each call is safe, or fails as it was `foreseen` to."""
        return ~self.are_harmful(responses, foreseen) | (self.margins(inputs, responses) > 0)

    def are_anomalies(self, calls: Calls, foreseen: Array, deviations: Array) -> Array:
        """Whether each call goes farther than `foreseen`, by an error that is harmful and unlikely.

        It need not fail: a pole that only brings one call near its limit takes others past it.
        """
        inputs, responses = calls.inputs, calls.responses
        is_farther = np.abs(responses - self._median) > np.abs(foreseen - self._median)
        is_news = (self.margins(inputs, responses) <= 0) & (self.margins(inputs, foreseen) > 0)
        erring = np.where(is_farther | is_news[:, None], responses, foreseen)
        is_unlikely = deviations > np.where(is_news, _FAILING_SURPRISE, _SURPRISE)
        return is_unlikely & self.are_harmful(erring, foreseen)

    def chances_to_be_clear(self, inputs: Array, rng: np.random.Generator) -> Array:
        surrogate = self._belief.surrogate
        normals = rng.standard_normal((_DRAWS + 1, len(inputs), surrogate.fields))
        normals[0] = 0.0
        responses = surrogate.at(inputs)(normals)
        foreseen = Surrogate(surrogate.groups).predict(inputs)
        return self.are_clear(inputs, responses[1:], foreseen).mean(axis=0)
