"""Integrals of a true model, on a density that seeks its modes."""

from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.benchmark.generator import Function
from otak.sampling.clusters import ClusterMixture, Term
from otak.sampling.particles import descend_particles

_BLOCK = 50_000  # so many points are drawn at once
_MOST_BLOCKS = 60  # a reference draws no more blocks than this
_PRECISION = 0.01
_PARTICLES = 2000
_PILOTS = 2  # samples that only place the density
_KNOWN_SHARE = 0.2  # of the density, around the design points that are known


def mean(value: Function, margin: Function, centres: Array) -> float:
    """Of a `value` that is next to 0 where the `margin` is positive, by importance sampling.

    The `centres` are some of the design points: a response may have others.
    """
    rng, size = np.random.default_rng(0), centres.shape[1]
    terms = [Term(1.0, centre, np.empty((size, 0)), np.empty(0)) for centre in centres]
    particles, totals = descend_particles(margin, size, rng, _PARTICLES)[0], np.zeros(2)
    for turn in range(-_PILOTS, _MOST_BLOCKS):
        if turn <= 0:
            mixture = ClusterMixture(particles, size)
            mixture.add(terms, _KNOWN_SHARE)
        sample = mixture.draw(_BLOCK, rng)
        values = value(sample.u)
        if turn >= 0:
            totals += sample.mass(values)
            if totals[1] <= (_PRECISION * totals[0]) ** 2:
                break
        elif values.any():
            found = replace(sample, weights=sample.weights * values).resample(_PARTICLES, rng)
            particles = np.vstack([particles[::2], found])
    return float(totals[0] / (turn + 1))
