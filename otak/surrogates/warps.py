"""Increasing maps of the margin that keep 0, and so keep the failure domain."""

from dataclasses import dataclass

import numpy as np

from otak._types import Array

WARPS = ("none", "safe side", "failure side", "both sides")


@dataclass(frozen=True)
class Warp:
    """A logarithm that compresses one side of 0, or both, beyond margins of the size `knee`."""

    kind: str = "none"
    knee: float = 1.0

    @classmethod
    def around(cls, kind: str, gap: float, g: Array) -> "Warp":
        """The warp whose pole lies `gap` beyond the margins `g`."""
        beyond = {"safe side": -g.min(), "failure side": g.max()}.get(kind, 0.0)
        return cls(kind, gap + max(float(beyond), 0.0))

    @property
    def _signed(self) -> float:
        return -self.knee if self.kind == "failure side" else self.knee

    def __call__(self, g: Array) -> Array:
        if self.kind == "none":
            return g
        if self.kind == "both sides":
            return self.knee * np.arcsinh(g / self.knee)
        return self._signed * np.log1p(np.maximum(g / self._signed, 1e-15 - 1))

    def inverse(self, value: Array) -> Array:
        if self.kind == "none":
            return value
        ratio = np.clip(value / self._signed, -300, 300)
        return self._signed * (np.sinh(ratio) if self.kind == "both sides" else np.expm1(ratio))

    def derivatives(self, g: Array) -> tuple[Array, Array, Array]:
        """The log slope at `g`, then the derivatives by the knee of the value and of that."""
        t = g / self._signed
        if self.kind == "both sides":
            log_slope, by_knee = -0.5 * np.log1p(t * t), t * t / (1 + t * t)
        else:
            t = np.maximum(t, 1e-15 - 1)
            log_slope, by_knee = -np.log1p(t), t / (1 + t)
        return log_slope, (self(g) - g * np.exp(log_slope)) / self.knee, by_knee / self.knee
