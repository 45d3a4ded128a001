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
    function: Callable[[Item], Result], items: Sequence[Item], *, serial: bool = False
) -> Iterator[Result]:
    """Yield results in order, so that sums do not depend on timing, and hold only a few."""

    def quietly(item: Item) -> Result:
        # Bad groups make NaN on purpose, and get a status for it.
        with np.errstate(all="ignore"):
            return function(item)

    threads = min(len(items) // 2, pl.thread_pool_size(), _MOST_THREADS)
    if serial or threads < 2:
        yield from map(quietly, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(quietly, item))
            if len(pending) > 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
