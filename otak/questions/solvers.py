"""The solvers that a question reads: their calls so far, and paying for more."""

from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import islice

import numpy as np

from otak._types import Array
from otak.core.calls import Calls
from otak.core.checks import fixed_inputs
from otak.core.design import SPARE_CALLS, first_points
from otak.core.evidence import Evidence
from otak.core.fits import Fits, spread
from otak.core.limit_state import LimitState
from otak.core.paths import Point
from otak.evaluation.ledger import Order
from otak.inference.request import Request
from otak.inference.study import Study

_FAR_MOVE = 0.2  # of a fixed input: a smaller change is like that of a random one
_FEWEST_CALLS = 3  # with fewer, no call can be left out to test the others


class Solver:
    """That of the failure event has the `number` 0. `cases` are the limit states that read it."""

    def __init__(self, study: Study, number: int, cases: Sequence[LimitState]) -> None:
        self._study, self.cases = study, cases
        self._other = study.other_solvers[number] if number else None
        self.ledger = self._other.ledger if self._other else study.ledger
        self._left_out: set[bytes] = set()
        self._left_out = self._of_another_structure(self.calls())
        self.has_moved = bool(self._left_out)
        """Whether some earlier calls are of another structure."""
        calls = self.calls()
        self.fits = Fits(number, cases, calls.inputs, study.rng)
        self.scores = self.fits.scores
        dropped = np.delete(calls.inputs, spread(self.scores(calls.inputs)), axis=0)
        self._left_out |= {x.tobytes() for x in dropped}

    @classmethod
    def all(cls, study: Study, failure: LimitState, evidence: Evidence) -> list["Solver"]:
        cases = [[failure, *evidence.of_solver(0)], *map(evidence.of_solver, study.other_solvers)]
        return [cls(study, number, own) for number, own in enumerate(cases)]

    def calls(self) -> Calls:
        suspects = () if self._other else self._study.suspect_inputs()
        left_out, ledger = self._left_out | {x.tobytes() for x in suspects}, self.ledger
        ended = (c for c in ledger.calls if c.y is not None or ledger.find(c) is c)
        kept = (call for call in ended if call.x.tobytes() not in left_out)
        return Calls.of(self.cases[0].problem, kept, ledger.running.values())

    def _of_another_structure(self, calls: Calls) -> set[bytes]:
        """The calls with a fixed input far from its present value, if too few have varied it.

        They cannot tell how it acts on the other inputs, and would make new calls look anomalous.
        """
        fixed = np.array([fixed_inputs(case) for case in self.cases])
        is_far = np.zeros(len(calls), dtype=bool)
        for column in np.flatnonzero(np.isfinite(fixed).all(axis=0)):
            values, own = calls.inputs[:, column], fixed[:, column, None]
            if 2 * len(np.unique(values)) <= len(values):
                is_far |= np.all(np.abs(values - own) > _FAR_MOVE * np.abs(own), axis=0)
        return {x.tobytes() for x in calls.inputs[is_far]}

    def begin(self, point_at: Callable[["Solver", Array], Point]) -> Generator[Request, None, bool]:
        """Complete the initial design, and say whether enough of its calls have a value."""
        study, scores, calls = self._study, self.scores, self.calls()
        size = scores.rank + SPARE_CALLS
        size = size if self._other else study.settings.given.get("InitialDesignSize", size)
        known = scores(np.vstack([calls.inputs, calls.running]))
        # Its last round is filled up, unless the user has set its size.
        is_free = "InitialDesignSize" not in study.settings.given and len(known) < size
        filled = size + ((len(known) - size) % study.batch_size if is_free else 0)
        if study.calls_left() and len(u := first_points(scores, known, filled, study.rng)):
            yield from self.pay([point_at(self, point) for point in u])
        while self.ledger.running and len(self.calls()) < size:
            yield Request(wait=True, until_news=True)
        return len(self.calls()) >= max(min(size, scores.rank + 1), _FEWEST_CALLS)

    def new(self, points: Iterable[Point], count: int) -> list[Point]:
        """The first so many that have not been called, nor lie where calls fail."""
        seen: set[bytes] = set()

        def is_new(point: Point) -> bool:
            order = Order(0, point[0].sent_at(point[1][None])[0])
            is_known = self.ledger.find(order) or order.key in self.ledger.running
            if is_known or order.x.tobytes() in seen or not np.isfinite(order.x).all():
                return False
            seen.add(order.x.tobytes())
            u = point[0].lifted(point[1][None])
            return self._is_of_evidence(point) or not self._study.avoided(u)[0]

        return list(islice(filter(is_new, points), max(count, 0)))

    def call_at(self, point: Point) -> Calls:
        """The one call that was made there, if any."""
        x, problem = self._sent([point])[0], point[0].problem
        found = (self.ledger.find(Order(model, x)) for model in range(len(problem.models)))
        return Calls.of(problem, filter(None, found))

    def _is_of_evidence(self, point: Point) -> bool:
        return any(point[0] is case for case in self.cases[0 if self._other else 1 :])

    def request(self, points: Sequence[Point], optional: bool | Array = False) -> Request:
        """For the event's solver. The loop knows the law of the failure event, and no other."""
        if any(map(self._is_of_evidence, points)):
            return Request(self._sent(points), optional=optional, is_sent=True)
        u = np.reshape([case.lifted(u[None]) for case, u in points], (-1, self._study.dimension))
        return Request(u, optional=optional)

    def pay(self, points: Sequence[Point]) -> Generator[Request, None, None]:
        if points and self._other:
            models = range(len(self._other.problem.models))
            orders = [Order(model, x) for x in self._sent(points) for model in models]
            self._other.pay(orders[: max(self._study.calls_left(), 1)])
        yield Request() if self._other else self.request(points)

    def _sent(self, points: Sequence[Point]) -> Array:
        return np.vstack([case.sent_at(u[None]) for case, u in points])
