"""Where failure lies: a sample of it, and the most likely point of each mode."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from otak._types import Array
from otak.results.failure_domain import FailureDomain, generator

_MOST_SEARCHES = 40
_SAME_MODE = 0.7  # standard deviations between two points of one mode
_LEAST_SHARE = 1e-3


def failing_sample(domain: FailureDomain, size: int) -> Array:
    """Standard points given failure; Crank-Nicolson moves part the copies that resampling makes."""
    rng = generator(domain.record, 2)
    u, step = domain.failing_points.resample(size, rng), 0.3
    free = domain.margin(u) <= 0
    for _ in range(15):
        proposal = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
        accept = free & (domain.margin(proposal) <= 0)
        u[accept] = proposal[accept]
        step = min(step * np.exp(2 * (accept.mean() - 0.5)), 1.0)
    return u[:, : domain.inputs]


def design_points(domain: FailureDomain) -> tuple[Array, Array]:
    """The local minima of the norm on the failure domain, by falling share, and those shares.

    If the model is noisy, the points end with the coordinates of the noise.
    """
    origin = np.zeros((1, domain.dimension))
    if domain.margin(origin)[0] <= 0:
        return origin, np.ones(1)
    failures, rng = domain.failing_points, generator(domain.record, 3)
    u, weights = failures.u, failures.weights / failures.weights.sum()
    norms, unexplained = np.linalg.norm(u, axis=1), np.ones(len(u), dtype=bool)
    found: list[Array] = []
    repeats = 0
    for _ in range(_MOST_SEARCHES):
        if weights @ unexplained < _LEAST_SHARE or repeats > 5:
            break
        rows = rng.choice(len(u), 30, p=weights * unexplained / (weights @ unexplained))
        start = rows[np.argmin(norms[rows])]
        point = _nearest_failure(domain.margin, u[start], rng)
        is_new = all(np.linalg.norm(point - other) > _SAME_MODE for other in found)
        repeats = 0 if is_new else repeats + 1
        if is_new:
            found.append(point)
        for apex in (point, u[start]):
            unexplained &= u @ apex < 0.95 * apex @ apex
    points = np.array(found)
    shares = np.bincount(_owners(u, points), weights, len(points))
    order = np.argsort(-shares)[: np.sum(shares >= _LEAST_SHARE)]
    return points[order], shares[order] / shares[order].sum()


def _owners(u: Array, points: Array) -> Array:
    """The nearest point among those whose tangent plane `u` is beyond; else the nearest plane."""
    betas = np.maximum(np.linalg.norm(points, axis=1), 1e-12)
    products = u @ points.T
    depths = products / betas - betas
    nearest = np.argmax(np.where(depths >= 0, products - betas**2 / 2, -np.inf), axis=1)
    return np.where(depths.max(axis=1) >= 0, nearest, np.argmax(depths, axis=1))


def _nearest_failure(
    margin: Callable[[Array], Array], start: Array, rng: np.random.Generator
) -> Array:
    """A gradient search, then a random one, which also gets past corners and discrete inputs."""
    steps = 1e-2 * np.eye(len(start))

    def slope(u: Array) -> Array:
        above, below = np.split(margin(np.vstack([u + steps, u - steps])), 2)
        return (above - below) / 2e-2

    unit = float(np.linalg.norm(slope(start))) or 1.0
    constraint = {
        "type": "ineq",
        "fun": lambda u: -margin(u[None]) / unit - 1e-4,
        "jac": lambda u: -slope(u) / unit,
    }
    point = minimize(
        lambda u: (u @ u / 2, u),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-12.0, 12.0)] * len(start),
        constraints=constraint,
        options={"maxiter": 40, "ftol": 1e-5},
    ).x
    stretched = np.outer([1.0, 1.001, 1.01, 1.05], point)
    better = (margin(stretched) <= 0) & (np.sum(stretched**2, axis=1) < start @ start)
    best = stretched[np.argmax(better)] if better.any() else start
    for size in np.geomspace(0.4, 0.002, 25) / np.sqrt(len(start)):
        moves = size * rng.standard_normal((150, len(start)))
        # Along an edge, only a move of one input stays in the domain.
        moves[:50] *= np.arange(len(start)) == rng.integers(len(start), size=(50, 1))
        trials = best + moves
        squares = np.where(margin(trials) <= 0, np.sum(trials**2, axis=1), np.inf)
        if squares.min() < best @ best:
            best = trials[np.argmin(squares)]
    return best
