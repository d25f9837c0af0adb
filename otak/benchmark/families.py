"""Problems whose failure probability is known at every threshold, or every value of an input."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import openturns as ot
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from otak import usecases
from otak._types import Array
from otak.benchmark import structures
from otak.usecases.case import UseCase, independent, symbolic

_GRID = np.linspace(-8.5, 8.5, 20_001)  # for integrands with jumps
_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_COARSE = 50  # a step along that grid, for the damping
_SHIFT_STEPS = 4  # so many steps move the sample towards the truss's failures
_SOBOL_POWER = 15  # the truss is then good to 0.2 %


def _hermite(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


def _oscillator(threshold: float, level: float = 1.0) -> float:
    """Given the mass, the stiffness and the duration, the margin is linear in two normals."""
    nodes, weights = _hermite(30)
    m, c, t = np.meshgrid(1 + 0.05 * nodes, 1.1 + np.hypot(0.1, 0.01) * nodes, 1 + 0.2 * nodes)
    gain = level * np.abs(2 / c * np.sin(np.sqrt(np.abs(c / m)) * t / 2))
    chances = sum(ndtr((threshold - 1.5 + s * gain) / np.hypot(0.15, 0.2 * gain)) for s in (1, -1))
    return float(chances @ weights @ weights @ weights)


def _truss(deflection: float) -> float:
    """Given the loads and the diagonals, the chords' stiffness is lognormal."""
    spread, scale = np.sqrt(2 * np.log(1.01)), 7.5e3 * np.sqrt(6) / np.pi
    z, shift = ndtri(qmc.Sobol(7, seed=0).random_base2(_SOBOL_POWER)), np.zeros(7)
    for _ in range(_SHIFT_STEPS):
        u = z + shift
        loads = 5e4 - scale * (np.euler_gamma + np.log(-np.log1p(-ndtr(-u[:, 1:]))))
        diagonals = (
            np.sqrt(8) * loads @ [1, 3, 5, 5, 3, 1] / (2.1e8 / 1.01 * np.exp(spread * u[:, 0]))
        )
        chords = loads @ [36, 100, 140, 140, 100, 36] / (4.2e8 / 1.01)
        terms = ndtr(np.log(chords / np.maximum(deflection - diagonals, 1e-9)) / spread)
        terms *= np.exp(shift @ shift / 2 - u @ shift)
        shift = terms @ u / terms.sum()
    return float(terms.mean())


def _branches(threshold: float) -> float:
    """Along the diagonal, given the distance to it."""
    along = np.minimum(2 * ndtr(threshold - 3 - 0.2 * _GRID**2), 1.0)
    side = (6 / np.sqrt(2) - threshold) / np.sqrt(2)
    return float(2 * ndtr(-side) + _GRID_WEIGHTS @ (along * (np.abs(_GRID) < side)))


def _resonance(speed: float) -> float:
    """Given the damping, the two amplitudes are independent."""
    spread, total = np.sqrt(np.log1p(0.15**2)), 0.0
    for node, weight in zip(_GRID[::_COARSE], _COARSE * _GRID_WEIGHTS[::_COARSE], strict=True):
        damping = 0.015 * np.exp(spread * node - spread**2 / 2)
        first, second = (
            1 / np.hypot(1 - (speed / f) ** 2, 2 * damping * speed / f)
            for f in (0.88 + 0.04 * _GRID, 1.14 + 0.05 * _GRID)
        )
        order = np.argsort(-second)
        above = np.append(0.0, np.cumsum(_GRID_WEIGHTS[order]))
        total += weight * _GRID_WEIGHTS @ above[np.searchsorted(-second[order], first - 26.0)]
    return float(total)


@dataclass(frozen=True)
class Family:
    """The `probability` of a `case`, against a number that runs over an `interval`."""

    name: str
    case: UseCase
    probability: Callable[[float], float]
    interval: tuple[float, float]

    def root(self, probability: float) -> float:
        """The number that gives this probability, where there is one only."""
        return brentq(lambda x: np.log(self.probability(x) / probability), *self.interval)

    def event(self, inputs: ot.Distribution, threshold: float) -> ot.ThresholdEvent:
        output = ot.CompositeRandomVector(self.case.model, ot.RandomVector(inputs))
        return ot.ThresholdEvent(output, self.case.event.getOperator(), threshold)

    def at_value(self, value: float) -> ot.ThresholdEvent:
        """With the last input fixed."""
        law = self.case.distribution
        others = [law.getMarginal(i) for i in range(law.getDimension() - 1)]
        inputs = ot.JointDistribution([*others, ot.Dirac(value)])
        return self.event(inputs, self.case.event.getThreshold())


def thresholds() -> list[Family]:
    return [
        Family("oscillator", usecases.oscillator(), _oscillator, (-2.0, 0.0)),
        Family("truss", usecases.truss(), _truss, (0.1, 0.18)),
        Family("four branches", usecases.fourBranches(), _branches, (-4.0, 0.0)),
    ]


def _with_input(case: UseCase, name: str, formula: str) -> UseCase:
    law = case.distribution
    marginals = {own: law.getMarginal(i) for i, own in enumerate(law.getDescription())}
    inputs = independent(**marginals, **{name: ot.Dirac(1.0)})
    model = symbolic(inputs, formula)
    output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    event = ot.ThresholdEvent(output, case.event.getOperator(), case.event.getThreshold())
    return UseCase(case.name, event, inputs, model, case.probability, case.source)


def sweeps() -> list[Family]:
    """The swept input is the last. Each interval reaches 1e-6, and 0.5 if the curve does."""
    oscillator, truss, resonance = usecases.oscillator(), usecases.truss(), structures.resonance()
    pulse, sag = (
        c.model.getEvaluation().getImplementation().getFormulas()[0] for c in (oscillator, truss)
    )
    peaks = (f"1 / sqrt((1 - speed^2 / {f}^2)^2 + (2 * z * speed / {f})^2)" for f in ("f1", "f2"))
    return [
        Family(
            "oscillator",
            _with_input(oscillator, "level", pulse.replace("F1", "level * F1")),
            lambda level: _oscillator(0.0, level),
            (0.51, 1.68),
        ),
        Family(
            "truss",
            _with_input(truss, "factor", f"factor * ({sag})"),
            lambda factor: _truss(0.12 / factor),
            (0.762, 1.53),
        ),
        Family(
            "resonance",
            _with_input(resonance, "speed", " + ".join(peaks)),
            _resonance,
            (0.685, 1.39),
        ),
    ]
