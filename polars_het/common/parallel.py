"""Spread NumPy work, which releases the interpreter lock, over as many threads as Polars has."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor  # noqa: TID251
from itertools import chain
from typing import TypeVar

import numpy as np
import polars as pl

from polars_het.common.queries import on_polars_worker
from polars_het.common.types import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this mostly wait for the lock.
_MOST_THREADS = 8
_WORKER = "polars_het"


def available_threads() -> int:
    """A pipeline's thread starts none of its own, and a worker of Polars may wait for none."""
    alone = threading.current_thread().name.startswith(_WORKER) or on_polars_worker()
    return 1 if alone else pl.thread_pool_size()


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

    if len(items) == 1:
        with np.errstate(all="ignore"):
            return iter([function(items[0])])
    threads = min(len(items) // 2, pl.thread_pool_size(), _MOST_THREADS)
    if unlocked:
        threads = min(len(items), pl.thread_pool_size())
    if serial or threads < 2:
        return pipeline(function, items, 1)
    # Each result wakes this thread, which then takes a core from the others; so they come in runs.
    step = min(-(-len(items) // (10 * threads)), 8)
    runs = (items[start : start + step] for start in range(0, len(items), step))
    return chain.from_iterable(pipeline(lambda run: list(map(function, run)), runs, threads))


def pipeline(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Like `map`, a few items ahead."""

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):  # Bad groups make NaN on purpose, and get a status for it.
            return function(item)

    if min(threads, available_threads()) < 2:
        yield from map(quietly, items)
        return
    pool, abandoned = ThreadPoolExecutor(threads, _WORKER), False
    try:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(quietly, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except GeneratorExit:  # Any thread may collect a generator, also one that must not wait.
        abandoned = True
        raise
    finally:
        pool.shutdown(wait=not abandoned, cancel_futures=True)


def by_chunks(
    function: Callable[..., Sequence[Array]], arrays: Sequence[Array | None], step: int
) -> Sequence[Array]:
    """A function of some arrays, run on `step` of their rows at a time, and its results joined."""
    length = next(len(array) for array in arrays if array is not None)
    if length <= step:
        return function(*arrays)
    cuts = [slice(start, start + step) for start in range(0, length, step)]

    def part(cut: slice) -> Sequence[Array]:
        return function(*(None if array is None else array[cut] for array in arrays))

    def fill(cut: slice, values: Sequence[Array]) -> None:
        for result, each in zip(results, values, strict=True):
            result[cut] = each

    first = part(cuts[0])
    results = [np.empty((length, *each.shape[1:]), each.dtype) for each in first]
    fill(cuts[0], first)
    list(parallel_map(lambda cut: fill(cut, part(cut)), cuts[1:]))
    return results
