"""The models that a run calls beside its own: a coarse one, and the solvers of its evidence."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import openturns as ot

from otak.evaluation.coarse import CoarseCalls, FormerCoarse
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Call
from otak.evaluation.other_solver import OtherSolver
from otak.evaluation.side_calls import SideCalls, journal_beside
from otak.inference.study import Study


class SideModels:
    """Each has a ledger of its own, and a journal beside that of the `main` evaluator.

    Their calls stop once the run `is_ending`. Those of a solver also stop once its budget is spent.
    """

    def __init__(
        self,
        study: Study,
        main: Evaluator,
        is_ending: Callable[[], bool],
        is_ending_or_spent: Callable[[], bool],
    ) -> None:
        self._study, self._main = study, main
        self._is_ending, self._is_ending_or_spent = is_ending, is_ending_or_spent
        self.coarse: CoarseCalls | None = None
        self._former_coarse: list[FormerCoarse] = []

    def in_use(self) -> list[SideCalls]:
        solvers = list(self._study.other_solvers.values())
        return [self.coarse, *solvers] if self.coarse else solvers

    def update(self) -> None:
        """Add those that the settings have named since the last run."""
        if self.coarse is None and (model := self._study.settings["CoarseModel"]) is not None:
            self._use_coarse(model, ())
        self._add_solvers({})

    def follow_journal(self) -> None:
        """Keep their calls beside the journal of the run, if it has one."""
        if self._main.journal is None:
            return
        sides = self.in_use()
        paths = [journal_beside(self._main.journal.path, side.label) for side in sides]
        for side, path in zip(sides, paths, strict=True):
            if paths.count(path) > 1:
                raise ValueError(
                    "Two solvers of the evidence have the same input names and the same output "
                    f"names, {list(side.problem.solver_outputs(0))}, so their journals cannot be "
                    "told apart. Give one of them other names, as with setOutputDescription."
                )
            side.use_journal(path, self._study.settings["ModelVersion"])

    def _add_solvers(self, calls: Mapping[int, Sequence[Call]]) -> None:
        """One that is new starts from its `calls`."""
        solvers = self._study.other_solvers
        for fact in self._study.settings.facts:
            if fact.solver and fact.solver not in solvers:
                solvers[fact.solver] = OtherSolver(fact.problem, calls.get(fact.solver, ()))
                solvers[fact.solver].is_ending = self._is_ending_or_spent

    def _use_coarse(self, model: ot.Function, calls: Sequence[Call]) -> None:
        self.coarse = CoarseCalls(self._study.problem, model, calls)
        self.coarse.is_ending = self._is_ending

    def change_coarse(self, model: ot.Function | None) -> None:
        """Set the coarse model's calls aside, and take up those that `model` has made before."""
        if self.coarse:
            self._former_coarse.append(self.coarse.set_aside(self._study.settings["CoarseCost"]))
        self.coarse = None
        for former in self._former_coarse:
            if model is not None and former.is_of(model):
                self._use_coarse(model, former.calls)
                self._former_coarse.remove(former)
                return

    def coarse_calls(self) -> int:
        """Of the present coarse model."""
        return len(self.coarse.ledger.calls) if self.coarse else 0

    def coarse_spent(self) -> tuple[int, float]:
        """The calls of all the coarse models, and the mean cost of one."""
        spent = [(len(former.calls), former.cost) for former in self._former_coarse]
        if self.coarse:
            spent.append((self.coarse.ledger.paid, self._study.settings["CoarseCost"]))
        calls = sum(count for count, _ in spent)
        return calls, sum(count / calls * cost for count, cost in spent if count)

    def state(self) -> dict[str, Any]:
        """What `restore` needs."""
        solvers = self._study.other_solvers
        return {
            "coarse": self.coarse and self.coarse.ledger.everything(),
            "others": {number: own.ledger.everything() for number, own in solvers.items()},
            "former_coarse": self._former_coarse,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._add_solvers(state.get("others", {}))
        self._former_coarse = state.get("former_coarse", [])
        if calls := state.get("coarse"):
            self._use_coarse(self._study.settings["CoarseModel"], calls)
