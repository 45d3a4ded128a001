"""A call's column arguments, copied so that nothing can change or use them up afterwards."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.model.decay import Decay
from polars_het.model.frequency import Frequency
from polars_het.model.window import Window


def is_list(spec: object) -> bool:
    """Whether it is several arguments in a set order, and not one, or values."""
    if isinstance(spec, np.ndarray):
        return spec.dtype.kind in "UO"
    other = (str, bytes, pl.Expr, pl.Series, pl.DataFrame, Mapping, set, frozenset)
    return isinstance(spec, Iterable) and not isinstance(spec, other)


def copied(spec: Any, change: Callable[[Any], Any] = lambda column: column) -> Any:
    """A copy with lists for all that iterates, and a `change` to each name or expression."""
    if isinstance(spec, Window | Decay):
        return replace(spec, time=copied(spec.time, change))
    if isinstance(spec, Frequency):
        return Frequency(copied(spec.column, change))
    if is_list(spec):
        return [copied(item, change) for item in spec]
    return None if spec is None else change(spec)


def leaves(spec: object) -> list[Any]:
    """The names and expressions in it."""
    found: list[Any] = []
    copied(spec, found.append)
    return found


def listed_names(argument: str, given: Any) -> list[str]:
    names: list[Any] = list(given) if is_list(given) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`{argument}` takes names, alone or in a list; got {given!r}")
    return list(dict.fromkeys(names))
