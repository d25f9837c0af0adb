"""Random problems that are shaped like structural models: smooth, with many unequal inputs."""

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.benchmark.composer import Margin
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population
from otak.usecases.case import UseCase, margin_case

_INPUTS = (4, 40)  # the number of inputs lies in this range
_DECADES = (-5.0, -2.0)  # the decimal logarithm of the probability lies in this one
_CELLS = 24
_POINTS = (30_000, 200_000)  # of two rounds of importance sampling, which is then good to 1 %


def _field(size: int, rng: np.random.Generator) -> Margin:
    """A weighted mean of a lognormal field, such as the settlement of layers."""
    places, ranks = (np.arange(_CELLS) + 0.5) / _CELLS, np.arange(size)
    sizes = (ranks + rng.uniform(1, 5)) ** -rng.uniform(0.8, 1.6)
    modes = np.cos(np.pi * np.outer(ranks, places)) * (sizes / np.linalg.norm(sizes))[:, None]
    weights, spread = places ** rng.uniform(0, 2), rng.uniform(0.2, 0.8)
    return lambda u: np.exp(spread * u @ modes) @ weights


def _compliance(size: int, rng: np.random.Generator) -> Margin:
    """Forces that are sums of loads, over stiffnesses, as in the deflection of a frame."""
    loads = max(size // 3, 1)
    shares = rng.exponential(size=(loads, size - loads)) * rng.lognormal(0, 1, size - loads)
    spreads = rng.uniform(0.05, 0.3, size)
    return lambda u: np.sum(
        np.exp(spreads[:loads] * u[:, :loads]) @ shares * np.exp(-spreads * u)[:, loads:], axis=1
    )


def _stress(size: int, rng: np.random.Generator) -> Margin:
    """The norm of three stresses, over a product of a few sizes."""
    levels = rng.standard_normal((size, 3)) * rng.lognormal(0, 1, (size, 1))
    levels *= rng.uniform(0.2, 0.5) / np.linalg.norm(levels[:, 0])
    powers, means = rng.uniform(0, 0.12, size) * (np.arange(size) < 3), rng.uniform(0.3, 1.5, 3)
    return lambda u: np.linalg.norm(means + u @ levels, axis=1) * np.exp(u @ powers)


def _sway(size: int, rng: np.random.Generator) -> Margin:
    """The response of a chain of springs and masses, amplified short of its first resonance."""
    spreads, storeys = rng.uniform(0.05, 0.25, size), (size - 1) // 2
    heights, ratio = np.linspace(1, 0.2, storeys), rng.uniform(0.2, 0.5)

    def sway(u: Array) -> Array:
        x = np.exp(spreads * u)
        soft = (1 / x[:, :storeys]) @ heights / heights.sum()
        tuning = ratio * soft * (x[:, storeys : 2 * storeys] @ heights[::-1]) / heights.sum()
        return x[:, -1] * soft / np.hypot(1 - tuning, 0.3 * np.sqrt(tuning))

    return sway


_KINDS = (_field, _compliance, _stress, _sway)


def weighed(margin: Margin, size: int, rng: np.random.Generator) -> Population:
    """An importance sample for the failure of a cheap `margin`."""
    u = descend_particles(margin, size, rng, 4000)[0]
    for count in _POINTS:
        sample = ClusterMixture(u, size).draw(count, rng)
        u = sample[margin(sample.u) <= 0].resample(len(u), rng)
    return sample


def smooth(seed: int, inputs: tuple[int, int] = _INPUTS) -> UseCase:
    """The problem of this seed, with a number of `inputs` in that range."""
    rng = np.random.default_rng([seed, 27])
    size = int(np.exp(rng.uniform(np.log(inputs[0]), np.log(inputs[1] + 1))))
    kind = _KINDS[seed % len(_KINDS)]
    response = kind(size, rng)
    u, rarest = rng.standard_normal((20_000, size)), 10 ** rng.uniform(*_DECADES)
    # The logarithm of these responses is about normal, which places the threshold well enough.
    logs = np.log(response(u))
    middle, high = np.quantile(logs, [0.5, ndtr(2)])
    threshold = float(np.exp(middle - (high - middle) / 2 * ndtri(rarest)))
    sample = weighed(lambda u: threshold - response(u), size, rng)
    probability = float(sample.weights @ (response(sample.u) >= threshold))
    model = ot.PythonFunction(size, 1, func_sample=lambda x: response(np.array(x))[:, None])
    name = f"{seed}: {size} inputs, {kind.__name__[1:]}"
    return margin_case(
        name, ot.Normal(size), model, probability, "importance sampling", threshold, True
    )
