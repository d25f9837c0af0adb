"""The settings that say how the model is called, and where its calls are kept."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import openturns as ot

from otak import _checks
from otak.engine.base import Configurable
from otak.evaluation.evaluator import POLICIES


class CallSettings(Configurable):
    """Every algorithm has these."""

    def setJournal(self, path: str | os.PathLike[str]) -> None:
        """Keep every call in a file, and use the calls that it already holds.

        Recorded calls count in ``getCallsNumber()`` and against a budget that you set. Of more
        than 1000, the surrogate learns from the 500 that matter the most.

        Parameters
        ----------
        path : str or path
            A JSON Lines file, created if need be. :func:`~otak.readJournal` reads it.
        """
        self._loop.evaluator.open_journal(path, self.getModelVersion())
        self._loop.sides.follow_journal()
        if self._loop.evaluator.ledger.backlog:
            self._loop.restart()

    def getJournal(self) -> str | None:
        """Return the absolute path of the journal, or None."""
        journal = self._loop.evaluator.journal
        return None if journal is None else journal.path

    def setExecutor(self, executor: Any) -> None:
        """Run the calls of a step side by side; :meth:`setBlockSize` says how many there are.

        By default, the adaptive methods take as many as the executor has workers now.

        Parameters
        ----------
        executor : ``concurrent.futures.Executor``, ``dask.distributed.Client`` or None
            It stays yours to shut down. With None, the model is called in this process.
        """
        loop, before = self._loop, self._settings["BlockSize"]
        loop.dispatcher.use(executor)
        loop.workers = (loop.dispatcher.pool and loop.dispatcher.pool.workers.size()) or 1
        if self._settings["BlockSize"] != before:
            loop.restart()

    def getExecutor(self) -> Any:
        """Return the executor, or None."""
        pool = self._loop.dispatcher.pool
        return None if pool is None else pool.workers.given

    def setFailedCallPolicy(self, policy: str) -> None:
        """Set what follows an exception, NaN, inf or an output of the wrong shape.

        Parameters
        ----------
        policy : {"raise", "skip", "failure"}
            ``"raise"``, the default, stops with a :class:`~otak.FailedCallError`. ``"skip"``
            stays away from where calls fail, and widens the interval by the probability of that
            region. ``"failure"`` counts the region as failed, and spends calls on its border.
        """
        self._loop.evaluator.policy = _checks.choice("policy", policy, POLICIES)
        changed = (policy == "failure") != self._loop.study.failed_calls_fail
        self._set("FailedCallPolicy", policy, restart=changed)

    def getFailedCallPolicy(self) -> str:
        """Return what follows a failed call."""
        return self._loop.evaluator.policy

    def setRetriesNumber(self, retriesNumber: int) -> None:
        """Set how many more times ``run()`` tries a call before it counts as failed.

        This is for accidents, such as a licence server that does not answer. Every try counts in
        ``getCallsNumber()`` and against the budget.

        Parameters
        ----------
        retriesNumber : int
            0 by default.
        """
        number = _checks.integer("retriesNumber", retriesNumber, 0)
        self._set("RetriesNumber", number, restart=False)

    def getRetriesNumber(self) -> int:
        """Return how many more times a call that fails is tried."""
        return self._settings["RetriesNumber"] or 0

    def setFailedCallValues(self, values: Sequence[float]) -> None:
        """Set the numbers that the solver returns in place of a result, such as -999.

        A call that returns one of them, for any output, has failed as if it had returned NaN. This
        also holds for the calls of a journal, and for those given to ``tell``.

        Parameters
        ----------
        values : sequence of float
            They are matched to seven digits. By default there are none.
        """
        expected = f"values must be a list of finite numbers such as [-999.0], got {values!r}."
        if isinstance(values, str | bytes | dict) or not hasattr(values, "__len__"):
            raise TypeError(expected)
        if any(isinstance(v, bool) or not isinstance(v, numbers.Real) for v in values):
            raise TypeError(expected)
        if not all(map(math.isfinite, values)):
            raise ValueError(f"{expected} Leave out NaN and inf, which always fail a call.")
        codes = tuple(map(float, values))
        self._loop.evaluator.use_codes(codes)
        self._set("FailedCallValues", codes, restart=False)

    def getFailedCallValues(self) -> ot.Point:
        """Return the numbers that the solver returns in place of a result."""
        return ot.Point(self._loop.evaluator.codes)

    def setStochasticModel(self, stochasticModel: bool) -> None:
        """Say that two calls at one point may differ, as when the solver draws its own waves.

        The answer is then what plain Monte Carlo on the model would give. Replicates are accepted
        from :meth:`setInitialDesign`, :meth:`tell` and the journal; call this before the first two.
        Numerical noise, which is the same at each call of a point, needs no setting.

        Only ``AdaptiveReliability``, ``AdaptiveQuantile``, ``AdaptiveFragility`` and
        ``AdaptiveDesign`` take True.
        """
        if _checks.flag("stochasticModel", stochasticModel) and not self._is_default:
            raise ValueError(
                f"{type(self).__name__} takes each output as exact, so setStochasticModel cannot "
                "be True. Use otak.AdaptiveReliability."
            )
        self._set("StochasticModel", bool(stochasticModel))

    def getStochasticModel(self) -> bool:
        """Return whether two calls at one point may differ; False by default."""
        return self._settings.is_stochastic

    def setModelVersion(self, modelVersion: str) -> None:
        """Name this state of the model, such as ``"mesh-3"``; a journal of another is refused.

        A journal notices by itself a changed formula, deck, program or Python code. This is for
        what it cannot see, such as a solver on a server, or one that ``ask()`` leaves to you.
        """
        if not isinstance(modelVersion, str) or not modelVersion:
            raise TypeError(f'modelVersion must be a text such as "mesh-3", got {modelVersion!r}.')
        evaluator, former = self._loop.evaluator, self.getModelVersion()
        if former not in (None, modelVersion) and evaluator.ledger.everything():
            raise RuntimeError(
                f"This algorithm holds calls of the model version {former!r}, not "
                f"{modelVersion!r}. Build a new one."
            )
        if evaluator.journal is not None:
            evaluator.open_journal(evaluator.journal.path, modelVersion)
        self._set("ModelVersion", modelVersion, restart=False)

    def getModelVersion(self) -> str | None:
        """Return the model's version, or None."""
        return self._settings["ModelVersion"]

    def setAsynchronous(self, asynchronous: bool) -> None:
        """Give each worker of the executor a new point as soon as it ends, chosen given the others.

        All its workers are used, or :meth:`setBlockSize` of them if that is set. The points depend
        on which calls end first, so the seed does not repeat such a run; its journal does.
        """
        self._set("Asynchronous", _checks.flag("asynchronous", asynchronous), restart=False)

    def getAsynchronous(self) -> bool:
        """Return whether a worker that ends gets a new point at once; False by default."""
        return self._settings["Asynchronous"]

    def setMaximumCallDuration(self, maximumCallDuration: float) -> None:
        """Set the seconds after which a call of ``run()`` counts as failed.

        The call is not killed, and a value that comes later replaces the failure. Without an
        executor, the model is then called in another thread, one point at a time.
        """
        if maximumCallDuration != math.inf:
            maximumCallDuration = _checks.positive("maximumCallDuration", maximumCallDuration)
        self._set("MaximumCallDuration", maximumCallDuration, restart=False)

    def getMaximumCallDuration(self) -> float:
        """Return the time limit of one call, in seconds; by default it is infinite."""
        return self._settings["MaximumCallDuration"]

    def _check_calls(self, asking: bool) -> None:
        """Refuse the settings that could have no effect."""
        pool = self._loop.dispatcher.pool
        if self._settings.is_stochastic and self._settings["Surrogate"]:
            raise ValueError(
                "setStochasticModel(True) needs a surrogate that learns the noise, which that of "
                "setSurrogate does not. Leave setSurrogate out."
            )
        if asking and self.getMaximumCallDuration() < math.inf:
            raise ValueError(
                "setMaximumCallDuration cannot time the jobs of ask(). Leave it out, and tell() "
                "NaN for a job that you give up on."
            )
        if asking and self.getRetriesNumber():
            raise ValueError(
                "setRetriesNumber cannot run the jobs of ask() again. Leave it out, run a failed "
                "job again yourself, and tell() NaN once you give up on it."
            )
        if asking or not self.getAsynchronous():
            return
        if pool is None:
            raise ValueError(
                "An asynchronous run() needs workers: call setExecutor, or use ask(n)."
            )
        if pool.workers.size() is None and "BlockSize" not in self._settings.given:
            raise ValueError(
                "This executor does not tell its number of workers: call setBlockSize."
            )
