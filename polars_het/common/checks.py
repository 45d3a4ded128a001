"""Checks of option values, with messages that name the cause and the cure."""

import difflib
import importlib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from types import ModuleType

import numpy as np


def suggestion(received: object, choices: Collection[str]) -> str:
    """Name the nearest choice, or else list the first few."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(received).casefold(), folded, n=1)
    if near:
        return f"did you mean {folded[near[0]]!r}?"
    shown = ", ".join(repr(choice) for choice in list(choices)[:20])
    return f"the choices are {shown}{', ...' if len(choices) > 20 else ''}"


def choice(argument: str, value: object, choices: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(repr(option) for option in choices)
        raise ValueError(f"`{argument}` must be one of {listed}; got {value!r}")


def flag(argument: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{argument}` must be True or False; got {value!r}")


def real(argument: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{argument}` must be a number; got {value!r}")
    return float(value)


def number(
    argument: str, value: object, low: float, high: float = math.inf, *, closed: bool = False
) -> None:
    """Require low < value < high, or low <= value if `closed`."""
    if not (low < (found := real(argument, value)) < high or (closed and found == low)):
        below = f" and below {high}" if high < math.inf else ""
        raise ValueError(
            f"`{argument}` must be {'at least' if closed else 'above'} {low}{below}; got {value!r}"
        )


def count(argument: str, value: object, low: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{argument}` must be a whole number; got {value!r}")
    number(argument, value, low, closed=True)


def optional_module(name: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a dependency that only one of the package's extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs the package {name!r}, which the extra `{extra}` of polars_het "
            f'installs. Run `pip install {name}`, or `pip install ".[{extra}]"` in a clone.',
            name=name,
        ) from error


def quantiles(given: object) -> float | tuple[float, ...]:
    """One quantile, or a tuple if a list of them was given."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        number("q", given, 0, 1)
        return float(given)  # type: ignore[arg-type]
    listed = list(given)
    for each in listed:
        number("q", each, 0, 1)
    # So that the 0.30000000000000004 of a range is the 0.3 that a filter asks for.
    found = tuple(float(f"{each:.15g}") for each in map(float, listed))
    if not found or len(set(found)) < len(found) or 1 in found:
        raise ValueError(f"`q` must have one or more different quantiles; got {listed}")
    return found
