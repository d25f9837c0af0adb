"""A design problem whose model is a cheap formula, so that its true answers can be computed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

import otak
from otak._types import Array
from otak.problem.space import StandardSpace
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles

_SAMPLE = 200_000  # so many points give the reference probabilities of a design
_PARTICLES = 3000  # so many for each constraint place their density


@dataclass(frozen=True)
class DesignCase:
    """`margins` takes the columns of the inputs, and returns those that fail at 0 and below.

    Each constraint is the union of the margins that `unions` lists, by default one each. `optimum`
    is the best design on the true model.
    """

    cost: str
    bounds: dict[str, tuple[float, float]]
    marginals: Callable[..., Sequence[ot.Distribution]]
    margins: Callable[..., Sequence[Array]]
    targets: Sequence[float]
    optimum: Sequence[float]
    unions: Sequence[Sequence[int]] = ()
    integers: Sequence[int] = ()
    cheap: str = ""

    def problem(self) -> ot.OptimizationProblem:
        problem = ot.OptimizationProblem(ot.SymbolicFunction([*self.bounds], [self.cost]))
        problem.setBounds(ot.Interval(*np.transpose([*self.bounds.values()]).tolist()))
        kinds = ot.OptimizationProblemImplementation
        problem.setVariablesType(
            [
                kinds.INTEGER if i in self.integers else kinds.CONTINUOUS
                for i in range(len(self.bounds))
            ]
        )
        if self.cheap:
            problem.setInequalityConstraint(ot.SymbolicFunction([*self.bounds], [self.cheap]))
        return problem

    def inputs_at(self, design: Iterable[float]) -> ot.Distribution:
        return ot.JointDistribution(list(self.marginals(*design)))

    def members(self, index: int) -> Sequence[int]:
        return self.unions[index] if self.unions else [index]

    def events(self, design: Sequence[float]) -> tuple[ot.Function, list[ot.RandomVector]]:
        """The one model, and the event of each constraint at `design`."""
        law = self.inputs_at(design)
        count = len(self.margins(*np.array([law.getMean()]).T))
        model = ot.PythonFunction(
            law.getDimension(),
            count,
            func_sample=lambda x: np.transpose(self.margins(*np.array(x).T)),
        )
        model.setOutputDescription([f"g{i}" for i in range(count)])
        inputs = ot.RandomVector(law)
        outputs = [ot.CompositeRandomVector(model.getMarginal(i), inputs) for i in range(count)]
        each = [ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0) for output in outputs]
        unions = [[each[i] for i in self.members(j)] for j in range(len(self.targets))]
        return model, [ot.UnionEvent(own) if len(own) > 1 else own[0] for own in unions]

    def algorithm(self) -> Any:
        algorithm = otak.AdaptiveDesign(self.problem(), self.inputs_at)
        model, events = self.events(self.optimum)
        for event, target in zip(events, self.targets, strict=True):
            algorithm.addConstraint(event, target)
        algorithm.setSharedModel(model)
        return algorithm

    def standard_margins(self, index: int, space: StandardSpace) -> list[Callable[[Array], Array]]:
        """Those of one constraint, as functions of the standard points."""

        def margin(member: int, u: Array) -> Array:
            return self.margins(*space.to_physical(u).T)[member]

        return [partial(margin, member) for member in self.members(index)]

    def probabilities(self, design: Sequence[float], size: int = _SAMPLE) -> Array:
        """On the true model, by importance sampling: to about 0.6 % with the usual `size`."""
        space, found = StandardSpace(self.inputs_at(design)), []
        for index in range(len(self.targets)):
            rng = np.random.default_rng(index)
            each = self.standard_margins(index, space)
            particles = [descend_particles(m, space.dimension, rng, _PARTICLES)[0] for m in each]
            kinds = np.repeat(range(len(each)), _PARTICLES)
            sample = ClusterMixture(np.vstack(particles), space.dimension, kinds).draw(size, rng)
            found.append(sample.weights @ (np.min([m(sample.u) for m in each], axis=0) <= 0))
        return np.array(found)


def gumbel(mean: float, variation: float) -> ot.Distribution:
    scale = mean * variation * np.sqrt(6) / np.pi
    return ot.Gumbel(scale, mean - np.euler_gamma * scale)
