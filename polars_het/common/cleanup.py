"""What must be undone when a verb ends, though another thread or a traceback still holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from polars_het.common.progress import begin_result

# Each action, and whether it also runs after a success.
_ACTIONS: ContextVar[dict[Callable[[], None], bool] | None] = ContextVar("actions", default=None)


def on_failure(action: Callable[[], None] | None) -> None:
    """Run this if the verb that this thread is in raises."""
    if action is not None and (actions := _ACTIONS.get()) is not None:
        actions[action] = False


def on_exit(action: Callable[[], None]) -> None:
    """Run this when that verb ends."""
    if (actions := _ACTIONS.get()) is not None:
        actions[action] = True


@contextmanager
def cleaning_up() -> Iterator[None]:
    actions: dict[Callable[[], None], bool] = {}
    token, failed = _ACTIONS.set(actions), True
    begin_result()
    try:
        yield
        failed = False
    finally:
        _ACTIONS.reset(token)
        for action, always in actions.items():
            if always or failed:
                action()
