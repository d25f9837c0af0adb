"""The record of every call of the models."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from otak._types import Array

Key = tuple[int, bytes, int]


@dataclass(frozen=True, eq=False)
class Order:
    """A physical point at which one model is wanted."""

    model: int
    x: Array
    replicate: int = field(default=0, kw_only=True)
    """Tells apart the calls of a stochastic model at one point."""
    rank: int | None = field(default=None, kw_only=True)
    """Its turn among those given to an executor, unless the run is asynchronous."""

    @cached_property
    def key(self) -> Key:
        return self.model, (self.x + 0.0).tobytes(), self.replicate  # adding 0 turns -0.0 into 0.0

    def at(self, x: Array) -> "Order":
        """The same replicate of the same model, at the point `x`."""
        return Order(self.model, x, replicate=self.replicate)

    def ended(self, y: Array | None, *fields: Any, **named: Any) -> "Call":
        """The call that answers this order."""
        return Call(
            self.model, self.x, y, *fields, **named, replicate=self.replicate, rank=self.rank
        )


@dataclass(frozen=True, eq=False)
class Call(Order):
    """An order with its raw outputs, or with the reason why it has none."""

    y: Array | None
    error: str = ""
    duration: float | None = None
    paid: bool = True
    asked: Array | None = None
    """The point that was asked for, if the user's solver has rounded it to `x`."""
    lost: bool = False
    """It says nothing about its point: its whole block raised, or it is to be tried again."""
    attempt: int = 0
    """For a call that is lost because it is to be tried again, which try it was, from 1."""
    partial: Array | None = None
    """The outputs, if only some were finite. If `y` is set too, it has stand-ins for the rest."""
    gradient: Array | None = None
    """If it was asked for: a row for each input and a column for each output, NaN if it failed."""

    @property
    def failed(self) -> bool:
        return self.y is None and not self.lost

    @property
    def is_late(self) -> bool:
        """The value of a call that was given up on, and paid for then."""
        return not self.paid and self.duration is not None

    @property
    def keys(self) -> list[Key]:
        return [self.key] if self.asked is None else [self.key, self.at(self.asked).key]


@dataclass(frozen=True, eq=False)
class OptionalMark(Order):
    """The call at this point is optional: its failure raises nothing, and marks no region."""


@dataclass(frozen=True, eq=False)
class Start:
    """A method began here, with this seed, from the `calls` made so far."""

    seed: tuple[int, ...]
    calls: int
    coarse: int = field(default=0, kw_only=True)
    """The calls that a coarse model had made by then."""


@dataclass(frozen=True, eq=False)
class Turn(Start):
    """The method went on here, for so many `points`, while other calls were `running`."""

    points: int
    running: tuple[Order, ...]


@dataclass(frozen=True, eq=False)
class Plan(Start):
    """The importance sample of a verification, for the event that `tag` is a digest of."""

    tag: str
    u: Array
    weights: Array
    pooled: Array
    """Each point's weight in the pool that it was picked from."""
    expected: Array
    """1 where the surrogate fails, else 0."""
    learnt: Array
    """The surrogate's probability, its variance, and the variance that it foresees here."""


