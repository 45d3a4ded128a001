"""What must be undone when a verb fails, though another thread or a traceback still holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ACTIONS: ContextVar[list[Callable[[], None]] | None] = ContextVar("actions", default=None)


def on_failure(action: Callable[[], None] | None) -> None:
    """Run this if the verb that this thread is in raises."""
    if action is not None and (actions := _ACTIONS.get()) is not None:
        actions.append(action)


@contextmanager
def cleaning_up() -> Iterator[None]:
    token = _ACTIONS.set(actions := list[Callable[[], None]]())
    try:
        yield
    except BaseException:
        for action in actions:
            action()
        raise
    finally:
        _ACTIONS.reset(token)
