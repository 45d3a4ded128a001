"""Every pass is logged at debug level, and counted on the progress bar if one is open."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from threading import Lock
from typing import Any

from polars_het.common import checks
from polars_het.common.types import Array

_logger = logging.getLogger("polars_het")
_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def note_pass(what: str) -> None:
    _logger.debug("pass: %s", what)
    if listener := _listener.get():
        listener()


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
        passes = count(1)
        token = _listener.set(lambda: bar.set_postfix_str(f"pass {next(passes)}"))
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
