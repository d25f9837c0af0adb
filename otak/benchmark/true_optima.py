"""Compute the optima of the design problems on their true models, with no surrogate."""

import itertools
import sys
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from otak._types import Array
from otak.benchmark.design_case import DesignCase
from otak.benchmark.designs import TUNING
from otak.benchmark.held_out_designs import HELD_OUT
from otak.problem.space import StandardSpace
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles

_ROUGH = 3000  # a sample of this size ranks the starts
_FINE = 150_000  # one of this size settles the best of them
_PARTICLES = 1000  # so many for each constraint place the density
_STARTS = 4  # they are spread along the diagonal of the bounds
_CONTENDERS = 1.03  # a design is kept if its rough cost is under so many times the least


def _levels(case: DesignCase, design: Array, size: int) -> Callable[[Array], Array]:
    """The quantile of each constraint's margin at its target, on samples drawn for `design`."""
    space, rng, samples = StandardSpace(case.inputs_at(design)), np.random.default_rng(0), []

    def margin(index: int, space: StandardSpace, u: Array) -> Array:
        return np.array(case.margins(*space.to_physical(u).T))[case.members(index)].min(axis=0)

    for j, target in enumerate(case.targets):
        settings = _PARTICLES, 3, -np.inf, 2 * target
        each = case.standard_margins(j, space)
        u = np.vstack([descend_particles(m, space.dimension, rng, *settings)[0] for m in each])
        kinds = np.repeat(range(len(each)), _PARTICLES)
        sample = ClusterMixture(u, space.dimension, kinds).draw(size, rng)
        samples.append((sample, np.std(margin(j, space, sample.u))))

    def levels(other: Array) -> Array:
        own, found = StandardSpace(case.inputs_at(other)), []
        for j, (sample, unit) in enumerate(samples):
            values = margin(j, own, sample.u)
            order = np.argsort(values)
            ranks = np.log(np.cumsum(sample.weights[order]) / case.targets[j])
            found.append(np.interp(np.linspace(-0.1, 0.1, 41), ranks, values[order]).mean() / unit)
        return np.array(found)

    return levels


def _solved(case: DesignCase, design: Array, sizes: tuple[int, ...]) -> tuple[float, Array]:
    """The cost of the local optimum with these integers, infinite if it is not feasible."""
    problem, (low, high) = case.problem(), np.transpose([*case.bounds.values()])
    free = np.setdiff1d(range(len(low)), case.integers)
    cost, cheap = problem.getObjective(), case.cheap and problem.getInequalityConstraint()

    def whole(shares: Array) -> Array:
        found = design.copy()
        found[free] = low[free] + (high - low)[free] * shares
        return found

    for size in sizes:
        levels, unit = _levels(case, design, size), cost(design)[0]
        if len(free):
            slack = lambda s, f=levels: np.append(f(whole(s)), cheap(whole(s)) if cheap else [])  # noqa: E731
            found = minimize(
                lambda s, unit=unit: cost(whole(s))[0] / unit,
                ((design - low) / (high - low))[free],
                method="SLSQP",
                bounds=[(0, 1)] * len(free),
                constraints={"type": "ineq", "fun": slack},
                options={"eps": 1e-4, "ftol": 2e-5, "maxiter": 25},
            )
            design = whole(found.x)
    return cost(design)[0] if levels(design).min() > -2e-3 else np.inf, design


def true_optimum(case: DesignCase) -> tuple[float, Array]:
    """Every combination of the integers is tried; without integers, several starts are."""
    (low, high), cost = np.transpose([*case.bounds.values()]), case.problem().getObjective()
    starts = [low + (high - low) * share for share in (np.arange(_STARTS) + 0.5) / _STARTS]
    if case.integers:
        lines = [
            np.arange(a, b + 1) if i in case.integers else [(a + b) / 2]
            for i, (a, b) in enumerate(zip(low, high, strict=True))
        ]
        starts = sorted(map(np.array, itertools.product(*lines)), key=lambda d: cost(d)[0])
    rough: list[tuple[float, Array]] = []
    for start in starts:
        least = min((pair[0] for pair in rough), default=np.inf)
        if len(case.integers) < len(low) or cost(start)[0] < _CONTENDERS * least:
            rough.append(
                _solved(
                    case, start.astype(float), (_ROUGH,) * (1 + (len(case.integers) < len(low)))
                )
            )
    rough.sort(key=lambda pair: pair[0])
    kept = [d for c, d in rough[: 3 if case.integers else 1] if c < _CONTENDERS * rough[0][0]]
    return min((_solved(case, design, (_FINE,)) for design in kept), key=lambda pair: pair[0])


if __name__ == "__main__":
    for name, case in (TUNING | HELD_OUT).items():
        if any(text in name for text in sys.argv[1:] or [""]):
            least, design = true_optimum(case)
            ratios = case.probabilities(design.tolist()) / case.targets
            print(
                name,
                f"{least:.6g}",
                [float(f"{v:.6g}") for v in design],
                ratios.round(3),
                flush=True,
            )
