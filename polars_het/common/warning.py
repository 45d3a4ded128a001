"""The package's one warning."""

import inspect
import warnings
from itertools import count

_OURS = ("polars_het.", "contextlib")
_ticks = count()


class HetWarning(UserWarning):
    """A result was computed as asked, but the input suggests that something else was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=het.HetWarning):
    ...     _ = workers.het.ols("lwage", "educ")
    """


def tick() -> int:
    """A number that is one above the last, unless something has warned in between."""
    return next(_ticks)


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    tick()
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HetWarning, stacklevel=level)
