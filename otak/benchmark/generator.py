"""Random reliability problems, each with a reference that does not come from otak.

A problem returns the least of one to four margins, each on its own few or many physical inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import openturns as ot
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from otak._types import Array
from otak.usecases.case import UseCase, margin_case

_MODES = (0.35, 0.3, 0.2, 0.15)  # the odds of one to four
_KINDS = {"plane": 0.3, "curved": 0.3, "product": 0.15, "pole": 0.09, "band": 0.08, "jump": 0.08}
_ROUNDED = 0.12  # this share of the problems has a rounded output
_UNLIKE = 0.5  # this share has modes whose scales differ by up to nine decades
_NON_NORMAL = 0.5  # this share has laws that are not normal
_DEPENDENT = 0.25  # this share has dependent inputs
_MOST_INPUTS = 30  # a problem has so many at most
_MOST_JUMP_INPUTS = 5  # a mode with a jump reads so many at most
_SPREAD = 0.8  # of the modes' reliability indices: the least holds a few percent of the first
_STARTS = 12  # the search for a mode's design points has so many random starts
_ITERATIONS = 40  # each start takes so many steps
_BLOCK = 50_000  # the reference draws so many points at once
_MOST_BLOCKS = 60  # it draws no more blocks than this
_PRECISION = 0.003  # it aims at this coefficient of variation

Function = Callable[[Array], Array]


def _marginal(family: int, cov: float) -> tuple[ot.Distribution, Function]:
    """A law of mean 1, and its quantile at a normal score."""
    sigma, beta, half = np.sqrt(np.log1p(cov**2)), cov * np.sqrt(6) / np.pi, cov * np.sqrt(3)
    mode, shape = 1 - np.euler_gamma * beta, 1.2 / cov
    laws: list[tuple[ot.Distribution, Function]] = [
        (ot.Normal(1.0, cov / 2), lambda z: 1 + cov / 2 * z),
        (ot.LogNormal(-(sigma**2) / 2, sigma), lambda z: np.exp(sigma * z - sigma**2 / 2)),
        (ot.Gumbel(beta, mode), lambda z: mode - beta * np.log(-log_ndtr(z))),
        (ot.WeibullMin(1.0, shape), lambda z: (-log_ndtr(-z)) ** (1 / shape)),
        (ot.Uniform(1 - half, 1 + half), lambda z: 1 + half * (2 * ndtr(z) - 1)),
    ]
    return laws[family]


def _inputs(dimension: int, rng: np.random.Generator) -> tuple[ot.Distribution, Function, Array]:
    """The law, its map from the standard space, and which inputs are unbounded on both sides."""
    families = rng.choice(5, dimension, p=[0.25, 0.35, 0.2, 0.1, 0.1])
    families *= rng.random() < _NON_NORMAL
    families[0] %= 2
    laws, maps = zip(*(_marginal(f, rng.uniform(0.05, 0.2)) for f in families), strict=True)
    loadings = rng.uniform(-0.4, 0.8, dimension) * (rng.random(dimension) < 0.5)
    correlation = np.outer(loadings, loadings) * (rng.random() < _DEPENDENT)
    np.fill_diagonal(correlation, 1.0)
    root = np.linalg.cholesky(correlation)

    def physical(u: Array) -> Array:
        return np.column_stack([f(z) for f, z in zip(maps, root @ u.T, strict=True)])

    copula = ot.NormalCopula(ot.CorrelationMatrix(correlation.tolist()))
    return ot.JointDistribution(list(laws), copula), physical, families < 2


@dataclass
class _Mode:
    """It fails where a smooth `load` of the physical inputs passes its `capacity`."""

    kind: str
    load: Function
    width: float
    scale: float
    capacity: float = 0.0

    def margin(self, x: Array) -> Array:
        gap = self.capacity - self.load(x)
        if self.kind == "product":
            gap = -np.expm1(-gap / 4)
        elif self.kind == "pole":  # amplified by 1 / (1 - load / critical), which a solver caps
            gap = 1 / self.width - 1 / np.maximum(gap + self.width, 0.05 * self.width)
        elif self.kind == "band":  # a resonance, with safe ground beyond it
            gap = 2**-0.5 - 1 / np.hypot(1, gap / self.width + 1)
        elif self.kind == "jump":
            gap = 4 + 0.2 * gap - 9 * (gap <= 0)
        return self.scale * gap


def _mode(law: ot.Distribution, free: Array, scale: float, rng: np.random.Generator) -> _Mode:
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    size, mean, sd = len(free), np.array(law.getMean()), np.array(law.getStandardDeviation())
    count = rng.integers(1, (min(size, _MOST_JUMP_INPUTS) if kind == "jump" else size) + 1)
    used = rng.permutation(size) < count
    weights, others = rng.standard_normal((2, size)) * used
    weights[rng.choice(np.flatnonzero(free))] += rng.choice([-1.5, 1.5])  # so that it can fail
    weights, others = (w / np.linalg.norm(w) for w in (weights, others))
    others -= (others @ weights) * weights
    bend = rng.uniform(-0.15, 0.05) * (kind in ("curved", "jump"))

    def load(x: Array) -> Array:
        z = (np.log(np.maximum(x, 1e-9)) if kind == "product" else x - mean) / sd
        return z @ weights + bend * (z @ others) ** 2

    return _Mode(kind, load, rng.uniform(0.2, 0.8), scale)


def _design_points(load: Function, radius: float, starts: Array) -> Array:
    """The local maxima of `load` on a sphere of the standard space, the highest first."""
    u, steps = starts, 1e-5 * np.eye(starts.shape[1])
    for _ in range(_ITERATIONS):
        slopes = load((u[:, None] + steps).reshape(-1, len(steps))).reshape(u.shape)
        slopes -= load(u)[:, None]
        u = u + radius / 2 * slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    u = u[np.argsort(-load(u))]
    return u[[not np.any(np.linalg.norm(u[:i] - p, axis=1) < 1) for i, p in enumerate(u)]]


def _reference(margin: Function, centres: Array, rng: np.random.Generator) -> float:
    """By importance sampling of the true margin, from unit Gaussians and wider ones."""
    (count, size), totals = centres.shape, np.zeros(2)
    widths = np.array([1.0, np.sqrt(1 + 2 / np.sqrt(size))])
    for blocks in range(1, _MOST_BLOCKS + 1):
        u = rng.standard_normal((_BLOCK, size)) * rng.choice(widths, (_BLOCK, 1))
        u += centres[rng.integers(count, size=_BLOCK)]
        u = u[margin(u) <= 0]
        squares = np.sum(u**2, axis=1, keepdims=True)
        gaps = squares - 2 * u @ centres.T + np.sum(centres**2, axis=1)
        terms = np.hstack([(squares - gaps / w**2) / 2 - size * np.log(w) for w in widths])
        weights = np.exp(np.log(terms.shape[1]) - logsumexp(terms, axis=1))
        totals += weights.sum(), weights @ weights
        if totals[1] - totals[0] ** 2 / (blocks * _BLOCK) < (_PRECISION * totals[0]) ** 2:
            break
    return float(totals[0] / (blocks * _BLOCK))


def generated(seed: int) -> UseCase:
    """The problem of this seed."""
    rng = np.random.default_rng([seed, 12])
    size = int(np.exp(rng.uniform(np.log(2), np.log(_MOST_INPUTS + 1))))
    law, physical, free = _inputs(size, rng)
    count, decades = rng.choice(len(_MODES), p=_MODES) + 1, 9 if rng.random() < _UNLIKE else 1
    modes = [_mode(law, free, 10 ** rng.uniform(0, decades), rng) for _ in range(count)]
    first, centres = -ndtri(10 ** rng.uniform(-9, -1) / np.sqrt(count)), []
    for mode, beta in zip(
        modes, first + rng.uniform(0, _SPREAD, count) * (np.arange(count) > 0), strict=True
    ):

        def load(u: Array, mode: _Mode = mode) -> Array:
            return mode.load(physical(u))

        centres.append(_design_points(load, beta, beta * rng.standard_normal((_STARTS, size))))
        mode.capacity = load(centres[-1][:1])[0]

    def exact(x: Array) -> Array:
        return np.min([mode.margin(x) for mode in modes], axis=0)

    # Two or three digits of the margin at the means.
    step = (rng.random() < _ROUNDED) * abs(exact(physical(np.zeros((1, size))))[0])
    step = step and 10 ** np.floor(np.log10(step) - rng.uniform(1.5, 2.5))

    def margin(x: Array) -> Array:
        return np.round(exact(x) / step) * step if step else exact(x)

    probability = _reference(lambda u: margin(physical(u)), np.vstack(centres), rng)
    model = ot.PythonFunction(size, 1, func_sample=lambda x: margin(np.array(x))[:, None])
    traits = [mode.kind for mode in modes] + ["unlike"] * int(decades > 1 and count > 1)
    name = f"{seed}: {size} inputs, " + ", ".join([*traits, "rounded"] if step else traits)
    return margin_case(name, law, model, probability, "importance sampling")
