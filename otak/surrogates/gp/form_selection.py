"""Choosing, as the design grows, the form of Gaussian process that it supports best."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._geometry import farthest, slopes
from otak._pauses import checkpoint
from otak._types import Array
from otak.surrogates.compiled import MATERN_32, MATERN_52, SQUARED_EXPONENTIAL
from otak.surrogates.gp.forms import (
    Evidence,
    Features,
    Form,
    Parameters,
    WarpedProcess,
    typical_scale,
)
from otak.surrogates.gp.warps import WARPS
from otak.surrogates.schedule import is_due

SCALE_COST = np.log(50.0)
"""Of a margin's size, which is log-uniform over ten decades and of either sign."""
SPARE_CALLS = 4
"""Calls over the dimension: with fewer, a form cannot be chosen."""
MANY_CALLS = 400
"""With more, a search for a form or for pieces would take minutes, so it is made on some."""

_SOME_CALLS = 200  # of more calls, the search only reads so many: it then takes seconds
_SOME_PER_INPUT = 1.5  # it reads so many more for each input
_OFFSET_COST = np.log(10.0)  # of its constant, which is free over ten times that size
_MOST_RIDGES = 3  # learnt directions: each costs a parameter for each input
_FEW_INPUTS = 8  # with no more, the calls can fit a scale for each input from the start
_MANY_INPUTS = 12  # beyond, the search starts from one scale for all
_FIRST_CALLS = 8  # over the dimension
_TRIAL_STEPS = 12  # the optimiser has so many steps to try a form
_STEPS = 15  # it has so many to tune one that is kept
_RIDGE_STEPS = 40  # a form with directions has more parameters, and needs more
_FIRST_GAP = -0.5  # the logarithm of a new warp's knee starts from here
_FIRST_NOISE = -9.0  # the logarithm of a new noise starts from here
_KNOWN_NOISE = 0.0  # for a model that is known to be noisy, it starts from here
_NOISY_TREND = (5.0, 0.0, 0.0)  # the trend of such a model starts as a bent plane
_RIDGE_STRETCH = 0.7  # a new ridge takes over from the axes, so their log scales grow by this
_FIRST_RIDGE_STRETCH = 1.5  # with the first ridge, they start at least this far above its own
_SLOPE_POINTS = 60  # the slopes at so many calls propose directions
_SLOPE_STEP = 0.05  # they are finite differences with this step
_SAME_DIRECTION = 0.95  # two directions with this cosine are only tried once


@dataclass(frozen=True)
class _Fit:
    cost: float
    form: Form
    parameters: Parameters


def _first(dimension: int, is_noisy: bool) -> Parameters:
    first = Parameters.first(dimension)
    return replace(first, noise=_KNOWN_NOISE, trend=np.array(_NOISY_TREND)) if is_noisy else first


def shared_cost(size: int, unit: float) -> float:
    """What the evidence of `size` values of about this `unit` adds to their likelihood's cost."""
    profiled = (size - 1) / 2 * (np.log(2 * np.pi) + 1) + np.log(size / np.pi) / 2
    return profiled + np.log(unit) + _OFFSET_COST + SCALE_COST


def some_of(u: Array, g: Array) -> Array:
    """The rows that stand for many calls: half lie nearest the limit, half spread over the rest."""
    half = int(_SOME_CALLS + _SOME_PER_INPUT * u.shape[1]) // 2
    near, others = np.split(np.argsort(np.abs(g), kind="stable"), [half])
    return np.sort(np.append(near, others[farthest(u[others], u[near], half)]))


