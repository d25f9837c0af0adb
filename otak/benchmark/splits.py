"""Random problems that are split as an engineer has them: a costly solver inside cheap formulas.

The solver gives one or many responses, which are checked against limits or random strengths. Some
responses are signed, and some have a kink, a pole or a hidden mechanism of their own.
"""

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot
from scipy.special import ndtri

import otak
from otak._types import Array
from otak.benchmark.generator import Function, _design_points, _inputs
from otak.benchmark.references import mean
from otak.usecases.case import UseCase, margin_case

_SOLVER_INPUTS = (2, 12)
_RESPONSES = {1: 0.25, 2: 0.2, 3: 0.25, 4: 0.1, 8: 0.1, 24: 0.1}  # and the odds of each number
_MOST_UNLIKE = 4  # responses: more are the members of one structure, and all of one kind
_KINDS = {"sum": 0.15, "power": 0.2, "frame": 0.25, "norm": 0.12, "wave": 0.08, "pole": 0.1}
_KINK = 0.1  # the odds of the last kind, which is the larger of two frames
_DECADES = (-7.0, -2.5)  # of the probability
_SPREAD = 0.8  # of the checks' reliability indices
_STARTS = 8  # of the search for each check's design points
# Shares of the problems.
_WITH_BEFORE = 0.3
_WITH_HIDDEN = 0.15
_WITH_STRENGTHS = 0.75
_ROUNDED = 0.3
_IN_UNITS = 0.5
_DIGITS = 6  # of a solver that writes a listing


