"""The calls that are made side by side, before the surrogates are fitted again."""

from collections.abc import Callable, Generator, Iterable, Sequence

import numpy as np

from otak.core.paths import Point
from otak.inference.request import MaySteps, Request
from otak.inference.study import Study
from otak.questions.solvers import Solver


class Round:
    """Each of the `solvers` may get so many `workers`. They go to whatever is added first."""

    def __init__(self, study: Study, solvers: Sequence[Solver], workers: int) -> None:
        self._study, self._solvers, self.workers = study, solvers, workers
        self._points: list[list[Point]] = [[] for _ in solvers]
        self._optional: list[bool] = []

    def __bool__(self) -> bool:
        return any(self._points)

    def add(
        self,
        points: Iterable[Point],
        most: float = np.inf,
        solver: int = 0,
        optional: bool = False,
    ) -> int:
        """Take the first of these `points` that are new, and return how many."""
        own = self._points[solver]
        new = self._solvers[solver].new(points, int(min(most, self.workers - len(own))))
        own += new
        if solver == 0:
            self._optional += [optional] * len(new)
        return len(new)

    def pay(self, then: Callable[[], MaySteps]) -> Generator[Request, None, None]:
        """`then` is all that the method does next."""
        for solver, points in zip(self._solvers[1:], self._points[1:], strict=True):
            yield from solver.pay(points)
        if points := self._points[0]:
            request = self._solvers[0].request(points, np.array(self._optional))
            yield from self._study.hand_over(request, then)
