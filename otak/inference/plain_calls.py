"""A solver's calls, seen as those of the composed model around it."""

from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.evaluation.ledger import Call, Key, Ledger, Order
from otak.problem.problem import Problem

_NEWTON_STEPS = 20
_STEP = 1e-6  # of a finite difference, in standard deviations
_LONGEST_MOVE = 2.0  # standard deviations, of one step of Newton's method
_MATCH = 1e-4  # standard deviations: a point that sends the solver this near stands for a call
_UNDEFINED = "the formula after the solver has no value there"


class PlainCalls:
    """For the methods that take a composed model as a plain function of all its inputs.

    A call that this process has not asked for is placed at some point that would have sent it.
    """

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        assert problem.wiring is not None
        self._space, self._wiring, self._solver = problem.space, problem.wiring, ledger
        ends = self._space.to_physical(np.outer([-1.0, 1.0], np.ones(self._space.dimension)))
        self._spread = np.maximum(np.abs(ends[1] - ends[0]) / 2, _STEP * np.abs(ends[0])) + 1e-300
        self._sent: dict[bytes, Array] = {}
        self._points: dict[Key, list[Array]] = {}
        self._late: list[tuple[Array, Call]] = []  # new points of calls that have ended
        self._read = 0
        self._ledger = Ledger()

    def sent(self, orders: list[Order]) -> list[Order]:
        """The solver's orders that answer these of the model."""
        if new := [order.x for order in orders if order.x.tobytes() not in self._sent]:
            sent = self._wiring.sent(self._wiring.table(np.array(new)))
            if not np.isfinite(sent).all():
                row = int(np.argmin(np.isfinite(sent).all(axis=1)))
                raise ValueError(
                    "before has no finite value at "
                    f"{dict(zip(self._wiring.inputs, new[row].tolist(), strict=True))}. It must "
                    "have one wherever the inputs can be: bound it, as with np.maximum."
                )
            self._sent.update((x.tobytes(), z) for x, z in zip(new, sent, strict=True))
        own = [order.at(self._sent[order.x.tobytes()]) for order in orders]
        for order, solver_order in zip(orders, own, strict=True):
            points = self._points.setdefault(solver_order.key, [])
            if not any(np.array_equal(order.x, x) for x in points):
                points.append(order.x)
                if (call := self._solver.find(solver_order)) in self._solver.calls[: self._read]:
                    self._late.append((order.x, call))  # type: ignore[arg-type]
        return own

    def known_sent(self, x: Array) -> Array:
        """What the solver got for these points of the model's calls."""
        return np.array([self._sent[row.tobytes()] for row in x])

    def placed(self, sent: Array) -> Array:
        """Points of the model that give the solver the rows of `sent`; NaN where there is none."""
        space, wiring = self._space, self._wiring
        sources = np.array(wiring.sources)
        is_direct = sources < len(wiring.inputs)

        def physical(u: Array) -> Array:
            x = space.to_physical(u)
            x[:, sources[is_direct]] = sent[:, is_direct]
            return x

        def gaps(u: Array) -> Array:
            return np.nan_to_num((wiring.sent(wiring.table(physical(u))) - sent)[:, ~is_direct])

        seeds = [list(np.frombuffer(row.tobytes(), np.uint32)) for row in sent]
        u = np.array([np.random.default_rng(seed).normal(size=space.dimension) for seed in seeds])
        is_found = np.ones(len(u), dtype=bool)
        for _ in range(0 if is_direct.all() else _NEWTON_STEPS):
            left, steps = gaps(u), _STEP * np.eye(space.dimension)
            slopes = np.stack([(gaps(u + step) - left) / _STEP for step in steps], axis=2)
            sizes = np.linalg.norm(slopes, axis=2) + _STEP * np.abs(sent[:, ~is_direct]) + 1e-300
            is_found = np.all(np.abs(left) <= _MATCH * sizes, axis=1)
            if is_found.all():
                break
            moves = np.linalg.pinv(slopes / sizes[..., None]) @ (left / sizes)[..., None]
            u -= np.clip(moves[..., 0], -_LONGEST_MOVE, _LONGEST_MOVE) * ~is_found[:, None]
        x = physical(u)
        self._sent.update(
            (a.tobytes(), z) for a, z in zip(x[is_found], sent[is_found], strict=True)
        )
        return np.where(is_found[:, None], x, np.nan)

    def ledger(self) -> Ledger:
        """The model's calls so far, one for each point that a call of the solver answers."""
        solver, plain = self._solver, self._ledger
        new, self._read = solver.after(self._read), len(solver.calls)
        self._place([*new, *solver.running.values()])
        pairs, self._late = [*self._late, *((x, c) for c in new for x in self._points_of(c))], []
        for x, call in pairs:
            plain.add(self._answered(x, call))
            if not solver.optional.isdisjoint(call.keys):
                plain.optional.add(call.at(x).key)
        running = [order.at(x) for order in solver.running.values() for x in self._points_of(order)]
        plain.running = {order.key: order for order in running}
        return plain

    def _points_of(self, order: Order) -> list[Array]:
        keys = order.keys if isinstance(order, Call) else [order.key]
        return [x for key in keys for x in self._points.get(key, [])]

    def _place(self, orders: list[Order]) -> None:
        unknown = [o for o in orders if o.key not in self._points and not self._points_of(o)]
        if unknown:
            for order, x in zip(
                unknown, self.placed(np.array([o.x for o in unknown])), strict=True
            ):
                self._points[order.key] = [x] if np.isfinite(x).all() else []

    def _answered(self, x: Array, call: Call) -> Call:
        plain = replace(call, x=x, asked=None, partial=None, gradient=None, rank=None)
        if call.y is None:
            return plain
        y = self._wiring.answered(self._wiring.table(x[None]), call.y[None])[0]
        if not np.isfinite(y).all():
            return replace(plain, y=None, error=_UNDEFINED)
        if call.gradient is None:
            return replace(plain, y=y)
        # The chain rule: the formulas are moved along the solver's tangent.
        steps = _STEP * self._spread
        table = self._wiring.table(np.vstack([x, x + np.diag(steps)]))
        sent = self._wiring.sent(table)
        moved = self._wiring.answered(table, call.y + (sent - sent[0]) @ call.gradient)
        return replace(plain, y=y, gradient=(moved[1:] - moved[0]) / steps[:, None])
