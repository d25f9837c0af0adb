"""Random problems with a noisy solver, whose references count the noise.

Each is a bent plane, or the least of two, in 2 to 10 inputs. Sizes of noise are over the slope of
the margin for one standard deviation of the inputs.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from otak._types import Array
from otak.benchmark.composer import Composer, Margin
from otak.sampling.clusters import ClusterMixture
from otak.sampling.population import Population
from otak.usecases.case import UseCase, margin_case

_INPUTS = (2, 10)  # the number of inputs lies in this range
_PROBABILITIES = (1e-5, 1e-2)  # a problem is only kept if its probability lies in this one
_TWO_MODES = 0.25  # this share of the problems has two modes
_LOGNORMAL = 0.5  # this share is lognormal
_VARIATION = 0.15  # of a lognormal input
_TILT = 0.25  # of the logarithm of a noise that varies, for one standard deviation of the inputs
_GUMBEL_SCALE = np.sqrt(6) / np.pi
_POINTS = 400_000  # the reference is then good to 0.5 %
_PILOT = 20_000  # a sample that only places the next one has so many points
_ROUNDS = 3  # so many of those come before the reference


@dataclass(frozen=True)
class Noise:
    """A row of the table: the range of the noise's size, and the target of the run."""

    sizes: tuple[float, float]
    target: float
    is_stochastic: bool = False
    is_skewed: bool = False
    """It then follows Gumbel's law, with the long tail towards failure, and varies in size."""


NOISES = {
    "1 to 2 %, repeatable": Noise((0.01, 0.02), 0.03),
    "5 %, repeatable": Noise((0.05, 0.05), 0.03),
    "10 %, stochastic": Noise((0.1, 0.1), 0.1, True),
    "25 %, stochastic": Noise((0.25, 0.25), 0.1, True),
    "50 %, varying and skewed": Noise((0.5, 0.5), 0.2, True, True),
}


def _hashed(x: Array) -> Array:
    """Uniform numbers that are the same at each call of a point, as a mesher's error is."""
    digests = (hashlib.blake2b(row.tobytes(), digest_size=6).digest() for row in x)
    return (np.array([int.from_bytes(own, "big") for own in digests]) + 0.5) / 2**48


def noisy(seed: int, noise: Noise) -> UseCase:
    """The problem of this seed."""
    rng = np.random.default_rng([seed, 26, list(NOISES.values()).index(noise)])
    while True:
        size = int(rng.integers(*_INPUTS, endpoint=True))
        composer = Composer(rng, size)
        modes = [composer.smooth() for _ in range(1 + (rng.random() < _TWO_MODES))]
        shift, typical, tilt = (
            rng.uniform(-0.8, 1.4),
            rng.uniform(*noise.sizes),
            composer.direction(),
        )

        def mean(u: Array, modes: list[Margin] = modes, shift: float = shift) -> Array:
            return np.min([mode(u) for mode in modes], axis=0) + shift

        def sd(u: Array, typical: float = typical, tilt: Margin = tilt) -> Array:
            return typical * np.exp(_TILT * noise.is_skewed * np.clip(tilt(u), -2, 2))

        def chance(u: Array) -> Array:
            scores = mean(u) / sd(u)
            if not noise.is_skewed:
                return ndtr(-scores)
            return -np.expm1(-np.exp(np.minimum(-scores / _GUMBEL_SCALE - np.euler_gamma, 50)))

        probability = _mean_of(chance, size, rng)
        if _PROBABILITIES[0] < probability < _PROBABILITIES[1]:
            break
    unit, is_lognormal = 10 ** rng.uniform(-3, 6), rng.random() < _LOGNORMAL

    def margins(x: ot.Sample) -> Array:
        points = np.array(x)
        u = np.log(points) / _VARIATION if is_lognormal else points
        level = rng.random(len(u)) if noise.is_stochastic else _hashed(points)
        gumbel = _GUMBEL_SCALE * (np.log(-np.log(level)) + np.euler_gamma)
        return unit * (mean(u) + sd(u) * (gumbel if noise.is_skewed else ndtri(level)))[:, None]

    law = ot.JointDistribution(
        [ot.LogNormal(0, _VARIATION) if is_lognormal else ot.Normal()] * size
    )
    name = f"{seed}: {size} inputs, {len(modes)} mode(s)"
    model = ot.PythonFunction(size, 1, func_sample=margins)
    return margin_case(name, law, model, probability, "importance sampling of the exact chance")


def _mean_of(chance: Margin, size: int, rng: np.random.Generator) -> float:
    """Under the standard normal law, by importance sampling that adapts in a few rounds."""
    spread = 2.0
    u = spread * rng.standard_normal((_POINTS // 4, size))
    weights = spread**size * np.exp(np.sum(u**2, axis=1) * (spread**-2 - 1) / 2) / len(u)
    sample = Population(u, weights, len(u))
    for count in [_PILOT] * _ROUNDS + [_POINTS]:
        likely = Population(sample.u, sample.weights * chance(sample.u), sample.size)
        sample = ClusterMixture(likely.resample(_PILOT // 10, rng), size).draw(count, rng)
    return sample.mass(chance(sample.u))[0]
