"""The record of every call of the models."""

from dataclasses import dataclass

from otak._types import Array


@dataclass(frozen=True, eq=False)
class Order:
    """A physical point at which one model is wanted."""

    model: int
    x: Array

    @property
    def key(self) -> tuple[int, bytes]:
        return self.model, (self.x + 0.0).tobytes()  # adding 0 turns -0.0 into 0.0


@dataclass(frozen=True, eq=False)
class Call(Order):
    """An order with its raw outputs, or with the reason why it has none."""

    y: Array | None
    error: str = ""
    duration: float | None = None
    paid: bool = True


class Ledger:
    """Calls in the order in which they ended."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.paid = 0
        self._latest: dict[tuple[int, bytes], Call] = {}

    def find(self, order: Order) -> Call | None:
        return self._latest.get(order.key)

    def add(self, call: Call) -> None:
        self.calls.append(call)
        self.paid += call.paid
        self._latest[call.key] = call
