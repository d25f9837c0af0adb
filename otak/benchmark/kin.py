"""Turned and rescaled kin of the shapes that break surrogates, and a few more kinds."""

from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy.special import chdtrc, chndtr, ndtr

from otak import usecases
from otak._types import Array
from otak.usecases.case import UseCase, margin_case, standard


def turned(case: UseCase, dimension: int, factor: float) -> UseCase:
    """The same probability: `case` along oblique axes of a wider space, in other units."""
    rng = np.random.default_rng(dimension + len(case.name))
    axes = np.linalg.qr(rng.standard_normal((dimension, case.model.getInputDimension())))[0]
    name = f"{case.name}, turned in {dimension}"
    return _case(
        name, dimension, lambda u: factor * np.ravel(case.model(u @ axes)), case.probability
    )


def _case(
    name: str, dimension: int, margin: Callable[[Array], Array], probability: float | None
) -> UseCase:
    model = ot.PythonFunction(dimension, 1, func_sample=lambda u: margin(np.array(u))[:, None])
    return margin_case(name, standard(dimension), model, probability, "closed form or quadrature")


def _mean(function: Callable[[Array], Array]) -> float:
    t = np.linspace(-9, 9, 20001)
    return float(np.average(function(t), weights=np.exp(-t * t / 2)))


def kin() -> list[UseCase]:
    shapes = [
        turned(usecases.wideRange(), 4, 1e-6),
        turned(usecases.narrowTongue(), 2, 1e6),
        turned(usecases.narrowTongue(), 4, 1e-3),
        turned(usecases.jump(), 2, 1e9),
        turned(usecases.jump(), 3, 1e-2),
        turned(usecases.decoy(), 2, 1e-9),
        turned(usecases.decoy(), 3, 30.0),
        turned(usecases.islands(), 2, 1e3),
        turned(usecases.corner(), 4, 1e-4),
        turned(usecases.twins(), 9, 1e4),
        turned(usecases.rounded(), 5, 7.0),
        turned(usecases.fourBranches(), 4, 1e2),
    ]
    others = [
        _case(
            "likely event",
            3,
            lambda u: u[:, 0] - 1.3 + 0.2 * np.sin(u[:, 1]),
            _mean(lambda t: ndtr(1.3 - 0.2 * np.sin(t))),
        ),
        _case(
            "two tails, one input",
            1,
            lambda u: (3.5 - u[:, 0]) * (3.8 + u[:, 0]),
            ndtr(-3.5) + ndtr(-3.8),
        ),
        _case("plane in 100", 100, lambda u: 4 - u.sum(axis=1) / 10, ndtr(-4)),
        _case("outside a sphere", 5, lambda u: 5 - np.linalg.norm(u, axis=1), chdtrc(5, 25)),
        _case(
            "small ball", 3, lambda u: np.linalg.norm(u - 1.8, axis=1) - 0.8, chndtr(0.64, 3, 9.72)
        ),
        _case(
            "wavy border",
            2,
            lambda u: 3.6 - u[:, 0] + 0.5 * np.sin(3 * u[:, 1]),
            _mean(lambda t: ndtr(-3.6 - 0.5 * np.sin(3 * t))),
        ),
        _case("worst of four", 4, lambda u: 3.7 - u.max(axis=1), 1 - ndtr(3.7) ** 4),
        _case("flat top", 2, lambda u: np.minimum(0.6, 3.9 - u @ [0.6, 0.8]), ndtr(-3.9)),
        _case(
            "curved jump",
            2,
            lambda u: 4.5 + np.sin(u[:, 0]) - 7 * (u[:, 1] > 3.4 - 0.1 * u[:, 0] ** 2),
            _mean(lambda t: ndtr(0.1 * t * t - 3.4)),
        ),
        _case("pass or fail", 2, lambda u: np.where(u @ [0.8, -0.6] > 3, -1.0, 1.0), ndtr(-3)),
        _case(
            "noisy solver",
            3,
            lambda u: 3.3 - u[:, 0] + 0.03 * np.sin(1e4 * u[:, 1]),
            ndtr(-3.3 / np.hypot(1, 0.03 / 2**0.5)),
        ),
        _case(
            "bent in 20",
            20,
            lambda u: 4.2 - u[:, 0] + np.tanh(u[:, 1:].sum(axis=1) / 19**0.5),
            _mean(lambda t: ndtr(-4.2 - np.tanh(t))),
        ),
    ]
    return shapes + others
