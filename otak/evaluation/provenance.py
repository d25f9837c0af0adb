"""Which model the calls of a journal are known to be of."""

import time
from collections.abc import Iterable, Sequence

import openturns as ot

from otak.evaluation.fingerprint import changed, traits_of
from otak.evaluation.ledger import Call, Entry, Fingerprint


class Provenance:
    """Keeps a journal's last fingerprint, and holds the models at hand against it."""

    def __init__(self, models: Sequence[ot.Function]) -> None:
        self._models = models
        self.last: Fingerprint | None = None
        self.found: list[Call] = []
        """The calls that were read from the journal."""
        self._repeats: dict[float, tuple[Call, ...]] = {}

    @property
    def repeats(self) -> list[Call]:
        """The calls that were paid for only to compare the model with the journal."""
        return [call for own in self._repeats.values() for call in own]

    def read(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if isinstance(entry, Fingerprint):
                self.last, self._repeats[entry.time] = entry, entry.repeats
            elif isinstance(entry, Call):
                self.found.append(entry)

    def traits(self) -> dict[str, str]:
        return traits_of(self._models)

    def signed(self, before: dict[str, str], repeats: Sequence[Call] = ()) -> Fingerprint:
        """The fingerprint of models that had the traits `before` they made the `repeats`."""
        moved = dict.fromkeys(changed(before, self.traits())) if repeats else {}
        fingerprint = Fingerprint(before | moved, time.time(), tuple(repeats))
        self.read([fingerprint])
        return fingerprint

    def without_state(self) -> list[Fingerprint]:
        """A new fingerprint, if calls have changed some traits: those are counters or caches."""
        if self.last is None or not (moved := changed(self.last.traits, self.traits())):
            return []
        self.last = Fingerprint({**self.last.traits, **dict.fromkeys(moved)}, time.time())
        return [self.last]
