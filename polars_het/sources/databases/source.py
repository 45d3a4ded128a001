"""A table or a query as a source. A fit keeps the columns that it fetched, as one snapshot."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_het.engine.recounting import Recounts
from polars_het.sources.base import lazy_fitter
from polars_het.sources.databases.connections import Connector
from polars_het.sources.databases.vendors import VENDORS, Column, Vendor, quoted
from polars_het.sources.foreign.arrow import BATCH_ROWS, plain, require_distinct
from polars_het.sources.foreign.source import Scan, ScanSource
from polars_het.sources.query import Model
from polars_het.sources.reading.budget import Survey, budget
from polars_het.sources.reading.kept import Kept
from polars_het.sources.reading.shelf import Stream
from polars_het.sources.runner import Runner


@dataclass(frozen=True, eq=False)
class _Rows:
    vendor: Vendor
    source: str  # in SQL
    columns: Mapping[str, Column]

    def fetch(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """One statement, which the database answers from one state of its tables."""
        columns = [self.columns[name] for name in names]
        query, extra = self.vendor.query(self.source, columns)
        yield pl.DataFrame(schema={name: self.columns[name].dtype for name in names})
        try:
            with closing(self.vendor.connector.batches(query)) as batches:
                for batch in filter(len, batches):
                    for start in range(extra, len(batch), BATCH_ROWS):
                        arrays = batch.slice(start, BATCH_ROWS).columns
                        yield pl.DataFrame(list(map(self._series, names, arrays)))
                    extra = 0
        except ValueError as error:
            if place := re.search(r"Type mismatch in column (\d+)", str(error)):
                raise self._mixed(names[int(place[1])]) from None
            raise

    def _series(self, name: str, array: Any) -> pl.Series:
        values = self.columns[name].finish(plain(name, array))
        if values.dtype != self.columns[name].dtype:
            raise self._mixed(name)
        return values

    def _mixed(self, name: str) -> ValueError:
        return ValueError(
            f"{name!r} should be {self.columns[name].dtype}, but has values of another type, such "
            "as fractions among whole numbers, or text among numbers. Use `query`, which takes "
            f"fractions, and convert any text there, as with nullif({quoted(name)}, '')."
        )


class _Snapshot:
    """The columns that a fit has fetched."""

    def __init__(self, rows: Scan) -> None:
        self._rows, self._names, self._kept = rows, list[str](), Kept([], 0)

    def _with(self, wanted: Sequence[str]) -> Kept:
        if not set(wanted) <= set(had := self._names):
            names = list(dict.fromkeys([*had, *wanted]))
            kept = Kept(self._rows.read(names), budget() / 2)  # It outlasts the verb.
            if had and _checksum(kept, had) != _checksum(self._kept, had):
                raise ValueError(
                    f"this needs {names[len(had)]!r}, which the fit did not fetch, and the "
                    "database's rows have changed since. Fit again, with this in the same call."
                )
            self._names, self._kept = names, kept
        return self._kept

    def read(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._with(names).columns(names)

    def survey(self, columns: pl.LazyFrame) -> Survey:
        return Survey(True, self._with(columns.collect_schema().names()).height)


def _checksum(kept: Kept, names: Sequence[str]) -> int:
    """It does not depend on the rows' order."""
    return sum(int((batch.hash_rows() // 2**24).sum()) for batch in kept.columns(names))


class DatabaseSource(ScanSource):
    @staticmethod
    def of(
        connection: Any, table: str | Sequence[str] | None, query: str | None
    ) -> "DatabaseSource":
        if (table is None) == (query is None):
            raise TypeError("a database needs either `table` or `query`")
        connector = Connector.of(connection)
        vendor, parts = VENDORS.get(connector.vendor, Vendor)(connector), list[str]()
        if query is not None:
            source = "(\n{}\n)".format(re.sub(r""";(\s|;|--[^\n'"]*)*$""", "", query))
        else:
            parts = [table] if isinstance(table, str) else list(table or ())
            if isinstance(table, str) and "." in table and not vendor.has_table(table):
                parts = table.split(".", 1)
            source = ".".join(map(quoted, parts))
        empty, *_ = connector.batches(f"SELECT * FROM {source} AS t LIMIT 0")
        fields = empty.schema
        require_distinct(fields.names)
        columns = dict(zip(fields.names, vendor.columns(source, fields, parts), strict=True))
        schema = pl.Schema({name: column.dtype for name, column in columns.items()})
        return DatabaseSource(Scan(schema, _Rows(vendor, source, columns).fetch))

    def runner(self, model: Model) -> Runner:
        snapshot = _Snapshot(self.scan)
        stream = Stream(
            self.scan._replace(read=snapshot.read).lazy(),
            lambda columns: snapshot.read(columns.collect_schema().names()),
            snapshot.survey,
        )
        return Runner(lazy_fitter(stream, model, Recounts()))
