"""Chaos: runs that are killed, interrupted and robbed of workers, then resumed (Linux only)."""

import contextlib
import functools
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otak
from otak.benchmark.runner import Options, configured, print_header, print_line
from otak.usecases.case import margin_case, standard

FAULTS = ("lost", "repeated", "dropped by Ctrl-C", "marked as failed", "crashed runs", "wrong")
_WORKERS = 3
_SECONDS = 0.15  # a call takes about this long
_TRUTH = 1 - ndtr(2.0) ** 2  # this is the probability of the event
_PATIENCE = 120.0  # seconds, for a run to make a call or to end


def _model(log: Path) -> ot.Function:
    def model(x: Any) -> list[float]:
        with open(log, "a") as file:
            print(json.dumps([os.getpid(), *x]), file=file)
        time.sleep(_SECONDS * (0.5 + hash(x[0]) % 100 / 100))
        return [2 - max(x[0], x[1])]

    return ot.PythonFunction(2, 1, model)


def _life(folder: Path, kind: str, address: str, seed: int) -> None:
    """The user's script. Every other study is asynchronous."""
    ot.RandomGenerator.SetSeed(seed)
    event = margin_case("", standard(2), _model(folder / "log"), None, "").event
    build = configured(otak.AKMCS, PopulationSize=2000, MaximumCoefficientOfVariation=0.2)
    algorithm = build(event)
    algorithm.setJournal(folder / "journal")
    with contextlib.ExitStack() as stack:
        if kind != "serial":
            pools = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}
            executor = pools[kind](_WORKERS) if kind in pools else _client(address)
            algorithm.setExecutor(stack.enter_context(executor))
            algorithm.setBlockSize(_WORKERS)
            algorithm.setAsynchronous(seed % 2 == 1)
        algorithm.run()
    result = algorithm.getResult()
    gap = abs(result.getProbabilityEstimate() - _TRUTH) / result.getStandardDeviation()
    (folder / "result").write_text(str(int(gap > 4 or not result.getHasConverged())))


def _client(address: str) -> Any:
    from distributed import Client

    return Client(address)


def _forked(life: Any) -> int:
    """A process group of its own, as a terminal gives; a fork spares the imports."""
    if pid := os.fork():
        return pid
    status = 0
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ot.Log.Show(ot.Log.NONE)
        logging.disable()
        life()
    except KeyboardInterrupt:
        pass
    except BaseException:
        traceback.print_exc()
        status = 1
    finally:
        os._exit(status)


@contextlib.contextmanager
def _cluster(kind: str) -> Iterator[str]:
    """The address of a scheduler whose workers are processes, which their nannies restart."""
    if kind != "dask":
        yield ""
        return
    script = (
        "import sys, dask, distributed as d\n"
        "dask.config.set({'distributed.deploy.lost-worker-timeout': '1d'})\n"
        f"with d.LocalCluster(n_workers={_WORKERS}, threads_per_worker=1, host='127.0.0.1', "
        "dashboard_address='127.0.0.1:0', silence_logs=50) as cluster:\n"
        "    print(cluster.scheduler_address, flush=True), sys.stdin.read()"
    )
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as server:
        assert server.stdout is not None
        yield server.stdout.readline().strip()


def _lines(path: Path) -> list[Any]:
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def _recorded(folder: Path, key: str = "y") -> set[tuple[float, ...]]:
    return {tuple(line["x"]) for line in _lines(folder / "journal") if key in line}


def _has_ended(pid: int) -> bool:
    return os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None


def _wait(pid: int, log: Path, calls: float) -> bool:
    """Until so many calls have started, or False if the run ends first."""
    deadline = time.monotonic() + _PATIENCE
    while not _has_ended(pid):
        if len(_lines(log)) >= calls:
            return True
        if time.monotonic() > deadline:
            os.killpg(pid, signal.SIGKILL)
            raise TimeoutError(f"A run hangs, after {len(_lines(log))} calls.")
        time.sleep(0.01)
    return False


def _disturb(pid: int, log: Path, event: str, rng: np.random.Generator) -> str | None:
    """Strike at a random moment. A run outlives its worker, and is left to go on or to end."""
    if not _wait(pid, log, len(_lines(log)) + int(rng.integers(1, 4))):
        return None
    time.sleep(rng.uniform(0, _SECONDS / 2 if event == "worker deaths" else 2 * _SECONDS))
    if _has_ended(pid):
        return None
    try:
        if event == "worker deaths":
            os.kill(_lines(log)[-1][0], signal.SIGKILL)
            _wait(pid, log, np.inf)
        else:
            os.killpg(pid, signal.SIGKILL if event == "kills" else signal.SIGINT)
    except ProcessLookupError:
        return None
    return event


def campaign(kind: str, events: int, seed: int) -> Counter[str]:
    """Disturb one study after another `events` times, and count what went wrong."""
    rng, tally = np.random.default_rng(seed), Counter[str]()
    kinds = ["kills", "Ctrl-Cs"] * 2 + (["worker deaths"] if kind in ("processes", "dask") else [])
    small = configured(otak.AKMCS, MaximumCallsNumber=100)
    small(otak.usecases.sine().event).run()  # what it loads is there for every fork
    if kind == "dask":
        __import__("distributed")
    with _cluster(kind) as address:
        while tally["events"] < events:
            with tempfile.TemporaryDirectory() as name:
                folder, log = Path(name), Path(name, "log")
                life = functools.partial(_life, folder, kind, address, seed + tally["studies"])
                while not (folder / "result").exists() and not tally["crashed runs"]:
                    before, first, pid = _recorded(folder), len(_lines(log)), _forked(life)
                    event = None
                    if tally["events"] < events:
                        event = _disturb(pid, log, str(rng.choice(kinds)), rng)
                    _wait(pid, log, np.inf)
                    os.killpg(pid, signal.SIGKILL)  # the workers of a run that has crashed
                    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
                    tally["crashed runs"] += status == 1
                    tally["aborted by OpenTURNS"] += status == -signal.SIGABRT
                    if kind == "dask" and event == "kills":
                        time.sleep(3 * _SECONDS)  # the dead run's tasks are still ending
                    started, after = {tuple(r[1:]) for r in _lines(log)[first:]}, _recorded(folder)
                    tally.update(["events", event] if event else [])
                    tally["lost"] += len(before - after)
                    tally["repeated"] += len(before & started)
                    # A kill may take one call a worker, and Ctrl-C that of a serial run.
                    at_once = 1 if kind == "serial" else _WORKERS
                    spared = at_once if event == "kills" else 0
                    spared += kind == "serial" and event == "Ctrl-Cs"
                    fault = "dropped by Ctrl-C" if event == "Ctrl-Cs" else "lost"
                    tally[fault] += max(len(started - after) - spared, 0)
                if tally["crashed runs"]:
                    break
                tally.update(
                    studies=1, calls=len(after), wrong=int((folder / "result").read_text())
                )
                tally["in flight"] += len(_lines(log)) - len(after)
                tally["marked as failed"] += len(_recorded(folder, "error"))
    return tally


def main(options: Options) -> None:
    """``--seeds`` is the number of events for each kind of executor."""
    columns = ["kills", "Ctrl-Cs", "worker deaths", "studies", "calls", "in flight", *FAULTS]
    columns.append("aborted by OpenTURNS")
    print_header(["executor", *columns])
    for kind in filter(options.wants, ("serial", "threads", "processes", "dask")):
        tally = campaign(kind, options.seeds or 75, options.first_seed)
        print_line([kind, *(tally[column] for column in columns)])
