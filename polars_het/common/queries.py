"""The one place where Polars runs a query for us, so that none can wait for ever.

Polars calls an expression's function, and in version 1 also a lazy source, on the workers of its
thread pool. Every query needs that pool. So a worker must never wait for another thread: not for
ours, and not for those of the streaming engine. It does all its work itself, in memory.
"""

import threading
from collections.abc import Iterable
from typing import Literal

import polars as pl

_THREAD = threading.local()


def on_polars_worker() -> bool:
    if not hasattr(_THREAD, "is_worker"):
        foreign = threading.current_thread().name.startswith("Dummy")  # Python did not start it.
        _THREAD.is_worker = foreign and _runs_the_pools_work()
    return bool(_THREAD.is_worker)


def _runs_the_pools_work() -> bool:
    """Whether this thread takes one of two columns that the pool computes, as a worker does."""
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
    return query.collect(engine="in-memory" if on_polars_worker() else engine)


def stream(query: pl.LazyFrame) -> Iterable[pl.DataFrame]:
    """Its rows in order, in batches."""
    if on_polars_worker():
        return [collect(query)]
    return query.collect_batches(lazy=True, engine="streaming")
