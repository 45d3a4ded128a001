"""The one place where Polars runs a query for us, so that none can wait for ever.

Polars calls an expression's function, and in version 1 also a lazy source, on the workers of its
thread pool. Every query needs that pool. So a worker must never wait for another thread: not for
ours, and not for those of the streaming engine. It does all its work itself, in memory.
"""

import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Literal

import polars as pl

_THREAD = threading.local()
_WAITING: list[None] = []  # one for each worker that waits for the pool
# The in-memory engine of these versions reads a file on another thread, which needs the pool.
_SCANS_WAIT = tuple(map(int, pl.__version__.split(".")[:2])) < (1, 38)


def on_polars_worker() -> bool:
    if not hasattr(_THREAD, "is_worker"):
        foreign = threading.current_thread().name.startswith("Dummy")  # Python did not start it.
        _THREAD.is_worker = foreign and _runs_the_pools_work()
    return bool(_THREAD.is_worker)


def _runs_the_pools_work() -> bool:
    """Of two columns that the pool computes, a worker takes one itself. Other threads wait."""
    threads = set()

    def note(column: pl.Series) -> pl.Series:
        threads.add(threading.get_ident())
        return column

    query = pl.LazyFrame({"a": [0], "b": [0]}).select(pl.all().map_batches(note, pl.Int64))
    query.collect(engine="in-memory", optimizations=pl.QueryOptFlags.none())
    return threading.get_ident() in threads


def collect(
    query: pl.LazyFrame, engine: Literal["auto", "in-memory", "streaming"] = "auto"
) -> pl.DataFrame:
    if not on_polars_worker():
        return query.collect(engine=engine)
    plan = query.explain(optimized=False) if _SCANS_WAIT else ""
    if not re.search("(Parquet|Csv|Ipc|NDJson) SCAN", plan):
        return query.collect(engine="in-memory")
    with _leaving_a_worker() if "PYTHON SCAN" in plan else nullcontext():
        return query.collect(engine="streaming")


@contextmanager
def _leaving_a_worker() -> Iterator[None]:
    """The streaming engine calls a lazy result within the query on a thread that needs the pool."""
    _WAITING.append(None)
    try:
        if len(_WAITING) >= pl.thread_pool_size():
            raise RuntimeError(
                f"Polars {pl.__version__} would wait for ever on verbs side by side that each read "
                "both a file and another lazy result. Collect that result first, or use Polars "
                "1.38 or later."
            )
        yield
    finally:
        _WAITING.pop()


def stream(query: pl.LazyFrame) -> Iterable[pl.DataFrame]:
    """Its rows in order, in batches."""
    if on_polars_worker():
        return [collect(query)]
    return query.collect_batches(lazy=True, engine="streaming")
