"""The probability that the mean response of a noisy model fails."""

import numpy as np

from otak._types import Array
from otak.inference.calibration import NOTHING, UNCHECKED
from otak.inference.estimate import Estimate
from otak.inference.system import SystemPosterior
from otak.inference.uncertainty import Uncertainty
from otak.results.failure_domain import FailureDomain, generator
from otak.results.record import Record
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles
from otak.surrogates.posterior import Posterior

_POINTS = 60_000  # they give the probability to about 1 %
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def noise_free(record: Record) -> Estimate:
    """On the run's surrogates. What the run could not rule out widens this interval too."""
    run = record.estimate
    if not any(part.noise_law for surrogate in run.surrogates for part in surrogate.parts):
        return run
    system = SystemPosterior(record.problem, run.surrogates)
    rng, size = generator(record, 8), system.inputs
    found = [descend_particles(margin, size + 1, rng) for margin in system.perturbed_margins()]
    density = ClusterMixture(np.vstack([u[:, :-1] for u, _, _ in found]), size)
    sample = density.draw(_POINTS, rng)
    means, sds = system.predict_noise_free(sample.u)
    means = [_response(part, sample.u, m) for part, m in zip(system.parts, means, strict=True)]
    uncertainty = Uncertainty(system, sample, means, sds, rng)
    probability, sampling = sample.mass(uncertainty.chance)
    variance = uncertainty.variance() * (1.0 if record.stop.converged else UNCHECKED**2)
    # The calls were aimed at the event with its noise, so this one is known no better.
    variance = max(variance, (min(run.surrogate_variation, 1.0) * probability) ** 2)
    crashes = float(FailureDomain(record).unforeseen.weights.sum())
    probability, above = min(probability + crashes, 1.0), max(run.above, NOTHING)
    return Estimate(probability, sampling, variance, below=run.below, above=above)


def _response(part: Posterior, u: Array, mean: Array) -> Array:
    """A surrogate has the mean of the warped margin, which is not the warp of the mean margin."""
    values = [part.unwarp(mean + part.noise_at(u, mean, np.full(len(u), z))) for z in _NODES]
    return part.warp(np.average(values, axis=0, weights=_WEIGHTS))
