"""The settings for costly models."""

import os
from typing import Any

from otak import _checks
from otak.algorithms.loop import Loop
from otak.evaluation.evaluator import POLICIES
from otak.evaluation.executors import Pool


class CostlySettings(Loop):
    """The journal, the executor, and what to do about a call that fails."""

    def setJournal(self, path: str | os.PathLike[str]) -> None:
        """Keep every call in a file, and use the calls that it already holds.

        Recorded calls count in ``getCallsNumber()`` and against a budget that you set. Of more
        than 1000, the surrogate learns from the 500 that matter the most.

        Parameters
        ----------
        path : str or path
            A JSON Lines file, created if need be. :func:`~otak.readJournal` reads it.
        """
        self._evaluator.open_journal(path)
        if self._evaluator.ledger.shelf:
            self._restart()

    def getJournal(self) -> str | None:
        """Return the absolute path of the journal, or None."""
        return None if self._evaluator.journal is None else self._evaluator.journal.path

    def setExecutor(self, executor: Any) -> None:
        """Run the calls of a step side by side; :meth:`setBlockSize` says how many there are.

        Parameters
        ----------
        executor : ``concurrent.futures.Executor``, ``dask.distributed.Client`` or None
            It stays yours to shut down. With None, the model is called in this process.
        """
        self._evaluator.pool = None if executor is None else Pool(executor, self._problem.models)

    def getExecutor(self) -> Any:
        """Return the executor, or None."""
        return None if self._evaluator.pool is None else self._evaluator.pool.given

    def setFailedCallPolicy(self, policy: str) -> None:
        """Set what follows an exception, NaN, inf or an output of the wrong shape.

        Parameters
        ----------
        policy : {"raise", "skip", "failure"}
            ``"raise"``, the default, stops with a :class:`~otak.FailedCallError`. ``"skip"`` stays
            away from where calls fail, and widens the interval by the probability of that region.
            ``"failure"`` counts the region as failed, and spends calls on finding its border.
        """
        self._evaluator.policy = _checks.choice("policy", policy, POLICIES)
        if (policy == "failure") != self._study.failed_calls_fail:
            self._study.failed_calls_fail = policy == "failure"
            self._restart()

    def getFailedCallPolicy(self) -> str:
        """Return what follows a failed call."""
        return self._evaluator.policy

    def getMaximumCallsNumber(self) -> int:
        """Return the hard limit on model calls; the default comes on top of a journal's calls."""
        is_set = "_maximum_calls" in vars(self)
        return self._maximum_calls + (0 if is_set else self._evaluator.inherited)