@dataclass(frozen=True, eq=False)
class Note:
    """How a `run` stood at some `time`, with all the calls that were `running` or about to start.

    `figures` are those of its estimate and its forecast. In the `state` of a trial, the run
    makes one suspected call alone; it is waiting between ask and tell.
    """

    run: str
    host: str
    process: int
    time: float
    state: str
    message: str
    figures: Mapping[str, float]
    running: tuple[Order, ...]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The `traits` of the model that the calls were known to be of at some `time`.

    `repeats` are the recorded calls that were made again to find that out. They are only counted.
    """

    traits: Mapping[str, str | None]
    time: float
    repeats: tuple[Call, ...] = ()


Entry = Order | Start | Note | Fingerprint


class Ledger:
    """Calls in the order of their ranks, or else in that in which they ended.

    A method's next points depend on this order, so a seed only repeats a run if timing has no say.

    Those of an earlier process wait in a `backlog` until the method asks for them, so that a script
    that is run again retraces its steps.
    """

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.backlog: dict[int, Call] = {}
        self.paid = 0
        self.asked: dict[Key, Order] = {}
        """Every order that ``ask()`` has handed out."""
        self.running: dict[Key, Order] = {}
        """The orders under way while the method goes on: it must choose given these."""
        self.optional: set[Key] = set()
        """Orders whose failure is no reason to raise."""
        self.lost: set[Key] = set()
        self.attempts: Counter[Key] = Counter()
        """The tries that have failed at a point, and were to be followed by another."""
        self.plans: list[Plan] = []
        self.last_plan: Plan | None = None
        """The latest, unless a method has started since."""
        self._next_rank = 0
        self._settled = 0  # so many calls have been read, and keep their places
        self._latest: dict[Key, Call] = {}
        self._recorded: dict[Key, Call] = {}
        self._places: dict[Key, list[int]] = {}
        self._deferred = 0
        self._marks: list[tuple[Start, int]] = []

    @property
    def tests_made(self) -> int:
        """The calls that were optional. `optional` also has later orders, and their aliases."""
        return sum(not self.optional.isdisjoint(call.keys) for call in self.calls)

    def find(self, order: Order) -> Call | None:
        """The answer to `order`, unless it is still in the backlog."""
        return self._latest.get(order.key)

    def recorded(self, order: Order) -> Call | None:
        return self._recorded.get(order.key)

    def everything(self) -> list[Call]:
        return [*self.calls, *self.backlog.values()]

    def unanswered(self) -> list[Order]:
        return [order for key, order in self.asked.items() if key not in self._recorded]

    def optional_marks(self, entries: Iterable[Entry]) -> list[OptionalMark]:
        """What another process must know of `entries`, since it may never ask for them itself."""
        orders = [entry for entry in entries if isinstance(entry, Order)]
        orders += [o.at(x) for o in orders if (x := getattr(o, "asked", None)) is not None]
        return [
            OptionalMark(order.model, order.x, replicate=order.replicate)
            for order in orders
            if order.key in self.optional
        ]

    def ranked(self, order: Order) -> Order:
        """`order`, after all those so far. A second try keeps the rank of the first."""
        if order.rank is None:
            order = replace(order, rank=self._next_rank)
            self._count_rank(order)
        return order

    def _count_rank(self, order: Order) -> None:
        if order.rank is not None:
            self._next_rank = max(self._next_rank, order.rank + 1)

    def after(self, count: int) -> list[Call]:
        """The calls that follow the first `count`. No later one will be put before them."""
        self._settled = len(self.calls)
        return self.calls[count:]

    def _index_for(self, call: Call) -> int:
        """Before the calls that have overtaken it."""
        index = len(self.calls)
        if call.rank is None or call.is_late:
            return index
        while index > self._settled and (self.calls[index - 1].rank or 0) > call.rank:
            index -= 1
        return index

    def add(self, call: Call) -> None:
        self.calls.insert(self._index_for(call), call)
        self._count_rank(call)
        self.paid += call.paid
        self.running.pop(call.key, None)
        if call.lost:
            self.lost.add(call.key)
            self.attempts[call.key] = max(self.attempts[call.key], call.attempt)
            return
        for key in call.keys:
            self._latest[key] = call
            if not self.backlog or key not in self._places:
                self._recorded[key] = call

    def defer(self, call: Call) -> None:
        self.backlog[self._deferred] = call
        self._count_rank(call)
        for key in call.keys:
            self._places.setdefault(key, []).append(self._deferred)
            if not call.lost:
                self._recorded[key] = call
        self._deferred += 1

    def revise_backlog(self, revised: Callable[[Call], Call]) -> None:
        """Put another reading of each call of the backlog in its place."""
        for place, old in self.backlog.items():
            self.backlog[place] = new = revised(old)
            self._recorded.update({key: new for key in old.keys if self._recorded.get(key) is old})

    def defer_mark(self, mark: Start) -> None:
        if isinstance(mark, Plan):
            self.plans.append(mark)
            self.last_plan = mark
        elif not isinstance(mark, Turn):
            self._marks, self.last_plan = [(mark, self._deferred)], None
        elif self._marks:
            self._marks.append((mark, self._deferred))

    def rewind(self) -> list[tuple[Start, int]]:
        """The last start and the turns after it, once, each with its place in the backlog."""
        marks, self._marks = self._marks, []
        return marks

    def take_before(self, end: int) -> None:
        """Bring the calls before a place out of the backlog, but for those still running."""
        for place, call in list(self.backlog.items()):
            if place < end and call.key not in self.running:
                self.add(self.backlog.pop(place))

    def take_first(self, count: int) -> None:
        for place in list(self.backlog)[:count]:
            self.add(self.backlog.pop(place))

    def take(self, orders: Iterable[Order] | None = None) -> bool:
        """Bring the answers to `orders` out of the backlog, or all of it; say if any came."""
        places = set(self.backlog) if orders is None else set()
        for order in orders or ():
            places.update(p for p in self._places.get(order.key, ()) if p in self.backlog)
        for place in sorted(places):
            self.add(self.backlog.pop(place))
        return bool(places)
