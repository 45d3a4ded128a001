"""What each column of text holds. Every cell has a say, and nothing ambiguous is guessed."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from polars_het.sources.files import dates
from polars_het.sources.files.dates import Dates, is_date
from polars_het.sources.files.numbers import Numbers, is_number
from polars_het.sources.files.options import FileError, Options, flag

_ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"]
_NEVER_TEXT = ["n/a", "N/A", "N/a", "#N/A", "<NA>", "NULL", "\\N", *_ERRORS]
_DASHES = ["-", "--", "–", "—"]
MISSING = [
    *[*_NEVER_TEXT, *_DASHES, "NA", "na", "n.a.", "N.A.", "NaN", "nan", "NAN", "NaT", "null"],
    *["Null", "None", "none", "missing", ".", "..", "?"],
]
"""In a column of numbers or dates. In one of text, 'NA' may be Namibia."""

_SAMPLE = 1_000


class Reading(NamedTuple):
    dtype: pl.DataType
    parse: Callable[[pl.Series], pl.Series]
    warning: str | None = None
    doubt: str | None = None  # why it cannot be read, unless as the text that it is
    remark: str | None = None  # why it is text, for the error of a model that needs more


def as_text(cells: pl.Series) -> pl.Series:
    """Accents that macOS stores apart would make other groups."""
    return cells.replace(_NEVER_TEXT, None).str.normalize("NFC")


_TEXT = Reading(pl.String(), as_text)


def _known(cells: pl.Series) -> pl.Series:
    return cells.replace(MISSING, None) if cells.is_in(MISSING).any() else cells


@dataclass
class Column:
    """What its cells have shown so far."""

    name: str
    asked: str | None  # the type that the user gave
    kind: str | None = None  # that most of its first cells have
    markers: set[str] = field(default_factory=set)
    numbers: Numbers = field(default_factory=Numbers)
    times: Dates = field(default_factory=Dates)

    def see(self, cells: pl.Series) -> None:
        missing = (cells := cells.drop_nulls()).is_in(MISSING)
        self.markers.update(cells.filter(missing).unique())
        if (cells := cells.filter(~missing)).is_empty() or self.asked == "text":
            return
        self.kind = self.kind or _kind(cells.head(_SAMPLE))
        if self.kind == "number" or self.asked == "number":
            self.numbers.see(cells)
        elif self.kind == "date" or self.asked == "date":
            self.times.see(cells)
        elif self.kind == "flag" and not _is_flag(cells).all():
            self.kind = "text"


def _is_flag(cells: pl.Series) -> pl.Series:
    return cells.str.to_lowercase().is_in(["true", "false"])


def _kind(cells: pl.Series) -> str:
    for kind, test in (("flag", _is_flag), ("number", is_number), ("date", is_date)):
        if 2 * test(cells).sum() >= len(cells):
            return kind
    return "text"


@dataclass(frozen=True)
class Conventions:
    """Those of a file. A column that fits two follows the others, if they agree."""

    columns: Mapping[str, Column]
    options: Options
    separators: Collection[str | None]  # of its files

    def reading(self, name: str) -> Reading:
        column = self.columns[name]
        if column.asked == "text":
            return _TEXT
        if column.asked == "number" or column.kind == "number":
            found = self._numbers(column)
            return _dated(column, found) if column.asked == "date" and not found.doubt else found
        if column.asked == "date" or column.kind == "date":
            return self._dates(column)
        if column.kind == "flag":
            return Reading(pl.Boolean(), lambda cells: _known(cells).str.to_lowercase() == "true")
        if column.kind is None:  # It has no value.
            return Reading(pl.Float64(), lambda cells: _known(cells).cast(pl.Float64))
        others = (each for each in self.columns.values() if each.kind == "number")
        if "NA" in column.markers and any("NA" in each.markers for each in others):
            text = f"'NA' stays text in {name!r}; if it is missing there too, {flag('null', 'NA')}"
            return _TEXT._replace(warning=text)
        return _TEXT

    def _failed(self, column: Column, why: str) -> Reading:
        if column.asked is not None:
            return _TEXT._replace(doubt=why)
        return _TEXT._replace(remark=why)

    def _decimal(self, numbers: Numbers) -> list[str]:
        fitting = numbers.decimals
        if self.options.decimal is not None:
            return [mark for mark in fitting if mark == self.options.decimal]
        if len(fitting) < 2 or not numbers.marks:
            return fitting[:1]
        others = (each.numbers.decimals for each in self.columns.values() if each.kind == "number")
        shown = {marks[0] for marks in others if len(marks) == 1}
        if "," in self.separators and "," not in numbers.marks:
            shown.add(".")
        return list(shown) if len(shown) == 1 else fitting

    def _numbers(self, column: Column) -> Reading:
        name, numbers = column.name, column.numbers
        marks, units = self._decimal(numbers), sorted(numbers.units.keys() - {""})
        if numbers.code is not None and not numbers.marks and column.asked is None:
            way = flag("type", f"{name}=number")
            return self._failed(
                column, f"{name!r} has {numbers.code!r}, like a code; or else {way}"
            )
        if not marks:
            cells = list(dict.fromkeys(numbers.misfits.values()))
            odd = [cell for cell in cells if not is_number(pl.Series([cell])).item()]
            shown = map(repr, odd[:1] or cells or numbers.units.values())
            why = f"{name!r} has {' and '.join(shown)}"
            if odd:
                why += (
                    f" among its numbers. Correct it, or drop it with {flag('null', repr(odd[0]))}"
                )
            else:
                why += ", which do not fit one decimal mark and one unit. Correct the file"
            return self._failed(column, why)
        if marks == [","] and "." in numbers.marks and "," in self.separators != {","}:
            why = f"{name!r} has {numbers.marks['.']!r} and decimal commas, in files that differ"
            return _TEXT._replace(doubt=f"{why} in their separator; save them all in one way")
        if len(marks) > 1:
            cell = next(iter(numbers.marks.values()))
            return _TEXT._replace(
                doubt=f"{name!r} has {cell!r}, whose mark may be decimal or separate thousands. "
                f"Name the decimal mark with {flag('decimal', '.', ',')}"
            )
        warning = None
        if units and units[0].isalpha():
            warning = f"{name!r} is read as numbers, without the unit {units[0]!r}"
        if column.markers.intersection(_DASHES):
            warning = f"a dash in {name!r} is read as missing; if it means 0, correct the file"
        return Reading(
            numbers.dtype(marks[0]), lambda cells: numbers.parsed(_known(cells), marks[0]), warning
        )

    def _dates(self, column: Column) -> Reading:
        name, times = column.name, column.times
        orders = times.likely
        if times.example is None:
            orders = set(sorted(times.orders)[:1])
        elif self.options.date_order is not None:
            orders = times.orders & {self.options.date_order}
        elif len(orders) > 1:
            others = (each.times for each in self.columns.values() if each.kind == "date")
            shown = {min(each.orders) for each in others if each.example and len(each.orders) == 1}
            orders = orders & shown if len(shown) == 1 and shown < orders else orders
        if not orders:
            cell = times.misfit or times.example
            return self._failed(
                column, f"{name!r} has {cell!r}, which does not fit its other dates"
            )
        if len(orders) > 1:
            return _TEXT._replace(
                doubt=f"{name!r} has dates such as {times.example!r}, whose order is ambiguous. "
                f"Name it with {flag('date_order', *sorted(orders))}"
            )
        return Reading(times.dtype, lambda cells: times.parsed(_known(cells), min(orders)))


def _dated(column: Column, numbers: Reading) -> Reading:
    timed = numbers.dtype.is_float()

    def parse(cells: pl.Series) -> pl.Series:
        times = dates.from_numbers(values := numbers.parse(cells), timed)
        if times.null_count() > values.null_count():
            odd = values.filter(times.is_null()).drop_nulls()[0]
            raise FileError(f"{column.name!r} has {odd}, which is no date of a spreadsheet")
        return times

    return Reading(pl.Datetime("us") if timed else pl.Date(), parse)
