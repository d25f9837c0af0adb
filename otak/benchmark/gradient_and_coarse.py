"""Random problems whose solver has a gradient or a coarse model, good or bad."""

from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtri

from otak._geometry import slopes
from otak._types import Array
from otak.benchmark.composer import Margin
from otak.benchmark.smooth import smooth, weighed
from otak.usecases.case import UseCase, margin_case

INPUTS = (10, 100)
COARSE_COST = 0.02

_STEP = 1e-5  # the formulas are cheap and exact, so a difference stands in for their adjoint
_BIAS = (2.0, 10.0)  # the coarse probability is off by a factor in this range
_TILT = 0.08  # a smooth error of this size changes the coarse model's slope


def _sign(case: UseCase) -> float:
    return 1.0 if case.event.getOperator()(0.0, 1.0) else -1.0


def _margin(case: UseCase) -> Margin:
    threshold, sign = case.event.getThreshold(), _sign(case)
    return lambda u: sign * (np.ravel(case.model(u)) - threshold)


def function(
    margin: Margin, size: int, change: Callable[[Array], Array] | None = None
) -> ot.Function:
    """`margin` with its gradient, after a `change`."""

    def gradient(x: Array) -> Array:
        found = slopes(margin, np.array([x]), _STEP)[0]
        return (change(found) if change else found)[:, None]

    return ot.PythonFunction(
        size, 1, func_sample=lambda x: margin(np.array(x))[:, None], gradient=gradient
    )


def _response(base: UseCase, margin: Margin) -> ot.Function:
    """The output that has this `margin` under the threshold and the operator of `base`."""
    threshold, sign = base.event.getThreshold(), _sign(base)
    return function(lambda u: threshold + sign * margin(u), base.distribution.getDimension())


def with_gradient(base: UseCase, wrong_sign: bool = False) -> UseCase:
    """The wrong sign is on the input that has the second largest slope at the origin."""
    margin, size = _margin(base), base.distribution.getDimension()
    order = np.argsort(-np.abs(slopes(margin, np.zeros((1, size)), _STEP)[0]))
    signs = np.where(np.arange(size) == order[1], -1.0, 1.0) if wrong_sign else 1.0
    model = function(margin, size, lambda found: signs * found)
    return margin_case(base.name, base.distribution, model, base.probability, base.source)


def problem(seed: int) -> UseCase:
    return smooth(seed, INPUTS)


def layers() -> UseCase:
    """The settlement of a hundred layers, under a random field in 30 inputs."""
    places, ranks = (np.arange(100) + 0.5) / 100, np.arange(30)
    modes = 2 * np.cos(np.pi * np.outer(ranks, places)) / (ranks[:, None] + 4)
    model = function(lambda u: 4 - np.exp(u @ modes) @ places / 50, len(ranks))
    return margin_case("layers", ot.Normal(len(ranks)), model, 1.202e-2, "plain Monte Carlo")


def coarse(base: UseCase, seed: int) -> ot.Function:
    """The model with a smooth error, and a bias that moves its probability 2 to 10 times."""
    margin, size = _margin(base), base.distribution.getDimension()
    rng = np.random.default_rng([seed, 29])
    rates = np.sqrt(np.mean(slopes(margin, rng.standard_normal((20, size)), _STEP) ** 2, axis=0))
    tilt, bend = rates * rng.standard_normal((2, size))
    stretch = rng.uniform(0.8, 1.2)

    def rough(u: Array) -> Array:
        error = u @ tilt + np.linalg.norm(rates) * np.sin(u @ bend / np.linalg.norm(bend) / 2)
        return stretch * (margin(u) + _TILT * error)

    wanted = base.probability * np.exp(rng.choice([-1, 1]) * rng.uniform(*np.log(_BIAS)))
    sample = weighed(margin, size, rng)
    values = rough(sample.u)
    order = np.argsort(values)
    shift = values[order[np.searchsorted(np.cumsum(sample.weights[order]), wanted)]]
    return _response(base, lambda u: rough(u) - shift)


def unrelated(base: UseCase, seed: int) -> ot.Function:
    size = base.distribution.getDimension()
    normal = np.random.default_rng([seed, 30]).standard_normal(size) / np.sqrt(size)
    return _response(base, lambda u: 3 - u @ normal + 0.2 * np.sin(u[:, 0]))


def with_a_mode(base: UseCase, seed: int) -> UseCase:
    """With one more failure mode, flat and as likely, which `coarse` knows nothing of."""
    margin, size = _margin(base), base.distribution.getDimension()
    rng, beta = np.random.default_rng([seed, 31]), float(-ndtri(base.probability))
    normal = rng.standard_normal(size)
    normal, scale = normal / np.linalg.norm(normal), 2 * margin(np.zeros((1, size)))[0] / beta

    def second(u: Array) -> Array:
        return scale * (beta - u @ normal)

    sample = weighed(second, size, rng)
    added = sample.weights @ ((second(sample.u) <= 0) & (margin(sample.u) > 0))
    model = _response(base, lambda u: np.minimum(margin(u), second(u)))
    limit = base.event.getThreshold(), _sign(base) < 0
    return margin_case(
        base.name, base.distribution, model, base.probability + added, base.source, *limit
    )
