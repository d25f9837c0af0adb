"""Small models with many outputs, of which any may fail."""

from collections.abc import Callable

import numpy as np
import openturns as ot

from otak._types import Array
from otak.benchmark.structures import MIXED_MARGINS, gumbel, mixedUnits
from otak.problem.worst_case import WorstCaseEvent
from otak.usecases.case import UseCase, lognormal, margin_case

_SOURCE = "importance sampling, to 1 %"


def _case(
    name: str,
    laws: list[ot.Distribution],
    response: Callable[[Array], Array],
    limits: tuple[float | None, float],
    probability: float,
) -> UseCase:
    law = ot.JointDistribution(laws)
    outputs = response(np.array([law.getMean()])).shape[1]
    model = ot.PythonFunction(len(laws), outputs, func_sample=lambda x: response(np.array(x)))
    return UseCase(name, WorstCaseEvent(model, law, *limits), law, model, probability, _SOURCE)


def asOneNumber(case: UseCase) -> UseCase:
    """The same event, from a model that returns only the least margin."""
    least = case.event.getFunction()
    model = ot.PythonFunction(least.getInputDimension(), 1, func_sample=least)
    name = f"{case.name}, as one number"
    return margin_case(name, case.distribution, model, case.probability, case.source)


def mixedMargins() -> UseCase:
    """A beam's margins on deflection (m), bending (Pa) and its bolts (N)."""
    one = mixedUnits()
    model = ot.SymbolicFunction(one.distribution.getDescription(), MIXED_MARGINS)
    event = WorstCaseEvent(model, one.distribution, lower=0.0)
    return UseCase("mixed units", event, one.distribution, model, one.probability, one.source)


def worstBar() -> UseCase:
    """Stress over strength in the 23 bars of a Warren truss, all sized to work equally hard."""
    loads = 2.0 + 4.0 * np.arange(6)  # their distances from the left support of a span of 24 m
    cuts = np.append(1.0 + 2.0 * np.arange(12), 2.0 + 2.0 * np.arange(11))[:, None]
    shears = 1 - loads / 24 - (cuts > loads)
    moments = cuts * (1 - loads / 24) - np.maximum(cuts - loads, 0.0)
    # The diagonals carry the shear and the chords the moment; their sizes cancel any factor.
    forces = np.vstack([-shears[:12], moments[12:]]) * np.resize([1.0, -1.0], 23)[:, None]
    shares = forces / (1.02e5 * np.abs(forces).sum(axis=1, keepdims=True))
    laws = [gumbel(5e4, 0.2)] * 6 + [lognormal(1.0, 0.12)] * 23
    return _case("worst bar", laws, lambda x: x[:, :6] @ shares.T / x[:, 6:], (-1.0, 1.0), 6.807e-5)


def weakestSection(sections: int = 80) -> UseCase:
    """Moment over resistance along a beam, whose resistance is a lognormal field of 12 terms."""

    def correlations(a: Array, b: Array) -> Array:
        return np.exp(-((np.subtract.outer(a, b) / 0.12) ** 2))

    nodes, places = np.linspace(0, 1, 80), np.linspace(0, 1, sections)
    values, vectors = np.linalg.eigh(correlations(nodes, nodes))
    vectors = (vectors * np.sign(vectors[0]))[:, :-13:-1] / np.sqrt(values[:-13:-1])
    field = 0.15 * correlations(places, nodes) @ vectors  # between the nodes, by Nystrom's formula
    moments = np.array([4 * places * (1 - places), (1 + places) / 2]) / 3.9
    laws = [gumbel(1.0, 0.15), ot.Normal(1.0, 0.1)] + [ot.Normal()] * 12
    return _case(
        f"weakest of {sections} sections",
        laws,
        lambda x: x[:, :2] @ moments * np.exp(-x[:, 2:] @ field.T),
        (None, 1.0),
        4.370e-5,
    )


def _shaken(name: str, hardening: float, limit: float, probability: float) -> UseCase:
    step = 0.02
    phases = np.outer(step * np.arange(300), np.linspace(4.0, 9.0, 6))
    waves = np.hstack([np.cos(phases), np.sin(phases)])

    def displacements(x: Array) -> Array:
        frequency, damping, history = x[:, 0], x[:, 1], []
        position = speed = np.zeros(len(x))
        for force in waves @ x[:, 2:].T:
            spring = frequency**2 * (position + hardening * position**3)
            speed = speed + step * (force - 2 * damping * frequency * speed - spring)
            position = position + step * speed
            history.append(position)
        return np.transpose(history[1::2])

    laws = [lognormal(6.3, 0.04), lognormal(0.08, 0.15)] + [ot.Normal()] * 12
    return _case(name, laws, displacements, (-limit, limit), probability)


def vibration() -> UseCase:
    """A linear oscillator under six random waves: its displacement at 150 instants."""
    return _shaken("vibration", 0.0, 0.85, 5.609e-4)


def stiffening() -> UseCase:
    """The same with a stiffening spring, which shifts its phase: hard for any surrogate."""
    return _shaken("stiffening", 0.5, 0.8, 4.855e-4)
