"""Time counted in steps, such as 1, "1d" or "1mo"."""

import re
from datetime import timedelta

import polars as pl

from polars_het.common import checks
from polars_het.model.dtypes import as_number, exceeds_float
from polars_het.model.variables import Variable

_MONTHS = {"mo": 1, "q": 3, "y": 12}
_DAYS = {"d": 86_400, "w": 604_800}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3_600, **_DAYS}
_PART = re.compile(r"(\d+)(mo|ns|us|ms|[qydwsmh])")


def in_steps(time: Variable, step: object, group: str) -> pl.Expr:
    """How many steps each row is after the first of its group."""
    value, dtype, name = pl.col(time.slot), time.dtype, time.ref.name
    if not isinstance(step, str | timedelta):
        checks.number("step", step, 0)
        if isinstance(dtype, pl.Datetime | pl.Duration | pl.Time):
            raise TypeError(f"`step` needs a unit, as in '1h', since {name!r} is {dtype}")
        number = value.to_physical() if not dtype.is_decimal() else value
        number = number if exceeds_float(dtype) else number.cast(pl.Float64)
        return (number - number.min().over(group)).cast(pl.Float64) / pl.lit(step, pl.Float64)
    if not dtype.is_temporal():
        raise TypeError(f"`step` is {step!r}, but {name!r} is {dtype}; give a number")

    if isinstance(step, timedelta):
        seconds, calendar = step.total_seconds(), not step % timedelta(days=1)
    else:
        parts = [(int(count), unit) for count, unit in _PART.findall(step)]
        monthly = {unit in _MONTHS for _, unit in parts}
        if _PART.sub("", step) or len(monthly) != 1 or not any(count for count, _ in parts):
            raise ValueError(f"`step` must be a duration such as '1d' or '1mo'; got {step!r}")
        if True in monthly:
            if not isinstance(dtype, pl.Date | pl.Datetime):
                raise TypeError(f"`step` is {step!r}, but {name!r} is {dtype} and has no months")
            month = value.dt.year().cast(pl.Float64) * 12 + value.dt.month()
            return (month - month.min().over(group)) / sum(n * _MONTHS[u] for n, u in parts)
        seconds = sum(count * _SECONDS[unit] for count, unit in parts)
        calendar = all(unit in _DAYS for _, unit in parts)
    checks.number("step", seconds, 0)

    if isinstance(dtype, pl.Date):
        days = as_number(value, dtype)
        return (days - days.min().over(group)) * 86_400 / seconds
    if isinstance(dtype, pl.Datetime) and calendar:
        value = value.dt.replace_time_zone(None)  # A day is a step, also when the clocks change.
    ticks = value.to_physical()
    elapsed = pl.Duration(getattr(dtype, "time_unit", "ns"))
    return as_number(ticks - ticks.min().over(group), elapsed) / seconds
