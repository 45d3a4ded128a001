"""For groups that each fit a worker: shuffle by a hash of the keys, and fit a bucket at a time."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark.sql import functions, types

from polars_het.engine.seam.base import Step
from polars_het.fitting.fit import Fit
from polars_het.model.inputs import Inputs
from polars_het.sources.base import FrameSource
from polars_het.sources.fitters.base import T
from polars_het.sources.query import Model, Query
from polars_het.sources.spark.arrow import Reader, SparkFrame, chunks, struct, to_arrow

_BUCKET_ROWS = 1_000_000
_LEAST_BUCKETS = 8

Columns = Callable[[pl.DataFrame, pl.DataFrame], Sequence[pl.Series]]


class Sizes(NamedTuple):
    n_rows: int
    n_groups: int
    largest: int

    @property
    def n_buckets(self) -> int:
        return max(_LEAST_BUCKETS, -(-self.n_rows // _BUCKET_ROWS))


def hashed(
    frame: SparkFrame, reader: Reader, inputs: Inputs, prepare: Step | None = None
) -> SparkFrame:
    """Add `hash`. Spark computes it if the keys are plain columns and no `prepare` is given."""
    refs = [key.ref for key in inputs.row_keys]
    if not refs:
        return together(frame)
    if prepare is None and all(ref.expr is None for ref in refs):
        return frame.withColumn(
            "hash", functions.xxhash64(*(reader.places[ref.name] for ref in refs))
        )
    slots, keyed = [key.slot for key in inputs.row_keys], prepare or inputs.wide

    def add_hash(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in chunks(batches):
            keys = keyed(reader(table).lazy()).select(slots).cast({pl.Categorical: pl.String})
            hashes = keys.collect().hash_rows(seed=0).reinterpret(signed=True)
            yield from table.append_column("hash", hashes.to_arrow()).to_batches()

    return frame.mapInArrow(add_hash, _with_fields(frame.schema, [("hash", types.LongType())]))


def together(frame: SparkFrame) -> SparkFrame:
    """Add one `hash` for all rows."""
    return frame.withColumn("hash", functions.lit(0).cast("long"))


def _with_fields(schema: Any, fields: Iterable[tuple[str, Any]]) -> Any:
    return types.StructType([*schema, *(types.StructField(*field) for field in fields)])


def measure(frame: SparkFrame) -> Sizes:
    """The sizes of a frame with `hash`. Three numbers reach the driver."""
    counts = frame.groupBy("hash").count()
    row = counts.agg(
        functions.sum("count"), functions.count("count"), functions.max("count")
    ).first()
    return Sizes(*(value or 0 for value in row))


def numbered(frame: SparkFrame) -> SparkFrame:
    """Add `row`, which keeps the input order through a shuffle."""
    return frame.withColumn("row", functions.monotonically_increasing_id())


def in_buckets(frame: SparkFrame, sizes: Sizes) -> Any:
    bucket = functions.pmod("hash", functions.lit(sizes.n_buckets))
    return frame.withColumn("bucket", bucket).drop("hash").groupBy("bucket")


def _in_input_order(table: pa.Table) -> pa.Table:
    return table.sort_by("row") if table.num_rows else table


def _sorted(frame: SparkFrame, *by: Any) -> SparkFrame:
    """Sorting samples its input first. The shuffle here spares it from fitting everything twice."""
    spread = frame.repartition(*(functions.col(name) for name in frame.columns[:1]), "row")
    return (
        spread.withColumn("tie", functions.spark_partition_id())
        .orderBy(*by, "row", "tie")
        .drop("row", "tie")
    )


def table(
    buckets: Any, reader: Reader, model: Model, query: Query, dtypes: Sequence[Any]
) -> SparkFrame:
    schema, result = _with_fields(struct(dtypes), [("row", types.LongType())]), query.schema(model)

    def fit_bucket(rows: pa.Table) -> pa.Table:
        runner = FrameSource(reader(_in_input_order(rows))).runner(model)
        frame = runner.collect(model, replace(query, alpha=None))
        return to_arrow(frame.hstack([pl.Series("__het_row", np.arange(frame.height))]), schema)

    frame = buckets.applyInArrow(fit_bucket, schema)
    if query.alpha is not None:
        first = len(result) - len(query.columns) - (model.inputs.stack is not None)

        def adjust_all(rows: pa.Table) -> pa.Table:
            evidence = rows.select(schema.names[first:-1]).rename_columns(list(result)[first:])
            adjusted = to_arrow(
                query.finished(model, pl.DataFrame(evidence)), struct(dtypes[first:])
            )
            return pa.table([*rows.columns[:first], *adjusted.columns, rows["row"]], schema.names)

        frame = frame.groupBy(functions.lit(0).alias("all")).applyInArrow(adjust_all, schema)
    keys = (functions.col(name).asc_nulls_last() for name in schema.names[: len(model.inputs.keys)])
    return _sorted(frame, *keys).toDF(*result)


def each(buckets: Any, reader: Reader, model: Model, read: Callable[[Fit], T]) -> list[T]:
    """What is read off each bucket's fit comes to the driver."""

    def read_bucket(rows: pa.Table) -> pa.Table:
        runner = FrameSource(reader(_in_input_order(rows))).runner(model)
        return pa.table({"read": [pickle.dumps(runner.each(model, read, ordered=True))]})

    found = buckets.applyInArrow(read_bucket, "read binary").collect()
    return [piece for row in found for piece in pickle.loads(row.read)]


def with_columns(table: pa.Table, columns: Iterable[pl.Series]) -> pa.Table:
    for i, column in enumerate(columns):
        table = table.append_column(f"new{i}", column.to_arrow())
    return table


def widened(schema: Any, count: int) -> Any:
    return _with_fields(schema, ((f"new{i}", types.DoubleType()) for i in range(count)))


def augment(
    frame: SparkFrame,
    sizes: Sizes,
    reader: Reader,
    columns: Callable[[pl.DataFrame], Sequence[pl.Series]],
    count: int,
) -> SparkFrame:
    """The new columns of a frame with `row` and `hash`."""

    def augment_bucket(rows: pa.Table) -> pa.Table:
        rows = _in_input_order(rows).drop_columns("bucket")
        return with_columns(rows, columns(reader(rows)))

    schema = widened(frame.drop("hash").schema, count)
    return _sorted(in_buckets(frame, sizes).applyInArrow(augment_bucket, schema))


def predict(
    frames: tuple[SparkFrame, SparkFrame],
    sizes: Sizes,
    readers: tuple[Reader, Reader],
    columns: Columns,
    count: int,
) -> SparkFrame:
    """The predictions, from the data and the new rows, each with `row` and `hash`."""

    def predict_bucket(data: pa.Table, new: pa.Table) -> pa.Table:
        new = new.drop_columns("bucket")
        return with_columns(new, columns(readers[0](_in_input_order(data)), readers[1](new)))

    data, new = (in_buckets(frame, sizes) for frame in frames)
    schema = widened(frames[1].drop("hash").schema, count)
    return _sorted(data.cogroup(new).applyInArrow(predict_bucket, schema))
