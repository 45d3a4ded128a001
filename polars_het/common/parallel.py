"""Spread NumPy work, which releases the interpreter lock, over as many threads as Polars has."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import polars as pl

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this mostly wait for the lock.
_MOST_THREADS = 8


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    serial: bool = False,
    unlocked: bool = False,
) -> Iterator[Result]:
    """Yield results in order, so that sums do not depend on timing, and hold only a few.

    Items that are `unlocked` are long, and spend their time without the lock.
    """

    def quietly(run: Sequence[Item]) -> list[Result]:
        # Bad groups make NaN on purpose, and get a status for it.
        with np.errstate(all="ignore"):
            return [function(item) for item in run]

    threads = min(len(items) // 2, pl.thread_pool_size(), _MOST_THREADS)
    if unlocked:
        threads = min(len(items), pl.thread_pool_size())
    if serial or threads < 2:
        for item in items:
            yield from quietly([item])
        return
    # Each result wakes this thread, which then takes a core from the others; so they come in runs.
    step = min(-(-len(items) // (10 * threads)), 8)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[list[Result]]] = deque()
        for start in range(0, len(items), step):
            pending.append(pool.submit(quietly, items[start : start + step]))
            if len(pending) > 2 * threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