def _response(kind: str, size: int, rng: np.random.Generator) -> Function:
    """Of inputs whose means are 1. The first of them are loads, and the others stiffnesses."""
    loads = max(size // 2, 1)
    weights = rng.standard_normal(loads) + rng.uniform(0, 1.5)
    softness = rng.dirichlet(np.ones(size - loads))
    powers = rng.choice([-3, -2, -1, -0.5, 0, 0.5, 1, 1], size)
    powers[0] = 1

    def frame(x: Array) -> Array:
        return x[:, :loads] @ weights * ((1 / x[:, loads:]) @ softness)

    def power(x: Array) -> Array:
        return np.exp(np.log(x) @ powers)

    if kind in ("norm", "kink"):
        other = _response("frame", size, rng)
        join = np.hypot if kind == "norm" else np.maximum
        return lambda x: join(np.abs(frame(x)), np.abs(other(x)))
    if kind == "wave":
        phase = rng.uniform(0.8, 2.5)
        return lambda x: frame(x) * (1.3 + np.sin(phase * np.sqrt(x[:, -1] / x[:, 0])))
    if kind == "pole":
        critical = rng.uniform(1.8, 3.5)
        return lambda x: frame(x) / np.maximum(1 - x[:, 0] / x[:, -1] / critical, 0.01)
    return {"sum": lambda x: x[:, :loads] @ weights, "power": power, "frame": frame}[kind]


@dataclass(frozen=True)
class Split:
    """The inputs are the solver's, then one that the formula before it reads, then strengths."""

    name: str
    law: ot.Distribution
    physical: Function
    size: int
    responses: list[Function]
    has_before: bool
    strengths: Array
    """The column of each response's strength; empty if the limits are fixed."""
    units: Array
    in_units: bool
    """Whether the margins keep the units of their responses."""
    is_rounded: bool
    capacities: Array
    centres: Array

    def sent(self, x: Array) -> Array:
        """The solver's inputs."""
        z = np.array(x[:, : self.size])
        if self.has_before:
            z[:, -1] = _reduced(z[:, -1], x[:, self.size])
        return z

    def solve(self, z: Array) -> Array:
        z = np.maximum(z, 0.02)  # a normal input can be negative, where a solver has no meaning
        y = np.column_stack([response(z) for response in self.responses]) * self.units
        steps = 10 ** (np.floor(np.log10(np.abs(y) + 1e-300)) - _DIGITS + 1)
        return np.round(y / steps) * steps if self.is_rounded else y

    def usage(self, strengths: Array, y: Array) -> Array:
        """Each response over its strength, which fails at the response's capacity."""
        return np.abs(y) / self.units / np.maximum(strengths, 0.02)

    def check(self, strengths: Array, y: Array) -> Array:
        margins = 1 - self.usage(strengths, y) / self.capacities
        return np.min(margins * (self.units * strengths if self.in_units else 1), axis=1)

    def strengths_of(self, x: Array) -> Array:
        return np.maximum(x[:, self.strengths], 0.02) if len(self.strengths) else np.ones((1, 1))

    def margin(self, x: Array) -> Array:
        return self.check(self.strengths_of(x), self.solve(self.sent(x)))

    def probability(self) -> float:
        def margin(u: Array) -> Array:
            return self.margin(self.physical(u))

        return mean(lambda u: margin(u) <= 0, margin, self.centres)

    def moved(self, rng: np.random.Generator) -> "Split":
        """With other limits, so that the probability moves by a factor of up to about 10."""
        beta = np.linalg.norm(self.centres, axis=1).min()
        u = self.centres * (1 + rng.uniform(-2, 2) / (1 + beta**2))
        old, new = (self._usage_at(own).max(axis=0) for own in (self.centres, u))
        return replace(self, capacities=self.capacities * new / old, centres=u)

    def _usage_at(self, u: Array) -> Array:
        x = self.physical(u)
        return self.usage(self.strengths_of(x), self.solve(self.sent(x)))

    def case(self, reference: float | None = None) -> UseCase:
        """As an ``otak.ComposedModel``; as one number, for a release that has no such class."""
        inputs = self.law.getDimension()
        model = ot.PythonFunction(
            inputs, 1, func_sample=lambda x: self.margin(np.array(x))[:, None]
        )
        if hasattr(otak, "ComposedModel"):
            model = self._composed()
        probability = reference or self.probability()
        return margin_case(self.name, self.law, model, probability, "importance sampling")

    def _composed(self) -> ot.Function:
        count, inputs = len(self.responses), self.law.getDimension()
        # The journal must see one solver under all the formulas.
        bare = replace(self, capacities=np.empty(0), centres=np.empty(0))
        solver = ot.PythonFunction(self.size, count, func_sample=lambda z: bare.solve(np.array(z)))
        own = [f"z{i}" for i in range(self.size)]
        solver.setDescription([*own, *(f"y_{j}" for j in range(count))])
        names = [*own[:-1], "whole", "loss"] if self.has_before else own
        names = [*names, *(f"f_{i}" for i in range(inputs - len(names)))]
        before = (lambda whole, loss: {own[-1]: _reduced(whole, loss)}) if self.has_before else None
        if not len(self.strengths):
            return otak.ComposedModel(solver, names, before, lambda y: self.check(np.ones(1), y))
        return otak.ComposedModel(
            solver, names, before, lambda f, y: self.check(np.maximum(f, 0.02), y)
        )


def _reduced(whole: Array, loss: Array) -> Array:
    """A size less its corrosion."""
    return 1.25 * whole - 0.25 * loss**2


def split(seed: int) -> Split:
    """The problem of this seed."""
    rng = np.random.default_rng([seed, 36])
    size = int(rng.integers(*_SOLVER_INPUTS, endpoint=True))
    count = int(rng.choice(list(_RESPONSES), p=list(_RESPONSES.values())))
    kinds = rng.choice([*_KINDS, "kink"], count, p=[*_KINDS.values(), _KINK]).tolist()
    kinds = kinds if count <= _MOST_UNLIKE else [str(rng.choice(["sum", "frame"]))] * count
    has_before = bool(rng.random() < _WITH_BEFORE)
    strengths = int(rng.choice([1, count])) if rng.random() < _WITH_STRENGTHS else 0
    inputs = size + has_before + strengths
    law, physical, _ = _inputs(inputs, rng)
    problem = Split(
        f"{seed}: {size} of {inputs} inputs, {count} x " + ", ".join(dict.fromkeys(kinds)),
        law,
        physical,
        size,
        [_response(kind, size, rng) for kind in kinds],
        has_before,
        np.arange(inputs - strengths, inputs),
        10 ** rng.uniform(-3, 8, count if count <= _MOST_UNLIKE else 1) * np.ones(count),
        bool(rng.random() < _IN_UNITS),
        False,
        np.empty(0),
        np.empty((0, inputs)),
    )
    first = float(-ndtri(10 ** rng.uniform(*_DECADES) / np.sqrt(count)))
    problem = _sized(problem, first, rng)
    if rng.random() < _WITH_HIDDEN:
        problem = _with_hidden_mechanism(problem, first, rng)
    return replace(problem, is_rounded=bool(rng.random() < _ROUNDED))


def _sized(problem: Split, first: float, rng: np.random.Generator) -> Split:
    """With the capacities that give the first check the index `first`, and the others more."""
    capacities, centres = [], []
    for j in range(len(problem.responses)):
        beta = first + rng.uniform(0, _SPREAD) * (j > 0)
        starts = beta * rng.standard_normal((_STARTS, problem.law.getDimension()))
        found = _design_points(lambda u, j=j: problem._usage_at(u)[:, j], beta, starts)  # type: ignore[misc]
        capacities.append(problem._usage_at(found[:1])[0, j])
        centres.append(found)
    return replace(problem, capacities=np.array(capacities), centres=np.vstack(centres))


def _with_hidden_mechanism(problem: Split, first: float, rng: np.random.Generator) -> Split:
    """Past a plane in a few of the solver's inputs, a response jumps or climbs steeply."""
    size, inputs = problem.size, problem.law.getDimension()
    weights = rng.standard_normal(size) * (rng.permutation(size) < rng.integers(1, 4))
    weights[0] += rng.choice([-1.5, 1.5])  # this input is unbounded, so the plane can be reached

    def along(u: Array) -> Array:
        return problem.sent(problem.physical(u)) @ weights

    starts = first * rng.standard_normal((_STARTS, inputs))
    centre = _design_points(along, first + rng.uniform(-0.2, 0.3), starts)[:1]
    level, middle = along(centre)[0], along(0 * centre)[0]
    smooth, height, jumps = problem.responses[0], problem.capacities[0], rng.random() < 0.5

    def response(z: Array) -> Array:
        past = first * (z @ weights - level) / (level - middle)  # in standard deviations
        y = smooth(z)
        return y + np.sign(y) * height * (1.5 * (past > 0) if jumps else np.maximum(past + 0.4, 0))

    return replace(
        problem,
        name=f"{problem.name}, hidden {'jump' if jumps else 'hinge'}",
        responses=[response, *problem.responses[1:]],
        centres=np.vstack([problem.centres, centre]),
    )
