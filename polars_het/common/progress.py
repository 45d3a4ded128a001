"""Every pass and every read is logged at debug level, and counted on the progress bar."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock, local
from time import perf_counter
from typing import Any, TypeVar

from polars_het.common import checks
from polars_het.common.types import Array

Batch = TypeVar("Batch", bound=Sized)

_logger = logging.getLogger("polars_het")
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class _Count(local):
    passes = 0


_count = _Count()


def begin_result() -> None:
    _count.passes = 0


def note_pass(what: str, n_rows: Callable[[], int], start: float) -> None:
    """Note a pass that began at this `perf_counter`, and has ended."""
    _count.passes, seconds = _count.passes + 1, perf_counter() - start
    if (listener := _listener.get()) or _logger.isEnabledFor(logging.DEBUG):
        text = f"pass {_count.passes}: {n_rows():,} rows in {seconds:.3f} s"
        _logger.debug("%s, %s", text, what)
        if listener:
            listener(text)


def noted(what: str, batches: Iterable[Batch]) -> Generator[Batch, None, None]:
    """The batches, as a pass that ends with the last of them."""
    start, n_rows = perf_counter(), 0
    for batch in batches:
        n_rows += len(batch)
        yield batch
    note_pass(what, lambda: n_rows, start)


def check_progress(progress: bool) -> None:
    checks.flag("progress", progress)
    if progress:
        _tqdm()


def _tqdm() -> Any:
    checks.optional_module("tqdm", extra="progress", purpose="`progress=True`")
    from tqdm.auto import tqdm

    return tqdm


@contextmanager
def progress_bar(shown: bool, verb: str, n_groups: int) -> Iterator[Callable[[Array], None]]:
    """Gives a function to call with the mask of the groups that are still iterating."""
    if not shown:
        yield lambda _: None
        return
    layout = "{desc}: {n_fmt}/{total_fmt} groups converged |{bar}| {elapsed}{postfix}"
    with _tqdm()(total=n_groups, desc=verb, bar_format=layout) as bar:
        bar.set_postfix_str(f"pass {_count.passes}")
        token = _listener.set(bar.set_postfix_str)
        try:
            yield lambda pending: bar.update(n_groups - int(pending.sum()) - bar.n)
        finally:
            _listener.reset(token)


@contextmanager
def counter(shown: bool, unit: str, total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function to call, from any thread, with how many more are done."""
    if not shown:
        yield lambda _: None
        return
    lock = Lock()
    with _tqdm()(total=total, unit=f" {unit}") as bar:

        def add(done: int) -> None:
            with lock:
                bar.update(done)

        yield add
