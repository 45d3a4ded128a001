"""Where windows end and start. In a time zone, both follow the wall clock."""

import math
from datetime import timedelta

import numpy as np
import polars as pl

from polars_het.model.window import Span, calendar_part, seconds

_TIME, _FIRST, _LAST = pl.col("time"), pl.col("first"), pl.col("last")
_DAY = timedelta(days=1)


def count_points(bounds: pl.DataFrame, every: Span) -> float:
    """About as many as `points` would give."""
    if isinstance(every, str):
        steps = (_LAST - _FIRST).dt.total_milliseconds() / 1000 / seconds(every)
    else:
        steps = (_LAST.cast(pl.Float64) - _FIRST.cast(pl.Float64)) / every
    return float(bounds.select((steps + 1).sum()).item())


def points(bounds: pl.DataFrame, every: Span) -> pl.DataFrame:
    """Each group's, from the first at or after its `first` time to that for its `last`."""
    dtype = bounds.schema["first"]
    if not isinstance(every, str):
        first, last = ((bound // every).cast(pl.Int64) for bound in (_FIRST, _LAST))
        grid = _exploded(bounds, pl.int_ranges(first, last + 3)).with_columns(
            _TIME.cast(dtype) * every
        )
    elif getattr(dtype, "time_zone", None) is None:
        grid = _exploded(bounds, _range(_FIRST, _LAST, every)).with_columns(_TIME.cast(dtype))
    else:
        grid = _on_the_wall_clock(bounds, every)
    needed = (_TIME >= _FIRST) & (_TIME.shift(1).over("group") < _LAST).fill_null(True)
    return grid.filter(needed).select("group", "time")


def _range(first: pl.Expr, last: pl.Expr, every: str) -> pl.Expr:
    return pl.datetime_ranges(
        first.dt.truncate(every), last.dt.truncate(every).dt.offset_by(every), every
    )


def _exploded(bounds: pl.DataFrame, ranges: pl.Expr) -> pl.DataFrame:
    lists = bounds.select(ranges).to_series()
    rows = bounds[np.repeat(np.arange(bounds.height), lists.list.len())]
    return rows.with_columns(pl.Series("time", lists.to_arrow().flatten()))


def _in_utc(instant: pl.Expr) -> pl.Expr:
    return instant.dt.convert_time_zone("UTC").dt.replace_time_zone(None)


def _in_zone(utc: pl.Expr, dtype: pl.Datetime) -> pl.Expr:
    zoned = utc.dt.replace_time_zone("UTC").dt.convert_time_zone(str(dtype.time_zone))
    return zoned.cast(dtype)


def _offset(instant: pl.Expr) -> pl.Expr:
    return instant.dt.replace_time_zone(None) - _in_utc(instant)


def _on_the_wall_clock(bounds: pl.DataFrame, every: str) -> pl.DataFrame:
    """The grid is laid out at each offset from UTC, and kept where the zone has that offset.

    A time that the clock skips is read as if it had not yet changed. One that it shows twice is
    two points, unless the step is a day or more.
    """
    dtype, pieces = bounds.schema["first"], []
    assert isinstance(dtype, pl.Datetime)
    end = _in_utc(_LAST.max()).dt.offset_by(every) + 2 * _DAY
    days = pl.datetime_range(_in_utc(_FIRST.min()) - _DAY, end, _DAY)
    offsets = bounds.select(_offset(_in_zone(days, dtype)).unique()).to_series().to_list()
    spread = max(offsets) - min(offsets)
    for offset in offsets:
        local = _range(_in_utc(_FIRST) + offset, _in_utc(_LAST) + offset + spread, every)
        grid = _exploded(bounds, local).with_columns(_in_zone(_TIME - offset, dtype))
        ahead = _offset(_TIME) - offset
        skipped = (ahead > timedelta(0)) & (
            _offset(_in_zone(_in_utc(_TIME) - ahead, dtype)) == offset
        )
        kept = ahead == timedelta(0)
        if seconds(every) >= _DAY.total_seconds():
            shown = _TIME.dt.replace_time_zone(None)
            kept &= shown.dt.replace_time_zone(dtype.time_zone, ambiguous="earliest") == _TIME
        pieces.append(grid.filter(kept | skipped))
    return pl.concat(pieces).unique(["group", "time"]).sort("group", "time")


def earlier(times: pl.Series, span: Span) -> pl.Series:
    if isinstance(span, str):
        try:
            return times.dt.offset_by(f"-{span}")
        except pl.exceptions.ComputeError:
            return _earlier_across_a_change(times, span)
    assert isinstance(span, int | float)
    if times.dtype.is_float():
        return times - float(span)
    span = min(math.ceil(span), 2**62)
    return times.clip(span - 2**63) - span


def _earlier_across_a_change(times: pl.Series, span: str) -> pl.Series:
    """Polars 1 raises for a time that the clock skips or repeats. This is the rule of Polars 2."""
    dtype, calendar = times.dtype, calendar_part(span)
    assert isinstance(dtype, pl.Datetime)
    local = _TIME.dt.replace_time_zone(None).dt.offset_by(f"-{calendar or '0d'}")
    plain = local.dt.replace_time_zone(dtype.time_zone, ambiguous="null", non_existent="null")
    before, after = (_offset(_in_zone(local + shift, dtype)) for shift in (-_DAY, _DAY))
    offset = pl.when(_TIME.dt.dst_offset() != timedelta(0)).then(before).otherwise(after)
    rest = timedelta(seconds=seconds(span) - seconds(calendar))
    start = _in_utc(plain).fill_null(local - offset) - rest
    return times.to_frame("time").select(_in_zone(start, dtype)).to_series()
