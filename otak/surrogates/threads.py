"""Threads: blocks of rows are shared out, and BLAS is kept from starting its own."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_BLOCKS_WORTH_A_THREAD = 2


def thread_count() -> int:
    """``OMP_NUM_THREADS`` if it is set, as for NumPy; else the cores at hand, 8 at most."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if wanted.isdigit() and int(wanted):
        return int(wanted)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """On matrices this small, the threads of BLAS cost more than they bring."""
    return _controller().limit(limits=1, user_api="blas")


def for_blocks(size: int, block: int, work: Callable[[slice], None]) -> None:
    """Call `work` on consecutive slices of ``range(size)``, on several threads if it pays."""
    starts = range(0, size, block)
    threads = min(thread_count(), len(starts) // _BLOCKS_WORTH_A_THREAD)

    def share(rank: int, stride: int) -> None:
        for start in starts[rank::stride]:
            work(slice(start, start + block))

    if threads <= 1:
        share(0, 1)
        return
    # A pool that outlived the call would be dead in a forked child.
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads), [threads] * threads))
