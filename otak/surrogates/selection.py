"""Choosing, as the design grows, the form of Gaussian process that it supports best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._types import Array
from otak.surrogates.compiled import MATERN_32, MATERN_52, SQUARED_EXPONENTIAL
from otak.surrogates.forms import Evidence, Features, Form, Parameters, WarpedProcess, typical_scale
from otak.surrogates.jumps import Divide, SteppedProcess, two_levels
from otak.surrogates.warps import WARPS

_MOST_RIDGES = 3
_RIVALS_WITHIN = 6.0


@dataclass(frozen=True)
class _Fit:
    cost: float
    form: Form
    parameters: Parameters


class FormSelection:
    """A local search over forms, spread over the steps of a run.

    `features` are the coordinates that the process may be written in; None is the standard space.
    """

    def __init__(
        self, dimension: int, features: Sequence[Features | None], rng: np.random.Generator
    ) -> None:
        self._dimension, self._features, self._rng = dimension, features, rng
        self._best = _Fit(np.inf, Form(isotropic=dimension > 12), Parameters.first(dimension))
        self._rivals: list[_Fit] = []
        self._design = np.empty((0, dimension)), np.empty(0)
        self._unit = 1.0
        self._tuned_at = self._searched_at = 0

    def __call__(self, u: Array, g: Array, thorough: bool = False) -> WarpedProcess:
        """The best process on this design. If `thorough`, the search must be a recent one."""
        size = len(u)
        self._take(u, g)
        if np.ptp(g) > 0:
            growth = size / max(self._searched_at, 1)
            search = growth >= 1.2 or (thorough and growth > 1.05)
            if search or size > 1.02 * self._tuned_at:
                self._best = self._tune(self._best.form, self._best.parameters, 15)
                self._tuned_at = size
            if search:
                self._search()
                self._searched_at = size
        return self._process(self._best)

    def _take(self, u: Array, g: Array) -> None:
        self._design = u, g
        # Later points crowd at 0, and say nothing of the margin's size.
        self._unit = float(np.median(np.abs(g[: self._dimension + 8]))) or 1.0

    def cost(self, u: Array, g: Array) -> float:
        """Minus the log evidence of the best form as it stands, on this design."""
        self._take(u, g)
        cost = self._evidence(self._best.form).maximise(self._best.parameters, 0)[0]
        return cost + (len(g) - 1) * np.log(self._unit)

    def rivals(self) -> list[tuple[float, WarpedProcess]]:
        """Forms that the last search could not rule out, with their odds against the best."""
        return [(float(np.exp(-fit.cost / 2)), self._process(fit)) for fit in self._rivals]

    def _evidence(self, form: Form) -> Evidence:
        return Evidence(form, *self._design, self._unit, self._features[form.features])

    def _tune(self, form: Form, start: Parameters, steps: int) -> _Fit:
        cost, parameters = self._evidence(form).maximise(start, steps)
        return _Fit(cost, form, parameters)

    def _process(self, fit: _Fit) -> WarpedProcess:
        return self._evidence(fit.form).process(fit.parameters)

    def _search(self) -> None:
        """One pass over the choices, each tried from the best form so far."""
        tried = {self._best.form: self._best}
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
                fit = self._tune(form, start, 12)
                # Only a start that shows promise is followed to its end.
                if fit.cost < self._best.cost + 4 + 0.08 * len(self._design[1]):
                    fit = self._tune(form, fit.parameters, 40 if form.ridges else 15)
                if form not in tried or fit.cost < tried[form].cost:
                    tried[form] = fit
                self._best = min(tried.values(), key=lambda fit: fit.cost)
        ranked = sorted(tried.values(), key=lambda fit: fit.cost)[1:4]
        gaps = [replace(fit, cost=fit.cost - self._best.cost) for fit in ranked]
        self._rivals = [fit for fit in gaps if fit.cost < _RIVALS_WITHIN]

    def _warps(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        for warp in WARPS:
            if warp != form.warp:
                yield replace(form, warp=warp), replace(p, gap=-0.5)

    def _coordinates(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        for features in range(len(self._features)):
            if features != form.features:
                yield replace(form, features=features), p
                if (
                    form.warp != "none"
                ):  # a sum of the inputs needs no warp, where their logarithms did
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
        fresh = Parameters.first(self._dimension)
        scales = fresh.scales - self._rng.uniform(0.0, 2.0)
        yield replace(form, ridges=0), replace(fresh, scales=scales, gap=p.gap)

    def _noise(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        yield replace(form, noisy=not form.noisy), replace(p, noise=-9.0)
        if not form.noisy and p.scales.min() < 0:  # short scales may be imitating noise
            fresh = Parameters.first(self._dimension)
            yield replace(form, noisy=True, ridges=0), replace(fresh, noise=-6.0, gap=p.gap)

    def _ridges(self, form: Form, p: Parameters) -> Iterator[tuple[Form, Parameters]]:
        d, size = self._dimension, len(self._design[1])
        if form.ridges:
            weakest = np.argmin(np.linalg.norm(p.ridges, axis=0))
            ridges = np.delete(p.ridges, weakest, axis=1)
            yield replace(form, ridges=form.ridges - 1), replace(p, ridges=ridges)
        if form.ridges >= min(d - 1, _MOST_RIDGES) or size < (form.ridges + 2) * d + 4:
            return
        for direction in self._directions(p.ridges):
            length = min(float(p.scales.min()), typical_scale(d))
            ridges = np.column_stack([p.ridges, direction * np.exp(-length)])
            scales = np.maximum(p.scales + 0.7, 0.0 if form.ridges else length + 1.5)
            yield replace(form, ridges=form.ridges + 1), replace(p, scales=scales, ridges=ridges)

    def _directions(self, known: Array) -> list[Array]:
        """Where the slope of the current mean varies the most, and where it points."""
        process, d = self._process(self._best), self._dimension
        process.snap = None
        x = process.u[-60:]
        steps = 0.05 * np.eye(d)
        ahead, behind = (process.mean((x[:, None] + s).reshape(-1, d)) for s in (steps, -steps))
        slopes = (ahead - behind).reshape(-1, d)
        if known.size:
            basis = np.linalg.qr(known)[0]
            slopes -= slopes @ basis @ basis.T
        found = [
            np.linalg.svd(rows, full_matrices=False)[2][0]
            for rows in (slopes - slopes.mean(axis=0), slopes)
        ]
        return found[:1] if abs(found[0] @ found[1]) > 0.95 else found


class JumpSelection(FormSelection):
    """Also weighs a process with a discontinuity, when the calls fall on two levels."""

    _stepped: FormSelection | None = None
    _last: SteppedProcess | None = None

    def __call__(self, u: Array, g: Array, thorough: bool = False) -> WarpedProcess:
        size, dimension = u.shape
        stepped, cost = self._step(u, g, thorough) if size >= 2 * dimension + 10 else (None, np.inf)
        # The sides were chosen to fit: charge for the number of ways to choose them.
        if stepped is not None:
            cost += 3 + 0.7 * len(stepped.divide.centre) * np.log(size)
        self._last = None
        if stepped is None or cost > self.cost(u, g) - 20 or size > 1.2 * self._searched_at:
            smooth = super().__call__(u, g, thorough)
            if stepped is None or cost > self.cost(u, g):
                return smooth
        self._last = stepped
        assert stepped is not None
        return stepped

    def rivals(self) -> list[tuple[float, WarpedProcess]]:
        return [] if self._last else super().rivals()

    def _step(self, u: Array, g: Array, thorough: bool) -> tuple[SteppedProcess | None, float]:
        for sides in self._sides(u, g):
            if (divide := Divide.between(u, sides)) is not None:
                self._stepped = self._stepped or FormSelection(u.shape[1] + 1, [None], self._rng)
                sided = divide.with_side(u)
                process = SteppedProcess(self._stepped(sided, g, thorough), divide)
                return process, self._stepped.cost(sided, g)
        return None, np.inf

    def _sides(self, u: Array, g: Array) -> Iterator[Array]:
        if self._features[0] is not None or not np.ptp(g):  # discrete inputs step by themselves
            return
        if (sides := two_levels(u, g)) is not None:
            yield sides
        if self._last is not None:
            yield self._last.nearest_sides(u, g)
