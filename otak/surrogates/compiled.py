"""The compiled kernel loops. They release the GIL, and vectorise along contiguous rows."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from otak._types import Array

# The families of radial correlation go by their smoothness.
MATERN_32 = 1.5
MATERN_52 = 2.5
SQUARED_EXPONENTIAL = math.inf


class _OptionalCache(FunctionCache):
    """The cache only saves time, so neither a full disk nor a damaged file may end a run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise any
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()  # the index must not point to the file of an older version


def compiler(*fastmath: str) -> Callable[[Any], Any]:
    """``numba.njit``, with a cache if there is a folder to write it in."""
    options: dict[str, Any] = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}

    def compiled(function: Any) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        # numba has no option for this. Should it rename the attribute, only the cache is lost.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return compiled


# No reassociation: it would undo the two-step range reduction of the exponential.
_compile = compiler("contract")
# LLVM inlines these; numba's own inlining would compile each again at every use.
_inline = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)

_TAYLOR = tuple(1.0 / math.factorial(k) for k in range(12, -1, -1))


@intrinsic
def _from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@_inline
def _decay(t: float) -> float:
    """``exp(-t)`` for ``t >= 0``. Unlike the C library's, it vectorises."""
    x = -min(t, 300.0)  # far enough from underflow that products stay normal numbers
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    c = _TAYLOR
    p = ((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]
    p = ((((p * r + c[6]) * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]
    p = (p * r + c[11]) * r + c[12]
    return p * _from_bits((np.int64(np.int32(k)) + 1023) << 52)  # type: ignore[call-arg]


@_inline
def _squared_distances(point: Array, columns: Array, row: Array) -> None:
    for j in range(len(row)):
        row[j] = 0.0
    for k in range(len(point)):
        centre, column = point[k], columns[k]
        for j in range(len(row)):
            row[j] += (column[j] - centre) ** 2


@_inline
def _correlate(row: Array, smoothness: float) -> None:
    if smoothness == MATERN_32:
        for j in range(len(row)):
            t = np.sqrt(3.0 * row[j])
            row[j] = (1.0 + t) * _decay(t)
    elif smoothness == MATERN_52:
        for j in range(len(row)):
            t = np.sqrt(5.0 * row[j])
            row[j] = (1.0 + t + t * t * (1.0 / 3.0)) * _decay(t)
    else:
        for j in range(len(row)):
            row[j] = _decay(0.5 * row[j])


@_compile
def radial(points: Array, columns: Array, smoothness: float) -> Array:
    """Correlations between scaled `points` (n, d) and the scaled points in `columns` (d, m)."""
    out = np.empty((len(points), columns.shape[1]))
    for i in range(len(points)):
        _squared_distances(points[i], columns, out[i])
        _correlate(out[i], smoothness)
    return out


@_compile
def radial_from_products(products: Array, left: Array, right: Array, smoothness: float) -> Array:
    """Turn scalar `products` into the correlations of `radial`, given the squared lengths."""
    for i in range(len(products)):
        row = products[i]
        for j in range(len(row)):
            row[j] = max(left[i] + right[j] - 2.0 * row[j], 0.0)
        _correlate(row, smoothness)
    return products


@_compile
def radial_with_slope(points: Array, columns: Array, smoothness: float) -> tuple[Array, Array]:
    """The correlations of `radial`, and ``-2 dk / d(r^2)``, which their gradients are made of."""
    out = np.empty((len(points), columns.shape[1]))
    slopes = np.empty_like(out)
    for i in range(len(points)):
        row, slope = out[i], slopes[i]
        _squared_distances(points[i], columns, row)
        if smoothness == MATERN_32:
            for j in range(len(row)):
                slope[j] = 3.0 * _decay(np.sqrt(3.0 * row[j]))
        elif smoothness == MATERN_52:
            for j in range(len(row)):
                t = np.sqrt(5.0 * row[j])
                slope[j] = (5.0 / 3.0) * (1.0 + t) * _decay(t)
        else:
            for j in range(len(row)):
                slope[j] = _decay(0.5 * row[j])
        _correlate(row, smoothness)
    return out, slopes


@_inline
def _product_row(point: Array, columns: Array, smoothness: Array, row: Array, total: Array) -> None:
    """Each factor is a polynomial times ``exp(-t)``, so the product needs one exponential."""
    for j in range(len(row)):
        row[j], total[j] = 1.0, 0.0
    for k in range(len(point)):
        centre, column, nu = point[k], columns[k], smoothness[k]
        square = (nu - 1.5) / (2.0 * nu - 2.0)
        cube = 1.0 / 15.0 if nu == 3.5 else 0.0
        for j in range(len(row)):
            t = abs(column[j] - centre)
            row[j] *= 1.0 + t * (1.0 + t * (square + t * cube))
            total[j] += t
    for j in range(len(row)):
        value = row[j] * _decay(total[j])
        row[j] = value if total[j] < 300.0 else 0.0  # there `_decay` stops falling


@_compile
def product(points: Array, columns: Array, smoothness: Array) -> Array:
    """Products of one-dimensional kernels, between scaled `points` (n, d) and `columns` (d, m).

    `smoothness` is 3/2, 5/2 or 7/2 for each input, whose scale includes ``sqrt(2 nu)``; or it is
    infinite for all, which gives the Gaussian kernel.
    """
    out, total = np.empty((len(points), columns.shape[1])), np.empty(columns.shape[1])
    for i in range(len(points)):
        if smoothness[0] == SQUARED_EXPONENTIAL:
            _squared_distances(points[i], columns, out[i])
            _correlate(out[i], SQUARED_EXPONENTIAL)
        else:
            _product_row(points[i], columns, smoothness, out[i], total)
    return out


@_compile
def product_sum(points: Array, columns: Array, smoothness: Array, weights: Array) -> Array:
    """``weights @ product(points, columns, smoothness)``, a few rows at a time."""
    out = np.zeros(columns.shape[1])
    for start in range(0, len(points), 8):
        rows = product(points[start : start + 8], columns, smoothness)
        for i in range(len(rows)):
            weight, row = weights[start + i], rows[i]
            for j in range(len(out)):
                out[j] += weight * row[j]
    return out