class FormSelection:
    """A local search over forms, spread over the steps of a run.

    `features` are the coordinates that the process may be written in; None is the standard space.
    A `quick` search is one of many in a step: it learns no direction. If the model
    `is_noisy`, so is every form.
    """

    def __init__(
        self,
        dimension: int,
        features: Sequence[Features | None],
        rng: np.random.Generator,
        warps: Sequence[str] = WARPS,
        quick: bool = False,
        is_noisy: bool = False,
    ) -> None:
        self._kinds, self._quick = warps, quick
        self._dimension, self._features, self._rng = dimension, features, rng
        form = Form(isotropic=dimension > _MANY_INPUTS, noisy=is_noisy, known_noise=is_noisy)
        self._best = _Fit(np.inf, form, _first(dimension, is_noisy))
        self._design = np.empty((0, dimension)), np.empty(0)
        self._unit = 1.0
        self._tuned_at = self._searched_at = 0

    def __call__(self, u: Array, g: Array, thorough: bool, beta: float) -> WarpedProcess:
        """The best process on this design. If `thorough`, the search must be a recent one."""
        self._take(u, g, beta)
        size, varies = len(u), np.ptp(g) > 0
        search = varies and is_due(size, self._searched_at, thorough)
        tune = search or (varies and is_due(size, self._tuned_at, is_urgent=True))
        if search and size > MANY_CALLS:
            rows = some_of(u, g)
            self._design = u[rows], g[rows]
            self._best = self._tune(self._best.form, self._best.parameters, _STEPS)
            self._search()
            self._design, self._searched_at, search = (u, g), size, False
        self._best = self._tune(self._best.form, self._best.parameters, _STEPS if tune else 0)
        if tune:
            self._tuned_at = size
        if search:
            self._search()
            self._searched_at = size
        return self._process(self._best)

    def unchanged(self, u: Array, g: Array, beta: float) -> WarpedProcess:
        """The process of the last form and parameters, on this design."""
        self._take(u, g, beta)
        return self._process(self._best)

    def forked(self, warps: Sequence[str] = WARPS) -> "FormSelection":
        """A new search, which starts from this one's best form."""
        fork = FormSelection(self._dimension, self._features, self._rng, warps, self._quick)
        fork._best = replace(self._best, form=replace(self._best.form, isotropic=False))
        return fork

    def continued(self, retune: bool) -> "FormSelection":
        """This search, to go on apart; `retune` it if some of its calls are taken away."""
        twin = copy.copy(self)
        twin._tuned_at = 0 if retune else self._tuned_at
        return twin

    def _take(self, u: Array, g: Array, beta: float) -> None:
        self._design, self._beta = (u, g), beta
        # Later points crowd at 0, and say nothing of the margin's size.
        self._unit = float(np.median(np.abs(g[: self._dimension + _FIRST_CALLS]))) or 1.0

    @property
    def cost(self) -> float:
        """Minus the log evidence of the last process, with the terms that all forms share."""
        size = len(self._design[1])
        return self._best.cost + (size - 1) * np.log(self._unit) + shared_cost(size, self._unit)

    def _evidence(self, form: Form) -> Evidence:
        return Evidence(form, *self._design, self._unit, self._features[form.features], self._beta)

    def _tune(self, form: Form, start: Parameters, steps: int) -> _Fit:
        checkpoint()
        cost, parameters = self._evidence(form).maximise(start, steps)
        return _Fit(cost, form, parameters)

    def _process(self, fit: _Fit) -> WarpedProcess:
        return self._evidence(fit.form).process(fit.parameters)

    def _search(self) -> None:
        """One pass over the choices, each tried from the best form so far."""
        moves = (
            self._warps,
            self._coordinates,
            self._kernels,
            self._scales,
            self._ridges,
            self._noise,
        )
        for move in moves:
            for form, start in list(move(self._best.form, self._best.parameters)):
                fit = self._tune(form, start, _TRIAL_STEPS)
                if fit.cost < self._best.cost:
                    fit = self._tune(form, fit.parameters, _RIDGE_STEPS if form.ridges else _STEPS)
                self._best = min(self._best, fit, key=lambda fit: fit.cost)

    def _warps(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        for warp in self._kinds:
            if warp != form.warp:
                yield replace(form, warp=warp), replace(p, gap=_FIRST_GAP)

    def _coordinates(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        for features in range(len(self._features)):
            if features != form.features:
                yield replace(form, features=features), p
                # A sum of the inputs needs no warp, where their logarithms did.
                if form.warp != "none":
                    yield replace(form, features=features, warp="none"), p

    def _kernels(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        # The rougher the kernel, the longer the scales that fit the same data.
        stretch = {MATERN_32: 1.0, MATERN_52: 0.5, SQUARED_EXPONENTIAL: 0.0}
        for smoothness in stretch:
            if smoothness != form.smoothness:
                shift = stretch[smoothness] - stretch[form.smoothness]
                start = replace(p, scales=p.scales + shift, ridges=p.ridges * np.exp(-shift))
                yield replace(form, smoothness=smoothness), start

    def _scales(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        if self._dimension > 1:
            yield replace(form, isotropic=not form.isotropic), p
        if self._dimension > _FEW_INPUTS:
            yield replace(form, weighted=not form.weighted, isotropic=True), p
        fresh = _first(self._dimension, form.known_noise)
        scales = fresh.scales - self._rng.uniform(0.0, 2.0)
        yield replace(form, ridges=0), replace(fresh, scales=scales, gap=p.gap)

    def _noise(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        if form.known_noise:  # a rough process may have taken the place of the noise
            yield replace(form, ridges=0), replace(_first(self._dimension, True), gap=p.gap)
        else:
            yield replace(form, noisy=not form.noisy), replace(p, noise=_FIRST_NOISE)

    def _ridges(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        d, size = self._dimension, 0 if self._quick else len(self._design[1])
        if form.ridges:
            weakest = np.argmin(np.linalg.norm(p.ridges, axis=0))
            ridges = np.delete(p.ridges, weakest, axis=1)
            yield replace(form, ridges=form.ridges - 1), replace(p, ridges=ridges)
        if form.ridges >= min(d - 1, _MOST_RIDGES) or size < (form.ridges + 2) * d + 4:
            return
        for direction in self._directions(p.ridges):
            length = min(float(p.scales.min()), typical_scale(d))
            ridges = np.column_stack([p.ridges, direction * np.exp(-length)])
            least = 0.0 if form.ridges else length + _FIRST_RIDGE_STRETCH
            scales = np.maximum(p.scales + _RIDGE_STRETCH, least)
            yield replace(form, ridges=form.ridges + 1), replace(p, scales=scales, ridges=ridges)

    def _directions(self, known: Array) -> list[Array]:
        """Where the slope of the current mean varies the most, and where it points."""
        process = self._process(self._best).in_own_coordinates()
        rises = slopes(process.mean, process.u[-_SLOPE_POINTS:], _SLOPE_STEP)
        if known.size:
            basis = np.linalg.qr(known)[0]
            rises -= rises @ basis @ basis.T
        found = [
            np.linalg.svd(rows, full_matrices=False)[2][0]
            for rows in (rises - rises.mean(axis=0), rises)
        ]
        return found[:1] if abs(found[0] @ found[1]) > _SAME_DIRECTION else found
