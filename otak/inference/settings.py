"""An algorithm's settings, under the names of their setters."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from otak.inference.observations import MOST_AT_ONCE
from otak.problem.evidence import Fact

DOZEN = 12
"""The size of Echard's initial design, which most of the methods follow."""
USUAL_TARGET = 0.03
"""The default method's coefficient of variation. A looser one lightens its checks."""

_COMMON: dict[str, Any] = {
    "AsPublished": False,
    "Asynchronous": False,
    "BlockSize": 1,
    "FailedCallPolicy": "raise",
    "InitialDesign": (),
    "MaximumCallDuration": math.inf,
    "MaximumCallsNumber": 1000,
    "MaximumCoefficientOfVariation": 0.05,
    "MaximumCost": math.inf,
    "MaximumPopulationSize": 10_000_000,
    "MaximumTimeDuration": math.inf,
}


class Settings:
    """What the user has `given`; else the method's `defaults`, the common ones, or None.

    A default that depends on how the run goes is a method, which is called when it is read.
    """

    def __init__(self, defaults: Callable[[], Mapping[str, Any]]) -> None:
        self.given: dict[str, Any] = {}
        self._defaults = defaults

    def __getitem__(self, name: str) -> Any:
        if name in self.given:
            return self.given[name]
        value = self._defaults().get(name, _COMMON.get(name))
        return value() if inspect.ismethod(value) else value

    @property
    def as_published(self) -> bool:
        return self.given.get("AsPublished", False)

    @property
    def is_stochastic(self) -> bool:
        return self.given.get("StochasticModel", False)

    @property
    def facts(self) -> tuple[Fact, ...]:
        """The evidence and the measurements."""
        return self.given.get("Evidence", ())

    @property
    def target(self) -> float:
        """The coefficient of variation at which a run may stop."""
        return self["MaximumCoefficientOfVariation"]

    @property
    def design_size(self) -> int:
        """The user's own points are the whole design, unless a larger one was asked for."""
        if not (own := len(self["InitialDesign"])):
            return self["InitialDesignSize"]
        return max(self.given.get("InitialDesignSize", 2), own if own <= MOST_AT_ONCE else DOZEN)
