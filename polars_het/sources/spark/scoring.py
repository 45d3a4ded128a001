"""A plan's columns, added to a Spark frame in each partition, with no shuffle."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from polars_het.engine.seam.base import Step
from polars_het.inference.rowwise import RowPlan
from polars_het.model.new_rows import NewRows
from polars_het.sources.spark import buckets
from polars_het.sources.spark.arrow import Reader, SparkFrame, by_position, chunks
from polars_het.sources.spark.guards import require_known_zone, require_local


def scored(new: SparkFrame, rows: NewRows, plan: RowPlan, names: Sequence[str]) -> SparkFrame:
    schema = rows.inputs.schema
    require_local(rows.inputs.variables, schema)
    require_known_zone(new, rows.inputs.variables)
    frame = in_place(by_position(new), Reader.of(schema, rows.prepare), rows.prepare, plan, names)
    return frame.toDF(*schema, *names)


def in_place(
    frame: SparkFrame, reader: Reader, prepare: Step, plan: RowPlan, names: Sequence[str]
) -> SparkFrame:
    def add(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in chunks(batches):
            columns = plan.of_frame(prepare(reader(table).lazy()), names)
            yield from buckets.with_columns(table, columns).to_batches()

    return frame.mapInArrow(add, buckets.widened(frame.schema, len(names)))
