"""The quadratic program of support vector regression, by a compiled interior-point method.

Tuning leads to a large C and a nearly singular kernel matrix, where the coordinate steps of libsvm
take seconds (see the ``asvr`` benchmark). Newton steps do not mind.
"""

import numpy as np

from otak._types import Array
from otak.surrogates.compiled import compiler

_compile = compiler("contract", "reassoc")

JITTER = 1e-12
_MOST_ITERATIONS = 60


@_compile
def _factor(gram: Array, diagonal: Array) -> Array:
    matrix = gram.copy()
    for i in range(len(matrix)):
        matrix[i, i] += diagonal[i] + JITTER
    return np.linalg.cholesky(matrix)


@_compile
def _substitute(lower: Array, right: Array) -> Array:
    """Solve ``lower @ lower.T @ x = right``."""
    x = right.copy()
    for i in range(len(x)):
        row, total = lower[i], 0.0
        for j in range(i):
            total += row[j] * x[j]
        x[i] = (x[i] - total) / row[i]
    for i in range(len(x) - 1, -1, -1):
        row = lower[i]
        value = x[i] = x[i] / row[i]
        for j in range(i):
            x[j] -= row[j] * value
    return x


@_compile
def _bordered(lower: Array, ones: Array, right: Array, total: float) -> tuple[Array, float]:
    """Solve ``M x + b = right`` with ``sum(x) = total``; `ones` solves ``M x = 1``."""
    x = _substitute(lower, right)
    bias = (x.sum() - total) / ones.sum()
    for i in range(len(x)):
        x[i] -= bias * ones[i]
    return x, bias


@_compile
def solve(
    gram: Array, y: Array, penalty: float, epsilon: Array, tolerance: float
) -> tuple[Array, float, Array, Array]:
    """Minimise ``c K c / 2 - y c + epsilon |c|`` where ``sum(c) = 0`` and ``|c| <= penalty``.

    Mehrotra's predictor and corrector run until the relative duality gap is below `tolerance`.
    Returns c, the bias, the barrier's diagonal D (near 0 for a free support vector, large for any
    other point) and the Cholesky factor of K + D.
    """
    n = len(y)
    diagonal = np.full(n, 0.1 / penalty)
    lower = _factor(gram, diagonal)
    c, bias = _bordered(lower, _substitute(lower, np.ones(n)), y, 0.0)  # a ridge fit to start from
    size = min(np.abs(c).mean() + 1e-9, 0.3 * penalty)
    # The last index tells the positive part of c from the negative part. `slack` is its distance
    # to 0 and to the penalty, and `dual` the multipliers of these two bounds.
    slack, dual = np.empty((2, n, 2)), np.empty((2, n, 2))
    for i in range(n):
        for k in range(2):
            part = min(max((1 - 2 * k) * c[i], 0.0), 0.5 * penalty) + size
            slack[0, i, k], slack[1, i, k] = part, penalty - part
            for side in range(2):
                dual[side, i, k] = (epsilon[i] + size / penalty) * size / slack[side, i, k]
    move, change = np.empty((n, 2)), np.empty((2, n, 2))
    aim, stiffness, force = np.empty((2, n, 2)), np.empty((n, 2)), np.empty((n, 2))
    right, infeasible = np.empty(n), 1.0
    for _ in range(_MOST_ITERATIONS):
        for i in range(n):
            c[i] = slack[0, i, 0] - slack[0, i, 1]
        fitted, gap, objective = gram @ c, 0.0, 0.0
        for i in range(n):
            for k in range(2):
                stiffness[i, k] = dual[0, i, k] / slack[0, i, k] + dual[1, i, k] / slack[1, i, k]
                gap += dual[0, i, k] * slack[0, i, k] + dual[1, i, k] * slack[1, i, k]
            diagonal[i] = 1.0 / (1.0 / stiffness[i, 0] + 1.0 / stiffness[i, 1])
            objective += c[i] * (y[i] - 0.5 * fitted[i]) - epsilon[i] * abs(c[i])
        if gap <= tolerance * max(objective, 1e-6) and infeasible <= tolerance:
            break
        lower = _factor(gram, diagonal)
        ones = _substitute(lower, np.ones(n))
        aim[:] = 0.0
        for corrector in range(2):
            for i in range(n):
                residual = fitted[i] + JITTER * c[i] + bias - y[i]
                for k in range(2):
                    barrier = aim[0, i, k] / slack[0, i, k] - aim[1, i, k] / slack[1, i, k]
                    force[i, k] = barrier - (1 - 2 * k) * residual - epsilon[i]
                pull = force[i, 0] / stiffness[i, 0] - force[i, 1] / stiffness[i, 1]
                right[i] = diagonal[i] * pull
            step, shift = _bordered(lower, ones, right, -c.sum())
            worst = 1e-9
            for i in range(n):
                # Dividing by the smaller stiffness would magnify rounding errors.
                k = 0 if stiffness[i, 0] > stiffness[i, 1] else 1
                response = right[i] - diagonal[i] * step[i]
                move[i, k] = (force[i, k] - (1 - 2 * k) * response) / stiffness[i, k]
                move[i, 1 - k] = move[i, k] - (1 - 2 * k) * step[i]
                for side in range(2):
                    for k in range(2):
                        s, z, ds = slack[side, i, k], dual[side, i, k], (1 - 2 * side) * move[i, k]
                        change[side, i, k] = (aim[side, i, k] - z * ds) / s - z
                        worst = max(worst, -ds / s, -change[side, i, k] / z)
            length = min(1.0, 0.995 / worst)
            for side in range(2):
                for i in range(n):
                    for k in range(2):
                        ds, dz = (1 - 2 * side) * move[i, k], change[side, i, k]
                        if corrector:
                            slack[side, i, k] += length * ds
                            dual[side, i, k] += length * dz
                        else:
                            aim[side, i, k] = (1 - length) ** 2 * gap / (4 * n) - length * ds * dz
        bias += length * shift
        infeasible *= 1 - length
    for i in range(n):
        diagonal[i] = min(diagonal[i], 1e3)  # anything larger drowns K in rounding errors
    return c, bias, diagonal, _factor(gram, diagonal)
