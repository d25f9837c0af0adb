"""Finding, in a journal, the calls that were under way when a process died."""

from collections import defaultdict
from collections.abc import Iterable

from otak.evaluation.ledger import Call, Entry, Key, Note, Order


def unfinished(entries: Iterable[Entry]) -> list[tuple[Note, list[Order]]]:
    """The last note of each run, with the calls that it lists as running and that never ended."""
    runs: dict[str, tuple[Note, dict[Key, Order]]] = {}
    running: dict[Key, Order] = {}
    for entry in entries:
        if isinstance(entry, Note):
            running = {order.key: order for order in entry.running}
            runs.pop(entry.run, None)
            runs[entry.run] = entry, running
        elif isinstance(entry, Call):
            running.pop(entry.key, None)
    return [(note, list(orders.values())) for note, orders in runs.values()]


class Deaths:
    """The runs that died during each call. A run that ends in any other way notes that it has."""

    def __init__(self) -> None:
        self._runs: defaultdict[Key, set[str]] = defaultdict(set)
        self._news: dict[Key, Order] = {}
        self.on_trial: set[Key] = set()
        """The call that the last run made alone because it was suspected, and died in."""

    def read(self, entries: Iterable[Entry]) -> None:
        """`entries` must be of runs that are over, which holding the journal's lock ensures."""
        for note, orders in unfinished(entries):
            self.on_trial = {order.key for order in orders if note.state == "trial"}
            for order in orders:
                self._runs[order.key].add(note.run)
                self._news[order.key] = order

    def take_news(self) -> list[Order]:
        """The calls that have been found since this was last asked."""
        news, self._news = self._news, {}
        return list(news.values())

    def count(self, order: Order) -> int:
        return len(self._runs.get(order.key, ()))
