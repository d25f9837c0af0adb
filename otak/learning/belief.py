"""What the surrogates of a system believe: its failure probability, their doubt, the best calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.learning.errors import representatives, unit_paths
from otak.learning.functions import standardised
from otak.learning.systems import deciding, failing, limit_margins, pivots
from otak.problem.problem import Problem
from otak.sampling.population import Population
from otak.surrogates.gaussian_process import GaussianProcess

_DOUBTFUL_POINTS, _PATHS = 260, 200


def understatement(process: GaussianProcess) -> float:
    """The size of the latest leave-one-out errors, in their own standard deviations.

    Those points were picked where the estimate was in doubt, so they are the ones that matter.
    """
    mean, sd = process.leave_one_out()
    errors = ((process.values - mean) / np.maximum(sd, 1e-100))[-max(8, len(mean) // 4) :]
    return float(np.sqrt((np.sum(np.clip(errors, -5, 5) ** 2) + 4) / (len(errors) + 4)))


def calibration(process: GaussianProcess, surprises: Sequence[float]) -> float:
    """The factor on the process's standard deviation that its latest points call for.

    A small design has also been overfitted by its own parameters.
    """
    size, dimension = process.u.shape
    fitted = max(understatement(process), np.sqrt(0.6)) * (1.0 + (dimension + 2) / size)
    return float(max(fitted, foresight(surprises, size)))


def foresight(surprises: Sequence[float], size: int) -> float:
    """The size of the errors at new calls, in standard deviations; old ones fade."""
    fading = np.exp(-np.arange(len(surprises))[::-1] / max(5, size / 8))
    return float(np.sqrt((fading @ np.minimum(np.square(surprises), 36) + 1) / (fading.sum() + 1)))


@dataclass(frozen=True)
class Doubt:
    """The points that carry the surrogates' error, with the `mass` that each stands for."""

    u: Array
    mass: Array
    means: list[Array]
    sds: list[Array]


