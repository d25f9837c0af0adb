"""Random structures to assess, with references from their true models.

Each is a problem of `splits` with two more inputs: a gust factor on the first load, and the age,
which wears the strengths and may wear a stiffness.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import log_ndtr

import otak
from otak._types import Array
from otak.benchmark.generator import Function
from otak.benchmark.references import mean
from otak.benchmark.splits import Split, split

_GUST = (0.02, 0.12)  # its coefficient of variation
_DECAY = (0.0, 0.15)  # of the strengths, over the whole life
_WEAR = 0.08  # of a stiffness, over the whole life, in half of the structures
_PROOF = (0.5, 1.0)  # of the way from the median loads to those of failure
_READING_ERROR = (0.02, 0.3)  # of the spread: plain sampling gives no reference for a finer one
_LEAST_SPREAD = 0.01  # of a response, which the loads alone may decide
_MOVE = 0.3  # standard deviations, by which another law moves and widens each input at most
_PRIOR_POINTS = 2000  # they give the spread of a response
PERIODS = 30


@dataclass(frozen=True)
class Structure:
    """Its standard points are those of the `problem`, and then that of the gust."""

    problem: Split
    gust: float
    decay: float
    wear: float
    proof: Array
    """The loads of a proof test that was borne."""
    error: float
    """The standard deviation of a `reading` of the first response, under the mean loads."""
    reading: float
    moves: Array
    """Of another law: the means and the standard deviations of the standard coordinates."""

    @property
    def dimension(self) -> int:
        return self.problem.law.getDimension() + 1

    def _gusts(self, u: Array) -> Array:
        scale = self.gust * np.sqrt(6) / np.pi
        return 1 - scale * (np.euler_gamma + np.log(-log_ndtr(u)))

    def sent(self, x: Array, gusts: Array, age: Array, loads: Array | None = None) -> Array:
        z = self.problem.sent(x)
        z[:, 0] *= gusts
        z[:, -1] *= 1 - self.wear * age / PERIODS
        if loads is not None:
            z[:, : len(loads)] = loads
        return z

    def check(self, x: Array, age: Array, y: Array) -> Array:
        worn = 1 - self.decay * np.reshape(age, (-1, 1)) / PERIODS
        return self.problem.check(self.problem.strengths_of(x) * worn, y)

    def margin(self, u: Array, age: float | Array = 0.0, loads: Array | None = None) -> Array:
        x, ages = self.problem.physical(u[:, :-1]), np.full(len(u), age)
        return self.check(
            x, ages, self.problem.solve(self.sent(x, self._gusts(u[:, -1]), ages, loads))
        )

    def measured(self, u: Array) -> Array:
        x, ones = self.problem.physical(u[:, :-1]), np.ones(len(u))
        return self.problem.solve(self.sent(x, ones, 0 * ones, np.ones(len(self.proof))))[:, 0]

    def law(self, is_other: bool = False) -> ot.Distribution:
        """The other law has other means and spreads, in the same families."""
        own = self.problem.law
        marginals = [own.getMarginal(i) for i in range(own.getDimension())]
        if is_other:
            pairs = zip(marginals, self.moves.T, strict=True)
            marginals = [_moved(marginal, *move) for marginal, move in pairs]
        gust = ot.GumbelMuSigma(1.0, self.gust).getDistribution()
        copula = ot.BlockIndependentCopula([own.getCopula(), ot.IndependentCopula(2)])
        law = ot.JointDistribution([*marginals, gust, ot.Dirac(0.0)], copula)
        law.setDescription([*(f"x_{i}" for i in range(len(marginals))), "gust", "age"])
        return ot.Distribution(law)

    @cached_property
    def _solver(self) -> ot.Function:
        problem = self.problem
        size, count = problem.size, len(problem.responses)
        solver = ot.PythonFunction(size, count, func_sample=lambda z: problem.solve(np.array(z)))
        solver.setDescription([*(f"z_{i}" for i in range(size)), *(f"y_{j}" for j in range(count))])
        return solver

    def vector(self, inputs: ot.RandomVector, case: str) -> ot.RandomVector:
        """The margin in "service" or in the "proof" test, or the response of the "reading"."""
        loads = {"proof": self.proof, "reading": np.ones(len(self.proof))}.get(case)

        def before(x: Array, gust: Array, age: Array) -> dict[str, Array]:
            return {"z": self.sent(x, gust, age, loads)}

        def after(x: Array, age: Array, y: Array) -> Array:
            return y[:, 0] if case == "reading" else self.check(x, age, y)

        names = list(inputs.getDistribution().getDescription())
        return ot.CompositeRandomVector(
            otak.ComposedModel(self._solver, names, before, after), inputs
        )

    def _mean(self, value: Function, margin: Function, dimension: int = 0) -> float:
        added = (dimension or self.dimension) - self.problem.centres.shape[1]
        return mean(value, margin, np.pad(self.problem.centres, ((0, 0), (0, added))))

    def _probability(self, margin: Function) -> float:
        return self._mean(lambda u: margin(u) <= 0, margin)

    def probability(self) -> float:
        return self._probability(self.margin)

    def given_proof(self) -> float:
        def borne(u: Array) -> Array:
            return -self.margin(u, loads=self.proof)

        both = self._probability(lambda u: np.maximum(self.margin(u), borne(u)))
        return both / self._probability(borne)

    def given_reading(self) -> float:
        def gaps(u: Array) -> Array:
            return (self.measured(u) - self.reading) / self.error

        def likelihood(u: Array) -> Array:
            return np.exp(-(gaps(u) ** 2) / 2)

        both = self._mean(
            lambda u: likelihood(u) * (self.margin(u) <= 0),
            lambda u: np.maximum(self.margin(u), np.abs(gaps(u)) - 3),
        )
        return both / self._mean(likelihood, lambda u: np.abs(gaps(u)) - 3)

    def under_other_law(self) -> float:
        means, spreads = (
            np.array([self.problem.law.getMean()]),
            self.problem.law.getStandardDeviation(),
        )

        def physical(u: Array) -> Array:
            gaps = self.problem.physical(u) - means
            return means + self.moves[0] * spreads + self.moves[1] * gaps

        return replace(self, problem=replace(self.problem, physical=physical)).probability()

    def life(self) -> list[float]:
        """The probability by the first period, a third of them and all; and the last hazard."""
        cumulative, last = [*map(self._cumulative, (1, PERIODS // 3, PERIODS))], self._in_last()
        return [*cumulative, last / (1 - cumulative[-1] + last)]

    def _cumulative(self, periods: int) -> float:
        """Each failure in one period counts for one over the number of periods that it fails in."""
        rng = np.random.default_rng(periods)

        def margin(u: Array) -> Array:
            return self.margin(u[:, :-1], np.ceil(periods * np.exp(log_ndtr(u[:, -1]))))

        def value(u: Array) -> Array:
            values = np.zeros(len(u))
            u = u[fails := margin(u) <= 0]
            own, counts = np.ceil(periods * np.exp(log_ndtr(u[:, -1]))), np.ones(len(u))
            for age in range(1, periods + 1):
                counts += (own != age) & self._fails_anew(u[:, :-1], age, rng)
            values[fails] = periods / counts
            return values

        return self._mean(value, margin, self.dimension + 1)

    def _in_last(self) -> float:
        rng = np.random.default_rng([PERIODS, 1])

        def value(u: Array) -> Array:
            is_first = self.margin(u, PERIODS) <= 0
            for age in range(PERIODS - 1, 0, -1):
                is_first[is_first] = ~self._fails_anew(u[is_first], age, rng)
            return is_first

        return self._mean(value, lambda u: self.margin(u, PERIODS))

    def _fails_anew(self, u: Array, age: int, rng: np.random.Generator) -> Array:
        return self.margin(np.column_stack([u[:, :-1], rng.standard_normal(len(u))]), age) <= 0


def _moved(law: ot.Distribution, shift: float, factor: float) -> ot.Distribution:
    middle = law.getMean()[0]
    return law * factor + (middle * (1 - factor) + shift * law.getStandardDeviation()[0])


def structure(seed: int) -> Structure:
    """The structure of this seed."""
    problem, rng = split(seed), np.random.default_rng([seed, 37])
    size = problem.law.getDimension()
    loads = problem.sent(problem.physical(rng.uniform(*_PROOF) * problem.centres[:1]))
    moves = np.array([rng.uniform(-_MOVE, _MOVE, size), 1 + rng.uniform(-_MOVE, _MOVE, size) / 2])
    found = Structure(
        problem,
        rng.uniform(*_GUST),
        rng.uniform(*_DECAY),
        _WEAR * (rng.random() < 0.5),
        loads[0, : max(problem.size // 2, 1)],
        0.0,
        0.0,
        moves,
    )
    responses = found.measured(rng.standard_normal((_PRIOR_POINTS, size + 1)))
    spread = max(responses.std(), _LEAST_SPREAD * abs(responses[0]))
    error = spread * np.exp(rng.uniform(*np.log(_READING_ERROR)))
    return replace(found, error=error, reading=responses[0] + error * rng.standard_normal())


REFERENCES: dict[str, Callable[[Structure], list[float]]] = {
    "probability": lambda own: [own.probability()],
    "proof load": lambda own: [own.given_proof()],
    "measurement": lambda own: [own.given_reading()],
    "service life": Structure.life,
    "other law": lambda own: [own.under_other_law()],
}
