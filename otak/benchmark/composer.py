"""Random problems that are composed from operations, and so have shapes that nobody has named.

Smooth margins are joined by the operations of real solvers: the least or the largest of several, a
switch between regimes, a clip, a table, a discrete state. The references come from plain sampling.
"""

from collections.abc import Callable, Sequence

import numpy as np
import openturns as ot

from otak._types import Array
from otak.usecases.case import UseCase, margin_case

_INPUTS = (2, 8)
_PROBABILITIES = (5e-4, 3e-2)  # plain sampling gives these to 1 % in a second or two
_BLOCK = 50_000  # Monte Carlo draws so many points at once
_FAILURES = 10_000  # so many give a reference to 1 %
_WITH_STATE = 0.15  # this share of the problems has a discrete input
_LEVELS = (2, 6)  # the number of its levels lies in this range
_OPERATIONS = (1, 3)  # on top of the smooth margins

Margin = Callable[[Array], Array]
"""From rows of inputs, of which the last is the state if there is one."""


class Composer:
    """Every margin that it draws is about 3 at the origin, and falls by about 1 a deviation."""

    def __init__(self, rng: np.random.Generator, size: int) -> None:
        self.rng, self.size, self.names = rng, size, list[str]()

    def direction(self) -> Margin:
        """A standard normal variable: one input, or a rotation of some."""
        weights = self.rng.standard_normal(self.size)
        weights *= self.rng.permutation(self.size) < self.rng.integers(1, self.size + 1)
        return lambda x: x[:, : self.size] @ (weights / np.linalg.norm(weights))

    def smooth(self) -> Margin:
        along, across, rng = self.direction(), self.direction(), self.rng
        index, bend = rng.uniform(2.6, 3.6), rng.uniform(-0.1, 0.1) * (rng.random() < 0.5)
        wave = rng.uniform(0, 0.4) * (rng.random() < 0.3)

        def margin(x: Array) -> Array:
            t = across(x)
            return index - along(x) + bend * t**2 + wave * np.sin(1.5 * t)

        return margin

    def draw(self, operations: int) -> Margin:
        if not operations:
            return self.smooth()
        choices = [self.least, self.largest, self.kth, self.switch, self.switch, self.clip]
        choices += [self.table, self.steps, self.monotone]
        operation = choices[self.rng.integers(len(choices))]
        inner = self.draw(operations - 1)
        self.names.append(operation.__name__)
        return operation(inner)

    def least(self, g: Margin) -> Margin:
        other, scale = self.smooth(), 10 ** self.rng.uniform(-1, 1)
        return lambda x: np.minimum(g(x), scale * other(x))

    def largest(self, g: Margin) -> Margin:
        other, shift = self.smooth(), self.rng.uniform(2, 3.5)
        return lambda x: np.maximum(g(x), other(x) - shift)

    def kth(self, g: Margin) -> Margin:
        """The second least of three."""
        a, b = self.smooth(), self.smooth()
        return lambda x: np.median([g(x), a(x), b(x) - 2], axis=0)

    def switch(self, g: Margin) -> Margin:
        """Another regime, safer or not, past a level of the margin or of some inputs."""
        rng, along = self.rng, self.direction()
        jump, slope = rng.uniform(-1.5, 1.0), 10 ** rng.uniform(-0.7, 0.3)
        level, follows = rng.uniform(0.3, 1.5), rng.random() < 0.5

        def switched(x: Array) -> Array:
            value = g(x)
            is_past = value < level if follows else along(x) > 3 - level
            return np.where(is_past, level + jump + slope * (value - level), value)

        return switched

    def clip(self, g: Margin) -> Margin:
        low, high = -self.rng.uniform(0.5, 2), self.rng.uniform(1.5, 4)
        return lambda x: np.clip(g(x), low, high)

    def table(self, g: Margin) -> Margin:
        """A correction that is read between the rows of a table."""
        along, rows = self.direction(), np.linspace(-4, 4, self.rng.integers(4, 9))
        values = self.rng.normal(0, 0.3, len(rows))
        return lambda x: g(x) + np.interp(along(x), rows, values)

    def steps(self, g: Margin) -> Margin:
        along, width, size = self.direction(), self.rng.uniform(1, 2.5), self.rng.uniform(0.1, 0.5)
        return lambda x: g(x) + size * np.round(along(x) / width)

    def monotone(self, g: Margin) -> Margin:
        rate = self.rng.choice([-1, 1]) * self.rng.uniform(0.2, 0.8)
        return lambda x: np.expm1(np.clip(rate * g(x), -30, 30)) / rate

    def state(self, g: Margin, levels: int) -> Margin:
        """Each level shifts the margin, and one may have a mode of its own."""
        shifts = self.rng.normal(0, 0.4, levels) * (self.rng.random(levels) < 0.5)
        odd, other = self.rng.integers(2 * levels), self.smooth()
        self.names.append("state")

        def by_state(x: Array) -> Array:
            value = g(x) + shifts[x[:, -1].astype(int)]
            return np.where(x[:, -1] == odd, np.minimum(value, other(x) - 0.5), value)

        return by_state


def states(weights: Sequence[float] | Array) -> ot.Distribution:
    """A discrete input on 0, 1, 2 and so on."""
    kind = getattr(ot, "FiniteDiscreteDistribution", ot.UserDefined)  # its name since 1.28
    return kind([[float(k)] for k in range(len(weights))], list(weights))


def composed(seed: int, reference: float | None = None) -> UseCase:
    """The problem of this seed; its `reference` is computed unless it is given."""
    rng = np.random.default_rng([seed, 24])
    while True:
        size = int(np.exp(rng.uniform(np.log(_INPUTS[0]), np.log(_INPUTS[1] + 1))))
        composer, weights = Composer(rng, size), None
        margin = composer.draw(int(rng.integers(*_OPERATIONS, endpoint=True)))
        laws: list[ot.Distribution] = [ot.Normal()] * size
        if rng.random() < _WITH_STATE:
            levels = int(rng.integers(*_LEVELS, endpoint=True))
            weights = rng.dirichlet(np.full(levels, 3.0))
            margin = composer.state(margin, levels)
            laws = [*laws, states(weights)]
        if _PROBABILITIES[0] < _share(margin, size, weights, rng) < _PROBABILITIES[1]:
            break
    unit, shares = 10 ** rng.uniform(-3, 6), list[float]()
    while reference is None and sum(shares) * _BLOCK < _FAILURES:
        shares.append(_share(margin, size, weights, rng))
    probability = reference or float(np.mean(shares))
    model = ot.PythonFunction(
        len(laws), 1, func_sample=lambda x: unit * margin(np.array(x))[:, None]
    )
    name = f"{seed}: {size} inputs, " + ", ".join(composer.names)
    return margin_case(name, ot.JointDistribution(laws), model, probability, "plain sampling")


def _share(margin: Margin, size: int, weights: Array | None, rng: np.random.Generator) -> float:
    """Of one block of points, those that fail."""
    x = rng.standard_normal((size, _BLOCK)).T
    if weights is not None:
        x = np.column_stack([x, rng.choice(len(weights), _BLOCK, p=weights)])
    return float(np.mean(margin(x) <= 0))
