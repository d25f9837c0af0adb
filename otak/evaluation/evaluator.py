"""Keeping what calls return."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import openturns as ot

from otak.evaluation.calling import is_misshapen
from otak.evaluation.deaths import Deaths
from otak.evaluation.header import is_symbolic
from otak.evaluation.journal import Journal
from otak.evaluation.journal_format import mark_fields, read_mark
from otak.evaluation.journal_rows import JournalError, Row
from otak.evaluation.ledger import (
    Call,
    Entry,
    Fingerprint,
    Ledger,
    Note,
    OptionalMark,
    Order,
    Plan,
    Start,
)
from otak.evaluation.provenance import Provenance
from otak.evaluation.replicates import ADVICE
from otak.evaluation.screening import completed, has_passed_its_limit, without_codes
from otak.problem.problem import Problem

POLICIES = ("raise", "skip", "failure")
# A run stops after so many failed calls of a model that has never given a value.
_HOPELESS_START = 10
_HOPELESS_STREAK = 20  # it stops after so many in a row of any model
_OVERTAKEN = "the late value of an earlier try came first"


class FailedCallError(RuntimeError):
    """The model raised an exception, or returned something other than finite numbers."""


class Evaluator:
    """Keeps every call in its ledger and its journal, and applies the policy to those that fail."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ledger = Ledger()
        self.policy = "raise"
        self.codes: tuple[float, ...] = ()
        """What the solver returns in place of a value."""
        self.uses_gradient = False
        self.retries = 0
        """How often a call that fails is tried again; 0 while the user makes the calls."""
        self.to_retry: list[Order] = []
        self.deaths = Deaths()
        self.journal: Journal | None = None
        self.provenance = Provenance(problem.solvers)
        self.inherited = 0
        """The paid calls that came from the journal."""
        self.streaks: Counter[int] = Counter()
        """For each model, its latest calls in a row that failed."""
        self._saved: list[Call] = []

    def state(self) -> dict[str, Any]:
        """What `restore` needs."""
        ledger = self.ledger
        calls = [*ledger.everything(), *filter(self._is_news, self._saved)]
        asked = list(ledger.asked.values())
        return {
            "calls": calls,
            "asked": asked,
            "optional": [e.at(e.x) for e in ledger.optional_marks([*calls, *asked])],
            "plans": list(map(mark_fields, ledger.plans)),
            "verifying": ledger.last_plan is not None,
            "inherited": self.inherited,
            "journal": self.journal and self.journal.path,
        }

    def restore(self, state: dict[str, Any], version: str | None) -> None:
        """The journal is not opened before it is needed: this may be another machine."""
        for call in state["calls"]:
            self.ledger.add(call)
        self.ledger.asked = {order.key: order for order in state["asked"]}
        self.ledger.optional.update(order.key for order in state.get("optional", ()))
        for fields in state.get("plans", ()):
            self.ledger.defer_mark(read_mark(msgspec.convert(fields, Row), {}))
        if not state.get("verifying"):
            self.ledger.last_plan = None
        self.inherited = state["inherited"]
        if state["journal"]:
            own = self._with_marks(state["calls"])
            self.journal = Journal(state["journal"], self.problem, version, own)

    def open_journal(self, path: Any, version: str | None) -> None:
        """Take in what the journal holds, and give it the calls that it lacks."""
        own = self._with_marks([*self.ledger.unanswered(), *self.ledger.everything()])
        journal = Journal(path, self.problem, version, own)
        try:
            with journal.held():
                last, known = self.provenance.last, len(self.provenance.found)
                self._take_in(journal)
                self.journal = journal
                if len(self.provenance.found) > known and self.provenance.last is last:
                    self.provenance.last = None  # it was that of another journal
                is_new = len(self.provenance.found) == known
                journal.append([last] if last and is_new else [])
                if own:
                    self._sign_if_new()
        except JournalError:
            if version is not None or not journal.is_other_version:
                raise
            self.journal = journal  # it is refused at its first use, unless a version comes

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Be the journal's only writer, and up to date with it."""
        with contextlib.ExitStack() as stack:
            if self.journal is not None:
                stack.enter_context(self.journal.held())
                self._take_in(self.journal)
                self.journal.append()
                self._sign_if_new()
                stack.callback(self.journal.append)  # in case the file has been replaced since
            while self._saved:
                self.keep(self._saved[:1])
                del self._saved[0]
            yield

    def needs_fingerprint(self) -> bool:
        """Whether there is a journal, whose header cannot tell alone that a model has changed."""
        if self.journal is None:
            return False
        return not (self.journal.has_formulas and all(map(is_symbolic, self.problem.solvers)))

    def _sign_if_new(self) -> None:
        provenance = self.provenance
        if provenance.last is None and not provenance.found and self.needs_fingerprint():
            self.sign(provenance.traits())

    def note_state(self) -> None:
        """After calls of a model that was confirmed: what they have changed in it is no trait."""
        if self.needs_fingerprint():
            self.note(self.provenance.without_state())

    def sign(self, traits: dict[str, str], repeats: Sequence[Call] = ()) -> None:
        """Write that the calls are of models with these `traits`, as the `repeats` have shown."""
        self.ledger.paid += len(repeats)
        self.inherited += len(repeats)
        self.note([self.provenance.signed(traits, repeats)])

    def _is_news(self, call: Call) -> bool:
        known = self.ledger.recorded(call)
        if call.error == _OVERTAKEN:
            return all(other.error != _OVERTAKEN for other in self._calls_at(call))
        return known is None or (known.y is None and call.y is not None)

    def _calls_at(self, order: Order) -> list[Call]:
        return [call for call in self.ledger.everything() if call.key == order.key]

    def use_codes(self, codes: tuple[float, ...]) -> None:
        """The calls of a journal that the method has not seen yet are read again with `codes`."""
        for call in self.ledger.calls:
            failed = without_codes(call, codes)
            if call.y is not None and failed.y is None:
                raise RuntimeError(
                    f"This algorithm has already taken the call at {self.named(call)} for a value, "
                    f"though {failed.error}. Build a new one, and call setFailedCallValues first: "
                    "its journal then gives it the other calls."
                )
        self.codes = codes
        earlier = list(self.ledger.calls)

        def revised(call: Call) -> Call:
            earlier.append(self._screened(call, earlier))
            return earlier[-1]

        self.ledger.revise_backlog(revised)

    def _screened(self, call: Call, earlier: Sequence[Call] | None = None) -> Call:
        call = without_codes(call, self.codes)
        if has_passed_its_limit(self.problem, call):
            return completed(call, self.ledger.everything() if earlier is None else earlier)
        return call

    def _counted_if_overtaken(self, call: Call) -> Call:
        """A second try is paid for, even if the late value of the first has answered meanwhile."""
        known = self.ledger.recorded(call)
        if not (self.retries and call.paid and known is not None and known.is_late):
            return call
        return call.ended(None, _OVERTAKEN, call.duration, lost=True)

    def refuse_replicates(self) -> None:
        """For a run whose model is not said to be stochastic."""
        for order in [*self.ledger.everything(), *self.ledger.asked.values()]:
            if order.replicate:
                raise (JournalError if self.journal else ValueError)(
                    f"The calls already made hold a replicate at {self.named(order)}. {ADVICE}"
                )

    def named(self, order: Order) -> dict[str, float]:
        """A point, for a message."""
        return dict(zip(self.problem.solver_inputs, order.x.tolist(), strict=True))

    def _take_in(self, journal: Journal) -> None:
        news = journal.news()
        self.deaths.read(news)
        repeats = len(self.provenance.repeats)
        self.provenance.read(news)
        repeats = len(self.provenance.repeats) - repeats
        self.ledger.paid += repeats
        self.inherited += repeats
        for entry in news:
            if isinstance(entry, Note | Fingerprint):
                continue
            if isinstance(entry, Plan) and entry.tag in [plan.tag for plan in self.ledger.plans]:
                continue
            if isinstance(entry, Start):
                self.ledger.defer_mark(entry)
            elif isinstance(entry, OptionalMark):
                self.ledger.optional.add(entry.key)
            elif not isinstance(entry, Call):
                self.ledger.asked[entry.key] = entry
            else:
                self._inherit(self._screened(entry))

    def _inherit(self, call: Call) -> None:
        if self._is_news(call):
            (self.ledger.defer if call.paid or call.is_late else self.ledger.add)(call)
            self.inherited += call.paid

    def _with_marks(self, entries: Sequence[Entry]) -> list[Entry]:
        """The marks come first, so that a kill cannot leave a failed call without its mark."""
        return [*self.ledger.optional_marks(entries), *entries]

    def note(self, entries: Sequence[Entry]) -> None:
        if self.journal is not None:
            self.journal.append(self._with_marks(entries))

    def hand_out(self, orders: Sequence[Order]) -> None:
        """Remember what ``ask()`` returns, for a ``tell()`` in another process."""
        self.ledger.asked.update({order.key: order for order in orders})
        self.note(orders)

    def save(self, call: Call) -> None:
        """From an executor's thread, which must leave the ledger alone."""
        if without_codes(call, self.codes).y is None:
            return  # like any failure, it waits for `keep` to decide on another try
        self._saved.append(call)
        with contextlib.suppress(OSError, ValueError):  # it is written at the next chance
            self.note([call])

    def keep(self, calls: Sequence[Call], may_retry: bool = True) -> list[Call]:
        """Add the `calls` that are news to the ledger and the journal, and return those."""
        ledger, kept = self.ledger, []
        for call in map(self._counted_if_overtaken, map(self._screened, calls)):
            # A late failure was counted when its time ran out.
            if not self._is_news(call) or (call.is_late and call.y is None):
                continue
            if is_misshapen(call) and all(other.y is None for other in ledger.everything()):
                call = replace(call, lost=True)  # a slip in the model, and no fact about the point
            elif call.failed and may_retry and ledger.attempts[call.key] < self.retries:
                call = self._lost_attempt(call)
            deferred = ledger.backlog and (call.paid or call.is_late)
            (ledger.defer if deferred else ledger.add)(call)
            if not call.lost:
                self.streaks[call.model] = self.streaks[call.model] + 1 if call.failed else 0
            kept.append(call)
        self.note(kept)
        return kept

    def _lost_attempt(self, call: Call) -> Call:
        attempt = self.ledger.attempts[call.key] + 1
        self.to_retry.append(replace(call.at(call.x), rank=call.rank))
        ot.Log.Warn(
            f"otak: try {attempt} of {self.retries + 1} failed at {self.named(call)}, so the call "
            f"is made again: {call.error}"
        )
        return replace(call, lost=True, attempt=attempt)

    def record(
        self, calls: Sequence[Call], cause: Exception | None = None, may_retry: bool = True
    ) -> None:
        """Keep `calls`, then stop the run if one has failed and the policy says so."""
        for call in self.keep(calls, may_retry):
            known = self.ledger.recorded(call)
            if known is None and is_misshapen(call):
                raise FailedCallError(f"The model must be mended: {call.error}.") from cause
            raises = self.policy == "raise" and self.ledger.optional.isdisjoint(call.keys)
            if raises and known is not None and known.failed:
                raise FailedCallError(
                    f"The model failed at {self.named(call)}: {call.error}\nThe calls made so far "
                    'are kept, and run() goes on from them. setFailedCallPolicy("skip") stays away '
                    'from such points, and "failure" counts them as failed.'
                ) from cause

    def hopeless(self) -> str | None:
        """Why to stop, if a model seems to fail everywhere."""
        for model, streak in self.streaks.items():
            if streak >= _HOPELESS_START:
                own = [call for call in self.ledger.calls if call.model == model]
                if streak >= _HOPELESS_STREAK or all(call.y is None for call in own):
                    return (
                        f"The last {streak} calls of the model all failed, the last one thus: "
                        f"{own[-1].error}. Mend the model, then run() goes on."
                    )
        return None
