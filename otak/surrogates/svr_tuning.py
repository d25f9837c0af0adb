"""The search for the parameters of a support vector regression."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.surrogates.svr import SVR, ProductKernel
from otak.surrogates.threads import for_blocks

KERNELS = ("matern", "gaussian", "isotropic gaussian")

_FIRST_SEARCH = 5  # times the generations of a warm search
_LOOSE, _TIGHT = 1e-4, 1e-8  # duality gaps: to rank candidates, and for the winner


def _errors(fit: Callable[[Array], SVR], candidates: Array) -> Array:
    errors = np.full(len(candidates), np.inf)

    def work(rows: slice) -> None:
        try:
            model = fit(candidates[rows][0])
            # Roughness has to earn its place, or it would be picked for fitting the noise.
            roughness = np.sum(3.5 - np.minimum(model.kernel.smoothness, 3.5))
            errors[rows] = model.error * (1 + 1.5 * roughness / len(model.g))
        except np.linalg.LinAlgError:
            return  # such a candidate comes last

    for_blocks(len(candidates), 1, work)
    return np.where(np.isnan(errors), np.inf, errors)


class Tuner:
    """CMA-ES on the mean absolute leave-one-out error; each search starts where the last ended.

    It moves ln C, ln epsilon, each ln gamma and each smoothness, which is then rounded.
    """

    def __init__(self, kernel: str, dimension: int, generations: int) -> None:
        self._dimension, self._generations = dimension, generations
        scales = 1 if kernel == "isotropic gaussian" else dimension
        self._gammas, self._nus = slice(2, 2 + scales), slice(2 + scales, None)
        # Lowest, first and highest value, and the length of a unit step.
        rows = [[*np.log([1.0, 1e7, 1e10]), 2.5], [*np.log([1e-6, 1e-3, 0.3]), 2.5]]
        rows += [[*np.log([1e-3, 0.3 / math.sqrt(dimension), 10.0]), 1.0]] * scales
        rows += [[1.0, 3.5, 4.0, 1.0]] * (dimension if kernel == "matern" else 0)
        self._low, self._best, self._high, self._units = np.array(rows).T
        self._sigma, self._searches = 0.7, 0

    def _smoothness(self, x: Array) -> Array:
        return np.clip(np.floor(x[self._nus]), 1, 3) + 0.5

    def _leaps(self, rng: np.random.Generator) -> Array:
        """Candidates that a few generations would not reach, out of the search's usual traps."""
        leaps = np.tile(self._best, (7, 1))
        gammas, shifts = leaps[:, self._gammas], rng.normal(0.0, 0.6, 7)
        gammas += shifts[:, None]
        leaps[:2, 0] -= 5 * shifts[:2]  # along the valley in which longer scales need a larger C
        leaps[2:, :2] = self._high[0], math.log(1e-4)  # interpolation
        leaps[3:, self._nus] = 3.5
        if leaps[3, self._nus].size:  # only the input that varies fastest is rough
            leaps[3, self._nus][np.argmax(gammas[3])] = rng.choice([1.5, 2.5])
        gammas[4] = (gammas[4] + gammas[4].max()) / 2  # wakes inputs that were switched off
        gammas[5] = rng.uniform(math.log(0.03), math.log(0.5))
        gammas[6] = rng.uniform(math.log(0.004), math.log(0.02))  # close to a polynomial
        return np.clip(leaps, self._low, self._high)

    def fit(
        self, u: Array, g: Array, ceiling: float, rng: np.random.Generator, search: bool = True
    ) -> SVR:
        """The best regression of `g` on `u`; without a `search`, that of the last parameters."""

        def model(x: Array, tolerance: float = _LOOSE) -> SVR:
            gamma = np.broadcast_to(np.exp(x[self._gammas]), self._dimension)
            nu = self._smoothness(x)
            kernel = ProductKernel(gamma, nu if len(nu) else np.full(self._dimension, np.inf))
            return SVR(u, g, kernel, math.exp(x[0]), math.exp(x[1]), tolerance, ceiling)

        if not search:
            with contextlib.suppress(np.linalg.LinAlgError):
                return model(self._best, _TIGHT)
        self._search(model, rng)
        try:
            return model(self._best, _TIGHT)
        except np.linalg.LinAlgError:
            return model(self._best)

    def _search(self, model: Callable[[Array], SVR], rng: np.random.Generator) -> None:
        from cmaes import CMA

        # A candidate changes about one smoothness: more would drown what the scales bring.
        units = self._units.copy()
        units[self._nus] = 0.5 / -ndtri(min(0.25, 0.5 / self._dimension)) / self._sigma
        tried = [self._best, *self._leaps(rng)]
        errors = list(_errors(model, np.array(tried)))
        # The last winner has been fitted to these errors, so a fresh start needs its own search.
        first = 4 if self._searches % 4 == 3 else 0
        start = tried[first + int(np.argmin(errors[first:]))]
        search = CMA(start / units, self._sigma, seed=int(rng.integers(2**31)))
        for _ in range(self._generations * (1 if self._searches else _FIRST_SEARCH)):
            asked = np.array([search.ask() for _ in range(search.population_size)])
            tried += list(inside := np.clip(asked * units, self._low, self._high))
            errors += list(found := _errors(model, inside))
            excess = ((asked - inside / units) ** 2).sum(axis=1)
            search.tell(list(zip(asked, found * (1 + 0.01 * excess), strict=True)))
        tried.append(np.clip(search.mean * units, self._low, self._high))
        errors += list(_errors(model, tried[-1][None]))
        winner = int(np.argmin(errors))
        gained = errors[winner] < 0.98 * errors[0]
        self._sigma = float(np.clip(self._sigma * (1.1 if gained else 0.8), 0.15, 0.3))
        self._best, self._searches = tried[winner].copy(), self._searches + 1
        self._best[self._nus] = self._smoothness(self._best)
