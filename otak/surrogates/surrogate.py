"""What every surrogate offers."""

from abc import ABC, abstractmethod

from otak._types import Array


class Surrogate(ABC):
    """A model of one component's margin g over the standard space.

    It predicts ``warp(g)``, an increasing function of g that is 0 at 0; most surrogates
    predict g itself.
    """

    @abstractmethod
    def predict(self, u: Array) -> tuple[Array, Array]:
        """Mean and standard deviation at the rows of `u`."""

    def mean(self, u: Array) -> Array:
        return self.predict(u)[0]

    def warp(self, g: Array) -> Array:
        return g

    def unwarp(self, value: Array) -> Array:
        return value
