"""What a method sees of its run."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from otak._geometry import farthest
from otak._pauses import Done, unless_ended
from otak._types import Array
from otak.evaluation.costs import model_costs, paid_calls
from otak.evaluation.dataset import Dataset
from otak.evaluation.ledger import Key, Ledger, Order, Plan
from otak.evaluation.side_calls import SideCalls
from otak.inference.estimate import Estimate
from otak.inference.observations import Observations
from otak.inference.plain_calls import PlainCalls
from otak.inference.request import Bookmark, MaySteps, Request
from otak.inference.settings import Settings
from otak.problem.problem import Problem
from otak.problem.sweep import END

if TYPE_CHECKING:
    from otak.inference.coarse import Coarse

_SHORTEST_CALL = 1e-3  # seconds; less is noise, which must not make seeded runs differ
_EARLY_START = 0.4  # of the design: free workers do not wait for its slowest calls
_SAME_SIZE = 10  # decimals of a standard coordinate
_LEAST_DESIGN = 2  # values, without which nothing can be fitted
_MOST_DESIGNS = 20  # to be drawn while calls fail; the evaluator gives up before that


class Study:
    """One run: its problem and settings, the calls made so far, and the estimates reported."""

    def __init__(self, problem: Problem, ledger: Ledger, settings: Settings) -> None:
        self.problem, self.ledger, self.settings = problem, ledger, settings
        self.dimension = problem.space.dimension
        self.canonical = problem.space.canonical if problem.space.has_atoms else None
        self.seed: list[int] = []
        """Drawn from OpenTURNS at the first run, and kept."""
        self.rng = np.random.default_rng(0)  # replaced whenever the method starts
        self.asking = False
        """Whether the user runs the model, through ``ask()`` and ``tell()``."""
        self.wanted: int | None = None
        """The points to choose while other calls run; None if the method works in blocks."""
        self.is_ending: Callable[[], bool] = lambda: False
        """Whether the time is up, or the stop callback has spoken."""
        self.calls_left: Callable[[], int] = lambda: 0
        """What the budget still allows."""
        self.focus: Callable[[Array], Problem] = lambda outputs: self.problem
        """The event that decides which of too many calls are kept, given their outputs."""
        self.estimate = Estimate.unknown()
        self.moved: Problem | None = None
        """The event that `estimate` is of, if that is not `problem`: a quantile's has moved."""
        self.coarse: Coarse | None = None
        """Replaced whenever the method starts."""
        self.coarse_at_start = 0
        """The coarse calls that had been made when it started. It asks for later ones itself."""
        self.bookmark: Bookmark | None = None
        """Where the method stands, if another process could go on from there."""
        self.questioned_at = 0
        """The calls when they were last searched for a lone one."""
        self.other_solvers: dict[int, SideCalls] = {}
        """Those that only the evidence reads, by their numbers."""
        self.has_warned_of_noise = False
        self.seeks_noise = False
        """Whether the method tells noise from shape by calls, which leaves nothing to guess."""
        self.calls_needed = 0
        """All the calls that the model's noise is expected to call for; 0 if it has none."""
        self.history: list[dict[str, float]] = []
        self.notes: dict[str, str] = {}
        """Sentences for the status message, each under its subject."""
        self._standard: dict[bytes, Array] = {}
        self._physical: dict[bytes, Array] = {}
        self.sizes: dict[tuple[int, float], float] = {}
        """The fixed sizes of a design, by their axis and their place on it: see `hold`."""
        self._plain = problem.wiring and PlainCalls(problem, ledger)
        self._observations = [
            Observations(problem, model, self.standard, lambda y: self.focus(y))
            for model in range(len(problem.models))
        ]

    @property
    def plain(self) -> Ledger:
        """The calls in the event's own inputs and outputs; `ledger` has them in its solver's."""
        return self._plain.ledger() if self._plain else self.ledger

    def placed(self, sent: Array) -> Array:
        """Physical points at which the solver gets the rows of `sent`; NaN where there is none."""
        return self._plain.placed(sent) if self._plain and len(sent) else sent

    @property
    def calls_made(self) -> int:
        """Of every solver, whether they were paid for or given."""
        others = sum(len(own.ledger.calls) for own in self.other_solvers.values())
        return len(self.ledger.calls) + others

    @property
    def other_calls(self) -> int:
        """Those that the other solvers were paid for."""
        return sum(own.ledger.paid for own in self.other_solvers.values())

    def reseed(self) -> None:
        """For a method that starts again, and must not draw the very points of the run before."""
        self.rng = np.random.default_rng([*self.seed, len(self.ledger.calls)])

    @property
    def batch_size(self) -> int:
        """How many points the next request should hold."""
        return self.wanted or self.settings["BlockSize"]

    @property
    def is_serial(self) -> bool:
        return self.wanted is None and self.batch_size == 1

    @property
    def uses_gradient(self) -> bool:
        return bool(self.settings["UseGradient"])

    @property
    def uses_gradient_or_coarse(self) -> bool:
        """Whether a gradient or a coarse model stands in for most of the initial design."""
        if self.uses_gradient:
            return all(self.data(c).slopes is not None for c in range(len(self.problem.components)))
        return self.settings["CoarseModel"] is not None and (
            not self.coarse or self.coarse.is_useful
        )

    @property
    def failed_calls_fail(self) -> bool:
        return self.settings["FailedCallPolicy"] == "failure"

    def within_limits(self, work: Callable[[], Done]) -> Generator[Request, None, Done]:
        """Do `work`, or give way to a limit. A second try is not cut, so that short runs add up."""
        if (done := unless_ended(work, self.is_ending)) is not None:
            return done
        yield Request()
        return work()

    def hand_over(
        self, request: Request, then: Callable[[], MaySteps] | None
    ) -> Generator[Request, None, None]:
        """Make `request`. If `then` is all that the method does next, it may be bookmarked."""
        # Whoever asks for one job at a time gets one.
        parts = list(request.blocks(1)) if self.asking and self.is_serial else [request]
        yield from self._in_turn(parts, then)

    def resumed(self, bookmark: Bookmark) -> MaySteps:
        yield from self._in_turn(bookmark.requests, bookmark.then)
        return (yield from bookmark.then())

    def _in_turn(
        self, requests: list[Request], then: Callable[[], MaySteps] | None
    ) -> Generator[Request, None, None]:
        for done, request in enumerate(requests):
            self.bookmark = Bookmark(requests[done:], then) if then else None
            yield request
        self.bookmark = None

    def orders(self, request: Request) -> list[Order]:
        """The physical calls that `request` stands for, each once."""
        if not len(request.u):
            return []
        space, components = self.problem.space, self.problem.components
        x = request.u
        if not request.is_sent:
            points = self._confined(request.u)
            x = self._to_physical(points)
            for point, u in zip(x, space.canonical(points), strict=True):
                self._standard.setdefault(point.tobytes(), u)
        models: list[Sequence[int]] = [range(len(self.problem.models))] * len(x)
        if request.components is not None:
            models = [[components[c].model] for c in np.broadcast_to(request.components, len(x))]
        rows = zip(x, models, np.broadcast_to(request.replicates, len(x)).tolist(), strict=True)
        orders = [Order(model, p, replicate=k) for p, own, k in rows for model in own]
        orders = self._plain.sent(orders) if self._plain and not request.is_sent else orders
        flags = np.repeat(np.broadcast_to(request.optional, len(x)), len(orders) // len(x))
        self.ledger.optional.update(order.key for order in compress(orders, flags))
        return list({order.key: order for order in orders}.values())

    def anew(self, request: Request) -> Request:
        """`request`, with a replicate wherever its point is known. It must name its components."""
        ledger, taken, replicates = self.ledger, set[Key](), []
        for row in request.blocks(1) if len(request.u) else ():
            order = self.orders(row)[0]
            while ledger.find(order) or order.key in ledger.running or order.key in taken:
                order = replace(order, replicate=order.replicate + 1)
            taken.add(order.key)
            replicates.append(order.replicate)
        return replace(request, replicates=np.array(replicates, dtype=int))

    def planned(self, plan: Plan) -> Request:
        """A verification's calls. Those of a stochastic model must all be new draws."""
        numbers = plan.calls + np.arange(len(plan.u))
        replicates = numbers if self.settings.is_stochastic else np.zeros_like(numbers)
        return Request(plan.u, replicates=replicates)

    def orders_of_plans(self) -> set[Key]:
        """The calls that verifications have asked for."""
        plans = [plan for plan in self.ledger.plans if plan.u.shape[1] == self.dimension]
        return {order.key for plan in plans for order in self.orders(self.planned(plan))}

    def given_design(self) -> Array:
        """The standard points of the user's own, which requests turn back into the very same."""
        x = self.placed(self.settings["InitialDesign"])
        u = self.problem.space.to_standard(x)
        if self._plain and len(u):  # its calls need not lie where the inputs can be
            inside = np.isfinite(u).all(axis=1)
            u, x = u[inside], x[inside]
        self._physical.update({row.tobytes(): point for row, point in zip(u, x, strict=True)})
        return u

    def hold(self, x: Array) -> None:
        """Have the fixed sizes of these physical points come back from requests to the last digit.

        A model may look a size up in a catalogue, where 2.9999999 is not 3.
        """
        space = self.problem.space
        for point, u in zip(x, space.to_standard(x), strict=True) if self.problem.held else ():
            for axis in self.problem.held or ():
                self.sizes[axis, round(u[axis], _SAME_SIZE)] = point[space.random[axis]]

    def movable(self) -> Array:
        """The axes along which a call may be moved a little: the others are fixed sizes."""
        return ~np.isin(np.arange(self.dimension), self.problem.held or ())

    def _confined(self, u: Array) -> Array:
        """Only the user's own points may lie outside the interval of a swept input."""
        if (sweep := self.problem.sweep) is None:
            return u
        u, axis = u.copy(), sweep.axis(self.problem.space)
        rows = [point.tobytes() not in self._physical for point in u]
        u[rows, axis] = np.clip(u[rows, axis], -END, END)
        return u

    def _to_physical(self, u: Array) -> Array:
        x = self.problem.space.to_physical(u)
        if sweep := self.problem.sweep:  # rounding must not take a call out of the interval
            places = u[:, sweep.axis(self.problem.space)]
            ends = np.abs(places) == END
            x[ends, sweep.column] = sweep.values(places[ends])
        for axis in self.problem.held or ():
            column = self.problem.space.random[axis]
            pairs = zip(u[:, axis], x[:, column], strict=True)
            x[:, column] = [self.sizes.get((axis, round(z, _SAME_SIZE)), own) for z, own in pairs]
        for i in range(len(u) if self._physical else 0):
            x[i] = self._physical.get(u[i].tobytes(), x[i])
        return x

    def returned(self, u: Array, model: int = 0, replicates: int | Array = 0) -> Array:
        """What a model has returned at the points `u`; NaN with no value."""
        y = np.full((len(u), self.problem.models[model].getOutputDimension()), np.nan)
        numbers = np.broadcast_to(replicates, len(u)).tolist()
        ledger = self.plain
        for row, point, k in zip(y, self._to_physical(u), numbers, strict=True):
            if (call := ledger.find(Order(model, point, replicate=k))) and call.y is not None:
                row[:] = call.y
        return y

    def gaps(self, u: Array, replicates: int | Array = 0) -> Array:
        """For each limit and each point, at most 0 if a call has failed it; NaN with no value."""
        rows = []
        for limit in self.problem.limits:
            read = self.problem.components[limit.component]
            y = self.returned(u, read.model, replicates)
            gap = limit.sign * (read.margin_of(y) - limit.offset)
            tie = np.finfo(float).tiny if limit.strict else 0.0
            rows.append(np.where(gap == 0, tie, gap))
        return np.array(rows)

    def standard(self, calls: Sequence[Order]) -> Array:
        """The standard points of `calls`; NaN for one that the inputs cannot take."""
        space = self.problem.space
        if new := [call for call in calls if call.x.tobytes() not in self._standard]:
            for call, u in zip(new, space.to_standard(np.array([c.x for c in new])), strict=True):
                if np.isnan(u).any() and (asked := getattr(call, "asked", None)) is not None:
                    u = space.to_standard(asked[None])[0]  # rounding has left the support
                self._standard[call.x.tobytes()] = u
            self.hold(np.array([call.x for call in new]))
        return np.reshape([self._standard[c.x.tobytes()] for c in calls], (-1, self.dimension))

    def data(self, component: int = 0) -> Dataset:
        """The calls that have given a usable value of a component."""
        return self.observations(component).dataset(self.problem, component, self.uses_gradient)

    def observations(self, component: int = 0) -> Observations:
        seen = self._observations[self.problem.components[component].model]
        ledger = self.plain
        optional = () if self.failed_calls_fail else ledger.optional
        return seen.update(ledger, optional, self.settings.is_stochastic)

    def avoided(self, u: Array, component: int = 0) -> Array:
        """Which of the points `u` lie where calls of the component fail."""
        region = self.observations(component).crash_region
        return np.zeros(len(u), dtype=bool) if region is None else region.covers(u)

    def suspects(self) -> list[Array]:
        """The physical points whose output has been set aside as corrupt."""
        seen = map(self.observations, self.problem.one_component_per_model)
        return [call.x for own in seen for call in own.suspects]

    def suspect_inputs(self) -> Array:
        """The same, as the solver got them."""
        points = np.reshape(self.suspects(), (-1, self.problem.space.physical_dimension))
        return self._plain.known_sent(points) if self._plain else points

    def losses(self) -> str:
        """A sentence on the calls that gave no usable value, if any did."""
        failed = sum(call.failed for call in self.ledger.calls)
        outliers = sum(self.observations(c).outliers for c in self.problem.one_component_per_model)
        parts = [f"{failed} call(s) failed"] if failed else []
        if outliers:
            parts.append(f"{outliers} call(s) gave an outlier, far beyond all other outputs")
        return f" {' and '.join(parts)}." if parts else ""

    def is_new(self, u: Array, component: int = 0, anywhere: bool = False) -> Array:
        """Which of the points `u` have not been called at, nor lie where calls fail."""
        if not len(u):
            return np.zeros(0, dtype=bool)
        model = self.problem.components[component].model
        x = self._to_physical(u)
        orders, ledger = (Order(model, point) for point in x), self.plain
        new = np.array([not ledger.find(o) and o.key not in ledger.running for o in orders])
        return new if anywhere else new & ~self.avoided(u, component)

    def is_running(self, point: Array, component: int) -> bool:
        running = self.ledger.running
        return bool(running) and self.orders(Request(point[None], component))[0].key in running

    def running(self, component: int = 0) -> Array:
        """The standard points at which the component's model is running now."""
        model = self.problem.components[component].model
        return self.standard([o for o in self.plain.running.values() if o.model == model])

    def least_design(self) -> int:
        """The values that the design needs. Given rows that failed or repeat are not replaced."""
        is_given = any(not (call.paid or call.is_late) for call in self.ledger.calls)
        own, size = len(self.settings["InitialDesign"]), self.settings.design_size
        return _LEAST_DESIGN if is_given and own >= size else size

    def call_given_design(self) -> Generator[Request, None, None]:
        given = Request(self.given_design(), wait=True)
        if self.settings.is_stochastic:  # a point that is listed twice is called twice
            seen, replicates = Counter[bytes](), []
            for point in self.settings["InitialDesign"]:
                replicates.append(seen[point.tobytes()])
                seen[point.tobytes()] += 1
            given = replace(given, replicates=np.array(replicates, dtype=int))
        while any(self.ledger.find(order) is None for order in self.orders(given)):
            yield given

    def fill_design(self, draw: Callable[[int], Array]) -> Generator[Request, None, None]:
        """Call at the user's points, and complete the design out of ``draw(size)``.

        `draw` is called even if nothing is missing, so that a resumed run draws the same numbers.
        """
        yield from self.call_given_design()
        size = self.settings.design_size
        candidates, components = draw(size), range(len(self.problem.components))

        def fewest() -> int:
            return min(len(self.data(c)) for c in components)

        for _ in range(_MOST_DESIGNS):
            known = min((np.vstack([self.data(c).u, self.running(c)]) for c in components), key=len)
            if len(known) < self.least_design():
                if len(known):
                    candidates = candidates[farthest(candidates, known, size - len(known))]
                yield Request(candidates)
            while self.ledger.running and fewest() < max(_EARLY_START * size, 3):
                yield Request(wait=True, until_news=True)
            if fewest() >= _LEAST_DESIGN:
                return
            is_design = self.problem.held is not None
            candidates = draw(size) if is_design else self.rng.normal(size=(size, self.dimension))

    def costs(self) -> Array:
        """The cost of one call of each model, to choose between them."""
        costs = model_costs(self.problem, self.ledger.calls)
        return costs if self.problem.costs else np.maximum(costs, _SHORTEST_CALL)

    def order(self) -> list[int]:
        """The components in the user's order of calls; by default, the cheapest first."""
        costs = self.costs()[[read.model for read in self.problem.components]]
        return list(self.settings["Order"] or np.argsort(costs, kind="stable").tolist())

    def spent(self) -> float:
        calls = self.ledger.calls
        return float(model_costs(self.problem, calls) @ paid_calls(self.problem, calls))

    def meets_target(self, estimate: Estimate) -> bool:
        """The papers that use this test count the error of sampling alone."""
        variance = estimate.sampling_variance if self.settings.as_published else estimate.variance
        return 0 < variance <= (self.settings.target * estimate.probability) ** 2

    def report(self, estimate: Estimate, **columns: float) -> None:
        """Make `estimate` the current answer, and add a row to the history."""
        self.estimate = estimate
        self.history.append(self.row(estimate) | columns)

    def row(self, estimate: Estimate) -> dict[str, float]:
        lower, upper = estimate.interval()
        return {
            "calls": self.ledger.paid + self.other_calls,
            "probability": estimate.probability,
            "lower": lower,
            "upper": upper,
            "samplingVariance": estimate.sampling_variance,
            "surrogateVariance": estimate.surrogate_variance,
        }
