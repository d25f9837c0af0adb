"""What a method sees of its problem, and how it asks for calls."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call, Ledger, Order
from otak.learning.functions import robust_scale
from otak.problem.problem import Problem
from otak.results.estimate import Estimate, Stop
from otak.sampling.designs import farthest
from otak.surrogates.kriging import Kriging, KrigingFit


@dataclass(frozen=True)
class Request:
    """Standard points to evaluate: for one component, for one each, or by default for all.

    Some may come back without a value: the budget ran out, or the call failed. An empty request
    lets the loop look at its limits during a long computation.
    """

    u: Array = field(default_factory=lambda: np.empty((0, 0)))
    components: int | Array | None = None


Steps = Generator[Request, None, Stop]


class Study:
    """The calls made so far, in the standard space and as margins, and the estimates from them."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self.problem, self.ledger = problem, ledger
        self.dimension = problem.space.dimension
        self.snap = problem.space.snap if problem.space.has_atoms else None
        self.seed: list[int] = []
        """Drawn from OpenTURNS at the first run, and kept."""
        self.rng = np.random.default_rng(0)  # replaced whenever the method starts
        self.asking = False
        """Whether the user runs the model, through ``ask()`` and ``tell()``."""
        self.estimate = Estimate.unknown()
        self.history: list[dict[str, float]] = []
        self._standard: dict[bytes, Array] = {}

    def orders(self, request: Request) -> list[Order]:
        """The physical calls that `request` stands for, each once."""
        if not len(request.u):
            return []
        space, components = self.problem.space, self.problem.components
        x = space.to_physical(request.u)
        for point, u in zip(x, space.snap(request.u), strict=True):
            self._standard.setdefault(point.tobytes(), u)
        if request.components is None:
            orders = [Order(model, p) for p in x for model in range(len(self.problem.models))]
        else:
            wanted = np.broadcast_to(request.components, len(x))
            orders = [Order(components[c].model, p) for c, p in zip(wanted, x, strict=True)]
        return list({order.key: order for order in orders}.values())

    def standard(self, calls: list[Call]) -> Array:
        """The standard points of `calls`; NaN for one that the inputs cannot take."""
        new = [call.x for call in calls if call.x.tobytes() not in self._standard]
        if new:
            for x, u in zip(new, self.problem.space.to_standard(np.array(new)), strict=True):
                self._standard[x.tobytes()] = u
        return np.reshape([self._standard[c.x.tobytes()] for c in calls], (-1, self.dimension))

    def data(self, component: int = 0) -> tuple[Array, Array]:
        """The standard points at which a component is known, and its margins there."""
        read = self.problem.components[component]
        calls = [c for c in self.ledger.calls if c.model == read.model and c.y is not None]
        u = self.standard(calls)
        g = read.margin(np.array([c.y[read.output] for c in calls if c.y is not None]))
        inside = ~np.isnan(u).any(axis=1)
        return u[inside], self._untied(g[inside], component)

    def _untied(self, g: Array, component: int) -> Array:
        """Margins moved so that none lies on a limit, which a surrogate could not hold exactly.

        Outputs on a lattice all move by half its step, and stay as smooth as they were.
        """
        shifts = {}
        for limit in self.problem.limits:
            if limit.component == component and (ties := np.sum(g == limit.offset)):
                step = np.min(np.diff(np.unique(g)), initial=robust_scale(g))
                size = step / 2 if ties > 1 else min(step / 2, 1e-3 * robust_scale(g))
                shifts[limit.offset] = limit.sign * (size if limit.strict else -size)
        if not shifts:
            return g
        return g + np.interp(g, sorted(shifts), [shifts[offset] for offset in sorted(shifts)])

    def is_new(self, u: Array, component: int = 0) -> Array:
        """Which of the points `u` the component has not been called at."""
        model = self.problem.components[component].model
        x = self.problem.space.to_physical(u)
        return np.array([self.ledger.find(Order(model, point)) is None for point in x], dtype=bool)

    def fitter(self, kriging: Kriging) -> KrigingFit:
        """A function from ``data()`` to a Gaussian process, for one component."""
        return KrigingFit(kriging, self.dimension, self.snap)

    def fill_design(
        self, size: int, draw: Callable[[int], Array], component: int | None = None
    ) -> Generator[Request, None, None]:
        """Bring the design up to `size` points, out of ``draw(size)``, and to two at least.

        `draw` is called even if nothing is missing, so that a resumed run draws the same numbers.
        """
        candidates = draw(size)
        for _ in range(20):
            components = range(len(self.problem.components)) if component is None else [component]
            known = min((self.data(c)[0] for c in components), key=len)
            if len(known) >= size:
                return
            if len(known):
                candidates = candidates[farthest(candidates, known, size - len(known))]
            yield Request(candidates, component)
            if min(len(self.data(c)[1]) for c in components) >= 2:
                return
            candidates = self.rng.standard_normal((size, self.dimension))

    def report(self, estimate: Estimate, **columns: float) -> None:
        """Make `estimate` the current answer, and add a row to the history."""
        self.estimate = estimate
        lower, upper = estimate.interval()
        self.history.append(
            {
                "calls": self.ledger.paid,
                "probability": estimate.probability,
                "lower": lower,
                "upper": upper,
                "samplingVariance": estimate.sampling_variance,
                "surrogateVariance": estimate.surrogate_variance,
                **columns,
            }
        )
