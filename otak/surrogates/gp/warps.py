"""Increasing maps of the margin that keep 0, and so keep the failure domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from otak._storable import Storable
from otak._types import Array

WARPS = ("none", "safe side", "failure side", "both sides", "pole", "peak")
_MIRRORS = {
    "safe side": "failure side",
    "failure side": "safe side",
    "pole": "safe pole",
    "peak": "safe peak",
}
_ORDERS = {"pole": 1, "safe pole": 1, "peak": 2, "safe peak": 2}  # of the inverse power taken
_BOUNDED_ABOVE = ("failure side", "pole", "peak")
_EDGE = 1e-15  # beyond its singularity, a warp is flat


@dataclass(frozen=True)
class Warp(Storable):
    """A logarithm that compresses one side of 0, or both, beyond margins of the size `knee`.

    A ``"pole"`` undoes an amplification such as ``1 / (1 - x)``, and so bounds the failure side.
    A ``"peak"`` takes its square, which makes a parabola of a resonance.
    """

    kind: str = "none"
    knee: float = 1.0

    @classmethod
    def around(cls, kind: str, gap: float, g: Array) -> "Warp":
        """The warp whose singularity lies `gap` beyond the margins `g`."""
        beyond = g.max() if kind in _BOUNDED_ABOVE else -g.min() if kind == "safe side" else 0.0
        return cls(kind, gap + max(float(beyond), 0.0))

    def mirrored(self, sign: float) -> "Warp":
        """The same warp, for margins times `sign`."""
        return self if sign > 0 else replace(self, kind=_MIRRORS.get(self.kind, self.kind))

    @property
    def _signed(self) -> float:
        return -self.knee if self.kind in _BOUNDED_ABOVE else self.knee

    @property
    def bound(self) -> float:
        """How far from 0 its values end."""
        return self.knee / _ORDERS[self.kind] if self.kind in _ORDERS else np.inf

    def _room(self, g: Array) -> Array:
        return np.maximum(g / self._signed, _EDGE - 1)

    def holds(self, g: Array) -> Array:
        """Which margins lie short of the singularity."""
        return (self.kind in ("none", "both sides")) | (g / self._signed > _EDGE - 1)

    def __call__(self, g: Array) -> Array:
        if self.kind == "none":
            return g
        if self.kind == "both sides":
            return self.knee * np.arcsinh(g / self.knee)
        logs = np.log1p(self._room(g))
        if order := _ORDERS.get(self.kind):
            return -self._signed / order * np.expm1(-order * logs)
        return self._signed * logs

    def inverse(self, value: Array) -> Array:
        if self.kind == "none":
            return value
        if order := _ORDERS.get(self.kind):
            return self._signed * np.expm1(-np.log1p(self._room(-order * value)) / order)
        ratio = np.clip(value / self._signed, -300, 300)
        return self._signed * (np.sinh(ratio) if self.kind == "both sides" else np.expm1(ratio))

    def log_slope(self, g: Array) -> Array:
        if self.kind == "both sides":
            return -0.5 * np.log1p((g / self.knee) ** 2)
        return 0 * g if self.kind == "none" else -self._power * np.log1p(self._room(g))

    @property
    def _power(self) -> int:
        return 1 + _ORDERS.get(self.kind, 0)

    def derivatives(self, g: Array, values: Array) -> tuple[Array, Array, Array]:
        """The log slope at `g`, then the derivatives by the knee of its `values` and of that."""
        both = self.kind == "both sides"
        t = (g / self.knee) ** 2 if both else self._room(g)
        log_slope = np.log1p(t) * -(0.5 if both else self._power)
        by_value = (values - g * np.exp(log_slope)) / self.knee
        return log_slope, by_value, t / (1 + t) * (self._power / self.knee)


def warped(warps: Sequence[Warp], g: Array) -> tuple[Array, Array]:
    """A column of `g` under each warp, and the sum of its log slopes; a kind is done at once."""
    values, slopes = [], []
    for kind, same in groupby(warps, lambda warp: warp.kind):
        knees: Any = np.array([[warp.knee] for warp in same])
        rows, warp = np.broadcast_to(g, (len(knees), len(g))), Warp(kind, knees)
        values.append(warp(rows))
        slopes.append(warp.log_slope(rows).sum(axis=1))
    return np.concatenate(values).T, np.concatenate(slopes)
