"""Files of text or cells, read once and then typed."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from polars_het.common.warning import warn
from polars_het.sources.batches import deferred
from polars_het.sources.files import records, workbooks
from polars_het.sources.files.columns import Column, Conventions, Reading
from polars_het.sources.files.delimited import (
    Delimited,
    IrregularError,
    Opener,
    framed,
)
from polars_het.sources.files.layout import BLANKS, HEAD_ROWS, Layout, layout_of
from polars_het.sources.files.options import FileError, Options, flag
from polars_het.sources.files.totals import ROW, Margins
from polars_het.sources.reading.kept import Kept


def _tidy(cells: pl.Expr, options: Options) -> pl.Expr:
    return cells.str.strip_chars(BLANKS).replace(["", *options.null], None)


@dataclass(frozen=True, eq=False)
class Sheet:
    """One file's rows. Its columns are named by their places, and the last is ROW."""

    name: str
    places: dict[str, str]  # of its columns, by their names
    rows: Kept
    margins: Margins
    separator: str | None = None
    typed: Mapping[str, pl.DataType] = field(default_factory=dict)  # by place, unless all are text

    def dtype(self, name: str) -> pl.DataType:
        return self.typed.get(self.places[name], pl.String())

    @staticmethod
    def of(
        name: str,
        layout: Layout,
        batches: Iterable[pl.DataFrame],
        options: Options,
        room: float,
        separator: str | None = None,
    ) -> "Sheet":
        def tidied() -> Iterator[pl.DataFrame]:
            first = layout.skipped + 1
            for batch in batches:
                numbers = pl.int_range(first, first + batch.height).alias(ROW)
                yield batch.select(_tidy(pl.all(), options), numbers)
                first += batch.height

        margins = Margins(name, layout.names, options.totals)
        rows = Kept(margins.watched(tidied()), room)
        margins.settle(rows)
        places = {}
        for j, title in enumerate(layout.names):
            if title or any(batch[str(j)].count() for batch in rows):
                places[unicodedata.normalize("NFC", title) or f"column_{j + 1}"] = str(j)
        return Sheet(name, places, rows, margins, separator)

    @staticmethod
    def of_text(opened: Opener, name: str, options: Options, room: float) -> "Sheet":
        try:
            file = Delimited.of(opened, name, options)
            try:
                return Sheet.of(name, file.layout, file.fast(), options, room, file.separator)
            except IrregularError:
                return Sheet.of(name, file.layout, file.careful(), options, room, file.separator)
        except UnicodeError as error:
            way = flag("encoding", "NAME")
            raise FileError(f"{name} cannot be decoded ({error}); give {way}") from None

    @staticmethod
    def of_workbook(path: Path, options: Options, room: float) -> "Sheet":
        rows = workbooks.rows_of(path, options)
        layout = layout_of(
            rows[: HEAD_ROWS + (options.skip_rows or 0)], options.skip_rows, str(path)
        )
        batches = framed(rows[layout.skipped :], len(layout.names))
        return Sheet.of(str(path), layout, batches, options, room)

    @staticmethod
    def of_json(opened: Opener, name: str, options: Options, room: float) -> "Sheet":
        frame = records.frame_of(opened, name, options)
        places = {title: str(j) for j, title in enumerate(frame.columns)}
        frame.columns = list(places.values())
        frame = frame.with_columns(_tidy(pl.col(pl.String), options)).with_row_index(ROW, 1)
        return Sheet(
            name, places, Kept([frame], room), Margins(name, [], "keep"), ",", frame.schema
        )

    def batches(self) -> Iterator[pl.DataFrame]:
        return self.margins.left(self.rows)

    def named_as(self, other: "Sheet") -> "Sheet":
        """With the other's letter case."""
        theirs = {name.casefold(): name for name in other.places if name not in self.places}
        places = {theirs.get(name.casefold(), name): at for name, at in self.places.items()}
        if odd := sorted(set(places) ^ set(other.places)):
            raise FileError(f"only one of {other.name} and {self.name} has the column {odd[0]!r}")
        return replace(self, places=places)


@dataclass(frozen=True, eq=False)
class Table:
    sheets: Sequence[Sheet]
    readings: dict[str, Reading]

    @staticmethod
    def of(sheets: Sequence[Sheet], options: Options) -> "Table":
        sheets = [sheet.named_as(sheets[0]) for sheet in sheets]
        asked = {name.casefold(): kind for name, kind in options.types.items()}
        columns = {name: Column(name, asked.get(name.casefold())) for name in sheets[0].places}
        # JSON gives types of its own. A column that is text in any file is text in all.
        dtypes = {name: [sheet.dtype(name) for sheet in sheets] for name in columns}
        texts = [name for name in columns if pl.String in dtypes[name] or columns[name].asked]
        for sheet in sheets:
            for batch in sheet.batches():
                for name in texts:
                    columns[name].see(batch[sheet.places[name]].cast(pl.String))
        found = Conventions(columns, options, {sheet.separator for sheet in sheets})
        readings = {
            name: _of_text(found.reading(name)) if name in texts else _as_it_is(dtypes[name])
            for name in columns
        }
        return Table(sheets, readings)

    def require_exact(self, name: str) -> None:
        """Raise if a column of keys would merge such labels as 1.1 and 1.10."""
        if (reading := self.readings[name]).dtype != pl.Float64:
            return
        found = (
            batch[each.places[name]].unique() for each in self.sheets for batch in each.batches()
        )
        cells = pl.concat(each.cast(pl.String) for each in found).drop_nulls().unique().sort()
        values = reading.parse(cells)
        if len(same := cells.filter(values.is_duplicated() & (values % 1 != 0))):
            raise FileError(
                f"{name!r} has {same[0]!r} and {same[1]!r}, which are one number. If they are "
                f"labels, give {flag('type', f'{name}=text')}, and otherwise {name}=number"
            )

    def lazy(self, strict: Iterable[str] | None = None) -> pl.LazyFrame:
        """An ambiguous column raises when it is read, or stays text unless it is `strict`."""
        schema = {name: each.dtype for name, each in self.readings.items()}
        checked, warned = set(schema if strict is None else strict), set[str]()

        def run(needed: Sequence[str], _: object) -> Iterator[pl.DataFrame]:
            names = list(dict.fromkeys(needed))
            for name in checked.intersection(names):
                if (reading := self.readings[name]).doubt:
                    raise FileError(reading.doubt)
                if reading.warning and name not in warned:
                    warned.add(name)
                    warn(reading.warning)
            names = names or list(schema)[:1]
            yield pl.DataFrame(schema={name: schema[name] for name in names})
            for sheet in self.sheets:
                for batch in sheet.batches():
                    yield pl.DataFrame(
                        {
                            name: self.readings[name].parse(batch[sheet.places[name]])
                            for name in names
                        }
                    )

        return deferred(run, schema)


def _as_it_is(dtypes: Sequence[pl.DataType]) -> Reading:
    empties = (pl.DataFrame(schema={"values": each}) for each in dtypes)
    dtype = pl.concat(empties, how="vertical_relaxed").dtypes[0]
    dtype = pl.Float64() if dtype == pl.Null else dtype
    return Reading(dtype, lambda values: values.cast(dtype))


def _of_text(reading: Reading) -> Reading:
    return reading._replace(parse=lambda cells: reading.parse(cells.cast(pl.String)))
