"""Dates and times as they are spelled in text."""

from dataclasses import dataclass, field

import polars as pl

from polars_het.sources.files.options import ORDERS
from polars_het.sources.spelled_times import iso_times

_MONTHS = "january february march april may june july august september october november december"
_NUMBERED = {
    spelling: f"{i:02}"
    for i, name in enumerate(_MONTHS.split(), start=1)
    for spelling in (name, name[:3], *["sept"] * (i == 9))
}
_PARTS = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?<gap>[-/. ]) ?"
    r"(?<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ] ?(?<c>\d{4}|\d\d?)(?:(?:T|,? )(?<hour>\d\d?)(?<rest>:\d\d(?::\d\d(?:\.\d+)?)?)"
    r"\s?(?<half>[ap]m)? ?(?<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
)
_LOCAL, _ZONED = pl.Datetime("us"), pl.Datetime("us", "UTC")
_a, _b, _c, _hour, _half = map(pl.col, ["a", "b", "c", "hour", "half"])


def _parts(text: pl.Series) -> pl.DataFrame:
    return text.str.extract_groups(_PARTS).struct.unnest()


def is_date(text: pl.Series) -> pl.Series:
    return text.str.contains(_PARTS)


def _as_iso(parts: pl.DataFrame, order: str) -> pl.Series:
    """A year of four digits, or a month's name, overrules the order."""
    named_a, named_b = (~each.str.contains(r"^\d") for each in (_a, _b))
    year_first = (~named_a & (_a.str.len_chars() == 4)) | (
        pl.lit(order == "ymd") & ~named_a & (_c.str.len_chars() < 4)
    )
    month_first = named_a | (pl.lit(order == "mdy") & ~named_b & ~year_first)
    year = pl.when(year_first).then(_a).otherwise(_c)
    month = pl.when(month_first).then(_a).otherwise(_b).str.to_lowercase().replace(_NUMBERED)
    day = pl.when(year_first).then(_c).when(month_first).then(_b).otherwise(_a)
    guessed = pl.when(year < "69").then(pl.lit("20")).otherwise(pl.lit("19"))
    digits = year.str.len_chars()
    century = pl.when(digits == 4).then(pl.lit("")).when(digits == 2).then(guessed)
    hour = _hour.cast(pl.Int32, strict=False)
    hour = (
        pl.when(_half.is_null()).then(hour).otherwise(hour % 12 + 12 * _half.str.contains("[pP]"))
    )
    clock = pl.format(
        " {}{}{}", hour, pl.col("rest"), pl.col("zone").fill_null("").str.to_uppercase()
    )
    spelled = pl.format("{}{}-{}-{}", century, year, month.str.zfill(2), day.str.zfill(2))
    return parts.select(spelled + clock.fill_null("")).to_series()


@dataclass
class Dates:
    """What a column's cells have shown so far."""

    dtype: pl.DataType = field(default_factory=pl.Date)
    orders: set[str] = field(default_factory=lambda: set(ORDERS))  # under which all are dates
    example: str | None = None  # a cell that the order matters to
    misfit: str | None = None
    dotted: bool = True
    spread: tuple[set[str], set[str]] = field(default_factory=lambda: (set(), set()))

    def _is_iso(self, text: pl.Series) -> bool:
        return iso_times(text, self.dtype).null_count() == text.null_count() and bool(
            text.str.contains(r"^\d{4}-").all()
        )

    def see(self, text: pl.Series) -> None:
        if self.misfit is not None or self._is_iso(text := text.unique(maintain_order=True)):
            return
        parts = _parts(text)
        if self.dtype == pl.Date and parts["hour"].count():
            self.dtype = _ZONED if parts["zone"].count() else _LOCAL
        readings = {order: iso_times(_as_iso(parts, order), self.dtype) for order in ORDERS}
        short = parts.select((_c.str.len_chars() < 4) & (_a.str.len_chars() < 4)).to_series()
        versions = short & (parts["gap"] == ".") & ~text.str.contains(r"^\d\d\.\d\d\.")
        possible = self.orders if short.any() else self.orders - {"ymd"}
        self.orders = {order for order in possible if not readings[order].has_nulls()}
        if not self.orders or versions.any():
            best = min(readings.values(), key=pl.Series.null_count)
            self.orders, self.misfit = set(), (text.filter(best.is_null()).extend(text))[0]
        if (differ := readings["dmy"].ne_missing(readings["mdy"]) | short.fill_null(False)).any():
            self.example = self.example or text.filter(differ)[0]
        self.dotted &= bool((parts["gap"] == ".").all())
        for seen, name in zip(self.spread, "ac", strict=True):
            seen.update(parts[name].filter(short.fill_null(False)).unique())
        if self.orders and parts["b"].str.contains(r"^\D").all():  # The month has its name.
            self.orders = self.orders - {"mdy"} or self.orders
        if "mdy" in self.orders and parts["a"].str.contains(r"^\D").all():
            self.orders = {"mdy"}

    @property
    def likely(self) -> set[str]:
        """The orders that convention leaves. A year of two digits is last, if it varies less."""
        orders, (firsts, lasts) = set(self.orders), self.spread
        if len(orders) > 1 and len(lasts) <= len(firsts):
            orders.discard("ymd")
        return orders - {"mdy"} if self.dotted and "dmy" in orders else orders

    def parsed(self, text: pl.Series, order: str) -> pl.Series:
        if self._is_iso(text):
            return iso_times(text, self.dtype)
        distinct = text.drop_nulls().unique()
        times = iso_times(_as_iso(_parts(distinct), order), self.dtype)
        return text.replace_strict(distinct, times, default=None, return_dtype=self.dtype)


def from_numbers(numbers: pl.Series, timed: bool) -> pl.Series:
    """A spreadsheet's serial numbers, or whole numbers such as 20240131."""
    value = pl.first().cast(pl.Float64)
    serial = ((value - 25_569) * 86_400).round().cast(pl.Int64, strict=False) * 10**6
    spelled = (
        value.cast(pl.Int64, strict=False)
        .cast(pl.String)
        .str.to_date("%Y%m%d", strict=False)
        .cast(_LOCAL)
    )
    times = pl.when(value.is_between(61, 110_000)).then(serial.cast(_LOCAL)).otherwise(spelled)
    return numbers.to_frame("n").select(times if timed else times.dt.date()).to_series()
