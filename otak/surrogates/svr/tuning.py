"""The search for the parameters of a support vector regression."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import ndtri

from otak._types import Array
from otak.surrogates.svr.regression import SVR, ProductKernel
from otak.surrogates.threads import for_blocks

KERNELS = ("matern", "gaussian", "isotropic gaussian")

_FIRST_SEARCH = 5  # times the generations of a warm search
_LOOSE = 1e-4  # this duality gap is enough to rank candidates
_TIGHT = 1e-8  # the winner is solved to this one
_SMOOTHNESS = (1.5, 2.5, 3.5)
_SCALE_SHIFTS = (0.4, 1.2)  # in ln gamma for each unit of smoothness: rougher needs longer
_INPUTS_A_SEARCH = 3
_ROUGHNESS_CHARGE = 1.5  # in calls: without it, roughness would be picked for fitting the noise
# Each parameter has its lowest, first and highest logarithm, and the length of a unit step.
_PENALTY = (*np.log([1.0, 1e7, 1e10]), 2.5)
_TUBE = (*np.log([1e-6, 1e-3, 0.3]), 2.5)
_GAMMA = (*np.log([1e-3, 0.3, 10.0]), 1.0)
_NU = (1.0, 3.5, 4.0, 1.0)
_FIRST_STEP = 0.7  # CMA-ES starts with this step
_STEPS = (0.15, 0.3)  # its later steps stay between these
_STEP_FACTORS = (0.8, 1.1)  # they shrink after a loss, and grow after a gain
_GAIN = 0.98  # the error must fall to this share to count as a gain
_OUTSIDE = 0.01  # this is the charge for leaving the bounds
_LEAP_SPREAD = 0.6  # a leap shifts the logarithms of the scales by about this
_VALLEY = 5.0  # longer scales need a C larger by this power
_THIN_TUBE = math.log(1e-4)
_FRESH_GAMMAS = np.log([[0.03, 0.5], [0.004, 0.02]])  # a usual fit, and one close to a polynomial
_FRESH_EVERY = 4  # searches: the last winner is fitted to these errors, so others need their own


def _errors(fit: Callable[[Array], SVR], candidates: Array) -> Array:
    errors = np.full(len(candidates), np.inf)

    def work(rows: slice) -> None:
        try:
            model = fit(candidates[rows][0])
            roughness = np.sum(np.maximum(_SMOOTHNESS[-1] - model.kernel.smoothness, 0.0))
            errors[rows] = model.error * (1 + _ROUGHNESS_CHARGE * roughness / len(model.g))
        except np.linalg.LinAlgError:
            return  # such a candidate comes last

    for_blocks(len(candidates), 1, work)
    return np.where(np.isnan(errors), np.inf, errors)


class Tuner:
    """CMA-ES on the mean absolute leave-one-out error.

    It moves ln C, ln epsilon, each ln gamma and each smoothness, which is then rounded. A `warm`
    search starts where the last one ended; any other is CMA-ES alone, from the same first guess.
    """

    def __init__(self, kernel: str, dimension: int, generations: int, warm: bool) -> None:
        self._dimension, self._generations, self._warm = dimension, generations, warm
        scales = 1 if kernel == "isotropic gaussian" else dimension
        self._gammas, self._nus = slice(2, 2 + scales), slice(2 + scales, None)
        gamma = np.subtract(_GAMMA, [0, math.log(dimension) / 2, 0, 0])
        smoothness = [_NU] * dimension if kernel == "matern" else []
        rows = [_PENALTY, _TUBE, *[gamma] * scales, *smoothness]
        self._low, self._first, self._high, self._units = np.array(rows).T
        self._best, self._sigma, self._searches, self._turn = self._first, _FIRST_STEP, 0, -1

    def _smoothness(self, x: Array) -> Array:
        return np.clip(np.floor(x[self._nus]), 1, 3) + 0.5

    def _leaps(self, rng: np.random.Generator) -> Array:
        """Candidates that a few generations would not reach, out of the search's usual traps."""
        leaps = np.tile(self._best, (7, 1))
        gammas, shifts = leaps[:, self._gammas], rng.normal(0.0, _LEAP_SPREAD, len(leaps))
        gammas += shifts[:, None]
        leaps[:2, 0] -= _VALLEY * shifts[:2]
        leaps[2:, :2] = self._high[0], _THIN_TUBE  # interpolation
        leaps[-4:, self._nus] = _SMOOTHNESS[-1]
        gammas[-3] = (gammas[-3] + gammas[-3].max()) / 2  # wakes inputs that were switched off
        gammas[-2:] = rng.uniform(_FRESH_GAMMAS[:, :1], _FRESH_GAMMAS[:, 1:])
        return np.clip(leaps, self._low, self._high)

    def _other_smoothness(self, model: Callable[[Array], SVR]) -> None:
        """Give a few inputs in turn each other smoothness, at scales that suit it.

        A generation of CMA-ES seldom moves both together, and would keep its first guess.
        """
        for _ in range(min(_INPUTS_A_SEARCH, len(self._best[self._nus]))):
            self._turn = i = (self._turn + 1) % self._dimension
            tried = [self._best]
            for nu, shift in itertools.product(_SMOOTHNESS, _SCALE_SHIFTS):
                if change := nu - self._best[self._nus][i]:
                    x = self._best.copy()
                    tried.append(x)
                    x[self._nus][i] = nu
                    x[self._gammas][i] += shift * change
            inside = np.clip(tried, self._low, self._high)
            self._best = inside[np.argmin(_errors(model, inside))]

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
        if self._warm:
            self._search(model, rng)
            self._other_smoothness(model)
        else:
            self._evolve(model, self._first, self._generations, [], rng)
        try:
            return model(self._best, _TIGHT)
        except np.linalg.LinAlgError:
            return model(self._best)

    def _search(self, model: Callable[[Array], SVR], rng: np.random.Generator) -> None:
        tried = np.array([self._best, *self._leaps(rng)])
        errors = _errors(model, tried)
        first = 0 if (self._searches + 1) % _FRESH_EVERY else -len(_FRESH_GAMMAS) - 2
        start = tried[first + int(np.argmin(errors[first:]))]
        generations = self._generations * (1 if self._searches else _FIRST_SEARCH)
        least = self._evolve(model, start, generations, zip(errors, tried, strict=True), rng)
        factor = _STEP_FACTORS[int(least < _GAIN * errors[0])]
        self._sigma, self._searches = np.clip(self._sigma * factor, *_STEPS), self._searches + 1

    def _evolve(
        self,
        model: Callable[[Array], SVR],
        start: Array,
        generations: int,
        known: Iterable[tuple[float, Array]],
        rng: np.random.Generator,
    ) -> float:
        """Keep the best of CMA-ES's candidates and of those already `known`; return its error."""
        from cmaes import CMA

        # A candidate changes about one smoothness: more would drown what the scales bring.
        units, tried = self._units.copy(), list(known)
        units[self._nus] = 0.5 / -ndtri(min(0.25, 0.5 / self._dimension)) / self._sigma
        search = CMA(start / units, self._sigma, seed=int(rng.integers(2**31)))
        for _ in range(generations):
            asked = np.array([search.ask() for _ in range(search.population_size)])
            inside = np.clip(asked * units, self._low, self._high)
            found = _errors(model, inside)
            tried += zip(found, inside, strict=True)
            excess = ((asked - inside / units) ** 2).sum(axis=1)
            search.tell(list(zip(asked, found * (1 + _OUTSIDE * excess), strict=True)))
        mean = np.clip(search.mean * units, self._low, self._high)
        least, best = min([*tried, (_errors(model, mean[None])[0], mean)], key=lambda pair: pair[0])
        self._best = best.copy()
        self._best[self._nus] = self._smoothness(best)
        return least
