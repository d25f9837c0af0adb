"""Threads: blocks of rows are shared out, and BLAS is kept from starting its own."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import openturns as ot
from threadpoolctl import ThreadpoolController

_BLOCKS_WORTH_A_THREAD = 8


def thread_count() -> int:
    """OpenTURNS's setting, ``ot.TBB.SetThreadsNumber``, governs otak too."""
    return max(1, ot.TBB.GetThreadsNumber())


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
