"""Dates and times that are spelled as ISO 8601 has them."""

from collections.abc import Callable

import polars as pl


def only_iso_times(
    text: pl.Series, dtype: pl.DataType, complaint: Callable[[str], Exception]
) -> pl.Series:
    """The times. It raises the complaint about the first text that is none."""
    if (times := iso_times(text, dtype)).null_count() > text.null_count():
        raise complaint(text.filter(times.is_null()).drop_nulls()[0])
    return times


def iso_times(text: pl.Series, dtype: pl.DataType) -> pl.Series:
    """The times, and null for other text. A date alone is its midnight."""
    if not isinstance(dtype, pl.Datetime):
        return text.str.to_date("%Y-%m-%d", strict=False)
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)$", "${1} 00:00").str.replace(
        r"(\d)T(\d)", "${1} ${2}"
    )
    text = text.str.replace(r"^(\S+ \d\d?:\d\d)($|[^:])", "${1}:00${2}")
    if dtype.time_zone is None:
        return text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    text = text.str.replace(r" ?(Z|UTC)$", "+00:00").str.replace(r" ([-+][\d:]+)$", "${1}")
    return text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f%#z", time_unit="us", strict=False)
