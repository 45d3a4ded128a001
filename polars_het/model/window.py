"""A window of time as the last key of `by`."""

import json
import math
import re
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any, TypeAlias

import polars as pl

from polars_het.common import checks
from polars_het.common.types import OneColumn

Span: TypeAlias = str | timedelta | float

_PART = r"(\d+)(ns|us|ms|s|mo|m|h|d|w|q|y)"
_DAY = 86_400
_SECONDS = {
    "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3_600, "d": _DAY, "w": 7 * _DAY,
    "mo": 30 * _DAY, "q": 91 * _DAY, "y": 365 * _DAY,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Window:
    """The last entry of `by`: a fit for each window of `time`, whose key is the window's end.

    With `period` a window is (end − period, end], with `rows` the last so many usable rows, and
    with neither all rows so far. There is a window at each time of the group, or at the points of
    the grid `every`. One with fewer than `min_rows` usable rows is `too_few_rows`.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ", by=het.Window("age", period=3, every=4))
    >>> fit.filter(term="educ").select("age", "n_obs").rows()
    [(28, 45), (32, 317), (36, 225), (40, 99)]
    """

    time: OneColumn
    period: Span | None = None
    _: KW_ONLY
    rows: int | None = None
    every: Span | None = None
    min_rows: int | None = None

    def __post_init__(self) -> None:
        if self.period is not None and self.rows is not None:
            raise ValueError("a window has a `period` or a number of `rows`, and not both")
        for name in ("rows", "min_rows"):
            if (count := getattr(self, name)) is not None:
                checks.count(name, count, 1)
        if (self.min_rows or 0) > (self.rows or math.inf):
            raise ValueError("`min_rows` is more than `rows`, so no window could be fitted")
        for name in ("period", "every"):
            if (span := getattr(self, name)) is not None:
                object.__setattr__(self, name, normal_span(name, span))

    def describe(self) -> str:
        options = ((name, getattr(self, name)) for name in ("period", "rows", "every", "min_rows"))
        given = [f"{name}={value}" for name, value in options if value is not None]
        return ", ".join(given if self.period or self.rows else ["expanding", *given])

    @staticmethod
    def described(time: str, text: str) -> "Window":
        given = dict(re.findall(r"(period|rows|every|min_rows)=([^,]+)", text))
        options: dict[str, Any] = {
            name: value if re.search(r"[a-z]$", value) else json.loads(value)
            for name, value in given.items()
        }
        return Window(time, **options)

    def check(self, name: str, dtype: pl.DataType) -> None:
        """Raise unless its spans can be measured on a time of this dtype."""
        check_spans("a window", name, dtype, period=self.period, every=self.every)
        every = self.every
        if isinstance(every, str):
            tick = _DAY if dtype == pl.Date else _SECONDS[getattr(dtype, "time_unit", "ns")]
            between = abs(seconds(every) / tick - round(seconds(every) / tick)) > 1e-3
        else:
            between = isinstance(every, float) and dtype.is_integer()
        if between or (isinstance(every, str) and seconds(every) < tick):
            raise ValueError(
                f"`every` is {every!r}, and {dtype} cannot hold the points of that grid"
            )


def check_spans(owner: str, name: str, dtype: pl.DataType, **spans: Span | None) -> None:
    dated = isinstance(dtype, pl.Date | pl.Datetime)
    if not (dated or dtype.is_integer() or dtype.is_float()):
        raise TypeError(
            f"{owner}'s time must be a Date, a Datetime, an integer or a float, but {name!r} "
            f"is {dtype}; parse or cast it"
        )
    for option, span in spans.items():
        if span is not None and isinstance(span, str) != dated:
            wanted = "a duration such as '90d'" if dated else "a number"
            raise TypeError(f"{name!r} is {dtype}, so `{option}` must be {wanted}; got {span!r}")


def seconds(span: str) -> float:
    """The length of a duration, roughly if it has months."""
    return sum(int(count) * _SECONDS[unit] for count, unit in re.findall(_PART, span))


def calendar_part(span: str) -> str:
    """The days, weeks and months of a duration."""
    return "".join(
        count + unit for count, unit in re.findall(_PART, span) if _SECONDS[unit] >= _DAY
    )


def normal_span(name: str, span: object) -> str | float:
    """A duration as Polars spells it, or a number, which is an int if it is whole."""
    if isinstance(span, timedelta) and span > timedelta(0):
        rest = span.seconds * 10**6 + span.microseconds
        span = f"{span.days}d" * bool(span.days) + f"{rest}us" * bool(rest)
    if isinstance(span, str) and re.fullmatch(r"\d+i", span):
        span = int(span[:-1])
    if isinstance(span, str) and re.fullmatch(f"(?:{_PART})+", span) and seconds(span) > 0:
        weeks = name == "every" and re.fullmatch(r"\d+d", span) and int(span[:-1]) % 7 == 0
        return f"{int(span[:-1]) // 7}w" if weeks else span  # As in SQL, which has no weeks.
    if isinstance(span, int | float) and not isinstance(span, bool) and 0 < span < math.inf:
        return int(span) if span == int(span) and span < 2**62 else float(span)
    raise ValueError(
        f"`{name}` must be above 0: a number, or a duration such as '90d'; got {span!r}"
    )


def split_window(by: object) -> tuple[object, Window | None]:
    """`by` with a window's time in its place, and that window."""
    entries: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    if not any(isinstance(entry, Window) for entry in entries):
        return by, None
    *keys, last = entries
    if any(isinstance(key, Window) for key in keys):
        raise ValueError("het.Window must be the last entry of `by`, and the only window")
    return [*keys, last.time], last
