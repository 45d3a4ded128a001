"""Between Spark's columns and Polars'. On Spark they go by position, so that any name is safe."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, TypeAlias

import polars as pl
import pyarrow as pa
from pyspark.sql import types
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from polars_het.common.tables import Schema
from polars_het.model.expression_trees import probe

SparkFrame: TypeAlias = Any

_CHUNK_BYTES = 2**25


def by_position(frame: SparkFrame) -> SparkFrame:
    return frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))


def _arrow_type(spark_type: Any) -> pa.DataType:
    # Only later versions of Spark ask for the time zone.
    zone = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(spark_type, **zone)


def session_zone(frame: SparkFrame) -> str | None:
    """Polars' name for the session's time zone, if it has one. It has none for +05:30."""
    zone: str = frame.sparkSession.conf.get("spark.sql.session.timeZone")
    if whole := re.fullmatch(r"(?:UTC?|GMT)?([-+]\d\d?)(?::?00){0,2}", zone):
        zone = f"Etc/GMT{-int(whole[1]):+d}"
    try:
        pl.Series([0]).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(zone).dt.hour()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return "UTC" if zone == "Z" else None
    return zone


def polars_schema(frame: SparkFrame) -> Schema:
    """Timestamps are in the session's time zone, as Spark shows them, or else in UTC."""
    zone = session_zone(frame) or "UTC"

    def dtype(spark_type: Any) -> pl.DataType:
        try:
            arrow = _arrow_type(spark_type)
            if isinstance(spark_type, types.TimestampType):
                arrow = pa.timestamp("us", zone)
            return pl.Series(pa.array([], arrow)).dtype
        except (TypeError, pa.ArrowNotImplementedError, pl.exceptions.PolarsError):
            return (
                pl.Datetime("us", "UTC")
                if isinstance(spark_type, types.TimestampType)
                else pl.Struct({})
            )

    schema = {field.name: dtype(field.dataType) for field in frame.schema}
    if len(schema) < len(frame.columns):
        raise ValueError(
            f"the frame has two columns of one name, among {frame.columns}; rename one"
        )
    return schema


def spark_type(dtype: pl.DataType) -> Any:
    if dtype in (pl.String, pl.Enum, pl.Categorical):
        return types.StringType()
    if isinstance(dtype, pl.List):
        return types.ArrayType(spark_type(dtype.inner))  # type: ignore[arg-type]
    if isinstance(dtype, pl.Struct):
        fields = dtype.to_schema().items()
        return types.StructType([types.StructField(n, spark_type(d)) for n, d in fields])  # type: ignore[arg-type]
    if dtype.is_unsigned_integer():
        return types.LongType()
    return from_arrow_type(pl.Series(dtype=dtype).to_arrow().type, prefer_timestamp_ntz=True)


def struct(dtypes: Iterable[Any]) -> Any:
    return types.StructType([types.StructField(f"c{i}", dtype) for i, dtype in enumerate(dtypes)])


def to_arrow(frame: pl.DataFrame, schema: Any) -> pa.Table:
    """The frame in the types and under the names of a Spark schema."""
    target = pa.schema([(field.name, _arrow_type(field.dataType)) for field in schema])
    columns = zip(frame.to_arrow().columns, target, strict=True)
    return pa.table([column.cast(field.type) for column, field in columns], schema=target)


def to_spark(session: Any, frame: pl.DataFrame, dtypes: Sequence[Any] | None = None) -> SparkFrame:
    schema = struct(map(spark_type, frame.dtypes) if dtypes is None else dtypes)
    return session.createDataFrame(to_arrow(frame, schema), schema).toDF(*frame.columns)


def chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches are too short for grouped sums, so several make a chunk."""
    pending: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        pending.append(batch)
        size += batch.nbytes
        if size >= _CHUNK_BYTES:
            yield pa.Table.from_batches(pending)
            pending, size = [], 0
    if pending:
        yield pa.Table.from_batches(pending)


def _in_utc(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spark labels instants with the session's zone, which Polars may not know."""
    zoned = pa.types.is_timestamp(column.type) and column.type.tz is not None
    return column.cast(pa.timestamp(column.type.unit, "UTC")) if zoned else column


@dataclass(frozen=True)
class Reader:
    """Makes a Polars frame of a worker's rows. Columns that the model never reads are null."""

    schema: Schema
    places: Mapping[str, str]  # the Spark name of each column that is read

    @staticmethod
    def of(schema: Schema, prepare: Callable[[pl.LazyFrame], pl.LazyFrame]) -> "Reader":
        read = probe(schema, prepare).columns or list(schema)[:1]
        return Reader(schema, {name: f"c{i}" for i, name in enumerate(schema) if name in read})

    @property
    def columns(self) -> list[str]:
        return list(self.places.values())

    def __call__(self, table: pa.Table | None) -> pl.DataFrame:
        if table is None or not table.num_rows:
            return pl.DataFrame(schema=self.schema)
        return pl.DataFrame(
            pl.Series(name, _in_utc(table[self.places[name]])).cast(dtype).rechunk()
            if name in self.places
            else pl.Series(name, [None], dtype=pl.Null)
            .new_from_index(0, table.num_rows)
            .cast(dtype)
            for name, dtype in self.schema.items()
        )
