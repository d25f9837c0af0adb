"""A coarse model beside the user's own: its calls, what it is worth, and when to call it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call, Ledger, Order
from otak.inference.request import Request, Steps
from otak.inference.settings import Settings
from otak.inference.study import Study
from otak.problem.problem import Problem

TRIAL_CALLS = 5
"""Of the model: the first calls tell whether the coarse one follows it at all."""

_LEAST_CORRELATION = 0.85  # over those calls: five unrelated values reach it once in fifteen
_FIRST_TARGET = 0.15  # the run on the coarse model alone needs no finer target
_BLOCK = 4  # it asks for at least so many calls at once
_MOST_FIRST_COST = 5.0  # that run may cost so many calls of the model
_MOST_FIRST_CALLS = 250  # it makes no more calls than this, however cheap they are
_MOST_SHARE = 0.5  # later coarse calls may cost this share of the model's own
_MOST_CALLS = 600  # more would make a fit too slow
_ALIKE = 0.5  # of a margin: a coarse one that is off by less shows the same mode
_NEGLIGIBLE = 0.15  # of the variance: the coarse model's part is then no longer worth a step
_GROWTH = 0.25  # of its calls, at most, in one step: each step takes a fit
_LEAST_ANSWERED = 0.5  # of the first calls
_SHARED_SETTINGS = ("Probability", "TargetProbability", "MinimumProbability", "Surrogate")


class Coarse:
    """The `study` of the coarse model has the calls that this run started from, or asked for.

    `pay` answers orders, from a journal if it can, so that a resumed run retraces its steps. They
    are cheap, and are made at once.
    """

    def __init__(
        self,
        fine: Study,
        problem: Problem,
        cost: float,
        pay: Callable[[Sequence[Order]], list[Call]],
    ) -> None:
        self._fine, self.cost, self._pay = fine, cost, pay
        settings = Settings(dict)
        settings.given = {name: fine.settings[name] for name in _SHARED_SETTINGS} | {
            "MaximumCoefficientOfVariation": max(fine.settings.target, _FIRST_TARGET),
            "BlockSize": max(fine.batch_size, _BLOCK),
            "InitialDesignSize": fine.dimension + 3,
            "FailedCallPolicy": "skip",
        }
        self.study = study = Study(problem, Ledger(), settings)
        study.seed, study.rng = [*fine.seed, 6], np.random.default_rng([*fine.seed, 6])
        study.calls_left = lambda: max(_MOST_CALLS - len(study.ledger.calls), 0)
        study.sizes, self.is_useful = fine.sizes, True

    def start_from(self, calls: Sequence[Call]) -> None:
        """Earlier failures are left out, as some were of extreme calls, which mark no region."""
        self._take([call for call in calls if call.y is not None][-_MOST_CALLS:])

    def call(self, request: Request) -> int:
        """Returns how many of its points were new."""
        return self._take(self.study.orders(request))

    def _take(self, orders: Sequence[Order]) -> int:
        ledger = self.study.ledger
        new = {order.key: order for order in orders if ledger.find(order) is None}
        for call in self._pay(list(new.values())):
            ledger.add(call)
        return len(new)

    def follow(self) -> None:
        """Call where the model has been called, so that the link is learnt on exact values."""
        fine, calls = self._fine.plain, self._fine.plain.calls[-_MOST_FIRST_CALLS:]
        orders = [Order(0, call.x) for call in calls if call.y is not None]
        self.study.ledger.optional.update(o.key for o in orders if o.key in fine.optional)
        self._take(orders)

    def judge(self) -> None:
        """After the first calls: drop it if no output of it follows the model's."""
        self.follow()
        links = []
        for component in range(len(self.study.problem.components)):
            fine, own = self._fine.data(component), self.study.data(component)
            known = {x.tobytes(): g for x, g in zip(own.x, own.g, strict=True)}
            pairs = np.reshape(
                [
                    (g, known[x.tobytes()])
                    for x, g in zip(fine.x, fine.g, strict=True)
                    if x.tobytes() in known
                ],
                (-1, 2),
            )
            if len(pairs) < max(_LEAST_ANSWERED * min(len(fine), _MOST_FIRST_CALLS), 3):
                return self.drop("most of its first calls failed")
            links.append(abs(np.corrcoef(pairs.T)[0, 1]) if np.ptp(pairs, axis=0).all() else 0.0)
        if max(links) < _LEAST_CORRELATION:
            self.drop(f"its outputs do not follow the model's (a correlation of {max(links):.2f})")
        return None

    def drop(self, reason: str) -> None:
        self.is_useful = False
        self._fine.notes["coarse"] = f"The coarse model is of no use, and was dropped: {reason}."

    def explore(self, method: Callable[[Study], Steps]) -> Iterator[Request]:
        """Answer the question roughly on the coarse model, with its search for hidden modes."""
        most = min(_MOST_FIRST_COST / self.cost, _MOST_FIRST_CALLS) + len(self.study.ledger.calls)
        idle = 0
        for request in method(self.study):
            idle = 0 if self.call(request) else idle + bool(len(request.u))
            if len(self.study.ledger.calls) >= most or idle > TRIAL_CALLS:
                break
            yield Request()

    def rises(self, component: int, u: Array, margin: float) -> Array | None:
        """Its margin at each other point of `u`, less that at the first.

        None unless it is like the model's `margin` there. These calls are too close to learn from.
        """
        read = self.study.problem.components[component]

        def margins(points: Array) -> Array:
            calls = self._pay(self.study.orders(Request(points)))
            values = [np.nan if call.y is None else read.margin_of(call.y) for call in calls]
            return np.array(values if len(values) == len(points) else [np.nan] * len(points))

        if not (self.is_useful and abs(margins(u[:1])[0] - margin) < _ALIKE * abs(margin)):
            return None
        values = margins(u)
        return values[1:] - values[0] if np.isfinite(values).all() else None

    def is_affordable(self) -> bool:
        fine, own = len(self._fine.ledger.calls), len(self.study.ledger.calls)
        return own < _MOST_CALLS and own * self.cost < _MOST_FIRST_COST + _MOST_SHARE * fine

    def worthwhile(self, u: Array, weights: Array, covariances: tuple[Array, Array]) -> Array:
        """Those of the uncertain points `u` to call at, if that removes more variance for its cost.

        `covariances` are the coarse model's part and the link's, and `weights` turn an error at
        each point into one on the probability.
        """
        coarse, link = (matrix.copy() for matrix in covariances)
        least = _gains(link, weights).max(initial=0.0) * self.cost
        total, rows = weights @ (coarse + link) @ weights, list[int]()
        for _ in range(max(_BLOCK, int(_GROWTH * len(self.study.ledger.calls)))):
            gains = _gains(coarse, weights)
            row = int(np.argmax(gains))
            if gains[row] <= least or weights @ coarse @ weights < _NEGLIGIBLE * total:
                break
            coarse -= np.outer(coarse[row], coarse[row]) / coarse[row, row]
            rows.append(row)
        return u[rows]


def _gains(covariance: Array, weights: Array) -> Array:
    """The variance of the weighted sum of the errors that a call at each point would explain."""
    variances = covariance.diagonal()
    is_open = variances > 1e-6 * variances.max(initial=0.0)
    return np.where(is_open, (covariance @ weights) ** 2 / np.where(is_open, variances, 1.0), 0.0)
