"""A DuckDB relation, streamed in the Polars types that mean what its own do."""

import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from polars_het.sources.foreign.arrow import BATCH_ROWS, coded, plain, require_distinct
from polars_het.sources.foreign.source import Scan
from polars_het.sources.reading.budget import Survey

_AS_TEXT = {"uuid", "bit", "time with time zone", "union", "variant", "geometry", "type", "varchar"}
_WHOLE = {"hugeint", "uhugeint", "bignum", "varint"}
# Under any collation, one of these pairs is in another order than its bytes are.
_PROBES = [("A", "a"), ("a", "\u00e1"), ("e\u0301", "\u00e9"), ("B", "a")]
_COSTLY = re.compile(
    r"[_ ]JOIN\b|(GROUP|ORDER)[_ ]BY|\bWINDOW\b|READ_(CSV|JSON|XLSX)|POSTGRES_|MYSQL_|SQLITE_",
    re.IGNORECASE,
)
_ALTERED = "the relation's columns, types or time zone have changed since `het.on`; call it again"


def _quoted(text: str, mark: str = "'") -> str:
    return mark + text.replace(mark, mark * 2) + mark


def _reader(relation: Any) -> Any:
    stream = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader
    return stream(BATCH_ROWS)


def _selected(place: str, kind: Any) -> str:
    """A value that Arrow holds exactly."""
    if kind.id == "enum":
        return f"enum_code({place})"
    if kind.id == "interval":  # A month has 30 days, as when DuckDB compares intervals.
        return f"epoch_us({place})"
    if kind.id in _WHOLE:
        return f"{place}::HUGEINT"
    return f"{place}::VARCHAR" if kind.id in _AS_TEXT else place


def _require_ordinary(name: str, times: Any) -> None:
    """An error in DuckDB's own query would abort the user's transaction."""
    bits = times.type.bit_width
    ends = pc.min_max(times.view(pa.int32() if bits == 32 else pa.int64())).as_py().values()
    limit, what = 2 ** (bits - 1) - 1, "an infinite time"
    if pa.types.is_time(times.type):
        limit, what = 86_400 * 10 ** (9 if times.type.unit == "ns" else 6), "the time 24:00"
    if any(abs(end or 0) >= limit for end in ends):
        raise pl.exceptions.ComputeError(
            f"{name!r} has {what}, which Polars cannot hold; filter or replace it"
        )


def _series(name: str, values: Any, kind: Any) -> pl.Series:
    values = getattr(values, "storage", values)  # of `arrow_lossless_conversion`
    if pa.types.is_temporal(values.type):
        _require_ordinary(name, values)
    if kind.id in _WHOLE:
        return plain(name, values.view(pa.decimal128(38, 0))).to_physical()
    series = plain(name, values)
    if kind.id == "enum":
        labels = dict(kind.children)["values"]
        return coded(name, series, labels, pl.Enum(labels))
    casts = {"interval": pl.Duration("us"), "boolean": pl.Boolean()}
    return series.cast(casts[kind.id]) if kind.id in casts else series


class Relation:
    def __init__(self, relation: Any) -> None:
        # Straight on a join, a column's number would count the keys that USING hides.
        self._relation = relation.project("*")
        self._columns = self._present_columns()
        self._lock, self._readers, self._failures = threading.RLock(), list[Any](), 0

    def _present_columns(self) -> dict[str, tuple[str, Any]]:
        """Each one's place and type. DuckDB numbers a name that has come before."""
        bound = self._relation.project("*")
        require_distinct(bound.columns)
        both = enumerate(zip(bound.columns, bound.types, strict=True), 1)
        return {name: (f"#{i}", kind) for i, (name, kind) in both}

    def _require_same(self, names: Sequence[str]) -> None:
        now = self._present_columns()
        for name in names:
            if list(map(str, now.get(name, ()))) != list(map(str, self._columns[name])):
                raise pl.exceptions.ComputeError(_ALTERED)

    def _projected(self, names: Sequence[str]) -> Any:
        values = (_selected(*self._columns[name]) for name in names)
        return self._relation.project(", ".join(f"{v} AS c{i}" for i, v in enumerate(values)))

    def _frame(self, names: Sequence[str], arrays: Sequence[Any]) -> pl.DataFrame:
        kinds = (self._columns[name][1] for name in names)
        return pl.DataFrame(list(map(_series, names, arrays, kinds)))

    def scan(self) -> Scan:
        every = list(self._columns)
        types = _reader(self._projected(every).limit(0)).read_all().schema.types
        dtypes = self._frame(every, [pa.nulls(0, each) for each in types]).schema

        def batches(names: Sequence[str], failures: int) -> Iterator[pl.DataFrame]:
            yield (empty := pl.DataFrame(schema={name: dtypes[name] for name in names}))
            for batch in self._stream(names, failures):
                frame = self._frame(names, batch.columns)
                if frame.schema != empty.schema:
                    raise pl.exceptions.ComputeError(_ALTERED)
                yield frame

        def read(names: Sequence[str]) -> Iterator[pl.DataFrame]:
            return batches(names, self._failures)

        return Scan(dtypes, read, self.spellings, self.release, self.survey)

    def survey(self) -> Survey:
        with self._lock:
            if _COSTLY.search(plan := self._relation.explain()):
                return Survey()
            if "filter" in plan.lower():
                return Survey(True)
            return Survey(True, self._relation.aggregate("count(*)").fetchall()[0][0])

    def _stream(self, names: Sequence[str], failures: int) -> Iterator[Any]:
        """It raises once there have been more than so many `failures`, and never ends early."""
        reader = None
        try:
            while True:
                with self._lock:
                    if self._failures > failures:
                        raise pl.exceptions.ComputeError("another verb on this relation has failed")
                    if reader is None:
                        self._require_same(names)
                        self._readers.append(reader := _reader(self._projected(names)))
                    if (batch := next(reader, None)) is None:
                        return
                yield batch
        finally:
            with self._lock:
                if reader in self._readers:
                    self._readers.remove(reader)
                    reader.close()  # type: ignore[union-attr]

    def release(self) -> None:
        """End the open streams, as one of them blocks the user's connection."""
        with self._lock:
            self._failures += 1
            while self._readers:
                self._readers.pop().close()

    def spellings(self, name: str) -> Mapping[str, str]:
        """The spellings that a collation joins. Only a column that has one is read."""
        place, kind = self._columns[name]
        column = self._relation.project(f"{place} AS c")
        return _spellings(column) if str(kind) == "VARCHAR" and _has_collation(column) else {}


def _has_collation(column: Any) -> bool:
    tests = (f"coalesce(c, {_quoted(a)}) >= {_quoted(b)}" for a, b in _PROBES)
    nothing = column.limit(0).aggregate("first(c) AS c")
    return bool(nothing.project(" OR ".join(tests)).fetchall()[0][0])


def _spellings(column: Any) -> dict[str, str]:
    distinct = column.filter("c IS NOT NULL").aggregate(
        "first(c) AS c, encode(c) AS bytes", "encode(c)"
    )
    ranked = distinct.project("bytes, dense_rank() OVER (ORDER BY c ASC) AS place").order(
        "place ASC, bytes ASC"
    )
    firsts: dict[int, str] = {}
    return {
        (text := spelled.decode()): firsts.setdefault(place, text)
        for spelled, place in ranked.fetchall()
    }