class Belief:
    """One calibrated process for each component. `avoided` marks points where calls fail."""

    def __init__(
        self,
        problem: Problem,
        processes: Sequence[GaussianProcess],
        factors: Sequence[float],
        avoided: Callable[[Array, int], Array],
    ) -> None:
        self.problem, self.processes, self.avoided = problem, processes, avoided
        self._factors = factors
        self._units = [float(np.std(process.values)) or 1.0 for process in processes]
        self._noises = [getattr(process, "noise", 0.0) for process in processes]

    def _unit_free(self, margins: Sequence[Array]) -> list[Array]:
        pairs = zip(margins, self.problem.limits, strict=True)
        return [margin / self._units[limit.component] for margin, limit in pairs]

    def _combine(self, values: Sequence[Array]) -> Array:
        margins = limit_margins(self.problem, self.processes, values)
        return self.problem.gate.margin(self._unit_free(margins))

    def predict(self, u: Array) -> tuple[list[Array], list[Array]]:
        means, sds = [], []
        for component, process in enumerate(self.processes):
            mean, sd = process.predict(u)
            means.append(mean)
            sds.append(np.where(self.avoided(u, component), 0.0, self._factors[component] * sd))
        return means, sds

    def margin(self, u: Array) -> Array:
        """At most 0 where the means fail; free of units."""
        return self._combine([process.mean(u) for process in self.processes])

    def shaken_margin(self, points: Array) -> Array:
        """The margin with every limit moved by the last coordinate, in standard deviations."""
        means, sds = self.predict(points[:, :-1])
        margins = limit_margins(self.problem, self.processes, means)
        moves = [points[:, -1] * np.hypot(sd, n) for sd, n in zip(sds, self._noises, strict=True)]
        pairs = zip(margins, self.problem.limits, strict=True)
        return self.problem.gate.margin(
            self._unit_free([m + moves[lim.component] for m, lim in pairs])
        )

    def _scores(self, means: Sequence[Array], sds: Sequence[Array]) -> list[Array]:
        pairs = zip(
            limit_margins(self.problem, self.processes, means), self.problem.limits, strict=True
        )
        return [standardised(margin, sds[limit.component]) for margin, limit in pairs]

    def chance(self, means: Sequence[Array], sds: Sequence[Array]) -> Array:
        """The probability of failure of each point."""
        return failing(self.problem.gate, [ndtr(-z) for z in self._scores(means, sds)])

    def with_noise(self, means: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        pairs = zip(means, self._noises, strict=True)
        return [m + noise * rng.standard_normal(m.shape) if noise else m for m, noise in pairs]

    def fails(self, means: Sequence[Array]) -> Array:
        return self._combine(means) <= 0

    def deciding(self, u: Array) -> Array:
        """The component whose margin is the system's, at each point."""
        means = [process.mean(u) for process in self.processes]
        margins = self._unit_free(limit_margins(self.problem, self.processes, means))
        limits = deciding(self.problem.gate, np.array(margins))
        return np.array([limit.component for limit in self.problem.limits])[limits]

    def doubt(
        self, population: Population, means: list[Array], sds: list[Array], rng: np.random.Generator
    ) -> Doubt:
        chance = self.chance(means, sds)
        importance = population.weights * np.maximum(chance * (1 - chance), 0.0) ** 0.7
        rows, factors = representatives(importance, _DOUBTFUL_POINTS, rng)
        return Doubt(
            population.u[rows],
            population.weights[rows] * factors,
            [mean[rows] for mean in means],
            [sd[rows] for sd in sds],
        )

    def squared_error(self, doubt: Doubt, rng: np.random.Generator) -> float:
        """Mean squared gap between the probability on conditional paths and on the means."""
        if not len(doubt.mass):
            return 0.0
        paths, unsure = [], np.zeros((len(self.processes), len(doubt.mass)), dtype=bool)
        for limit, z in zip(self.problem.limits, self._scores(doubt.means, doubt.sds), strict=True):
            unsure[limit.component] |= np.abs(z) < 6
        for process, mean, sd, rows in zip(
            self.processes, doubt.means, doubt.sds, unsure, strict=True
        ):
            paths.append(np.tile(mean[:, None], _PATHS))
            if rows.any():
                paths[-1][rows] += sd[rows, None] * unit_paths(process, doubt.u[rows], _PATHS, rng)
        bias = doubt.mass @ (self.chance(doubt.means, doubt.sds) - self.fails(doubt.means))
        return float(np.var(doubt.mass @ self.fails(paths)) + bias**2)

    def best_calls(self, doubt: Doubt, costs: Array, count: int) -> tuple[Array, Array]:
        """Points and components, each the best for its cost given those before it.

        A call is worth the variance of the probability that it explains. In Hermite polynomials
        of the margins, to second order, that only takes their correlations with the call.
        """
        scores = self._scores(doubt.means, doubt.sds)
        stakes = [np.zeros(len(doubt.mass)) for _ in scores]
        pivots(self.problem.gate, [ndtr(-z) for z in scores], stakes, doubt.mass)
        slopes = np.zeros((len(self.processes), len(doubt.mass)))
        for limit, z, pivot in zip(self.problem.limits, scores, stakes, strict=True):
            slopes[limit.component] += pivot * np.exp(-z * z / 2)
        links = {}
        for component in np.flatnonzero(slopes.sum(axis=1) > 1e-4 * slopes.sum()).tolist():
            process = self.processes[component]
            covariance = process.covariance(doubt.u)
            sd = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
            link = np.clip(covariance / np.outer(sd, sd), -1.0, 1.0)
            np.fill_diagonal(link, doubt.sds[component] > 0)
            links[component] = link, (self._noises[component] / sd) ** 2
        models = [component.model for component in self.problem.components]
        rows: list[int] = []
        wanted: list[int] = []
        for _ in range(count):
            gains = np.zeros((len(costs), len(doubt.mass)))
            for c, (link, noise) in links.items():
                left = np.diagonal(link)
                explained = link / np.sqrt(np.maximum(left, 1e-3) + noise)
                gain = (slopes[c] @ explained) ** 2 + 0.5 * (slopes[c] @ explained**2) ** 2
                gains[models[c]] += np.where(left > 1e-3, gain, 0.0) / costs[models[c]]
            gains[[models[c] for c in wanted], rows] = 0.0
            if not gains.any():
                break
            model, row = np.unravel_index(np.argmax(gains), gains.shape)
            rows.append(int(row))
            wanted.append(models.index(int(model)))
            for c, (link, noise) in links.items():
                if models[c] == model:
                    link -= np.outer(link[row], link[row]) / max(link[row, row] + noise[row], 1e-3)
        return doubt.u[rows], np.array(wanted, dtype=int)
