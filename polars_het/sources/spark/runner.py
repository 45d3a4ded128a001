"""Results that stay on Spark."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl
import pyarrow as pa

from polars_het.common.tables import Schema
from polars_het.engine.seam.base import Step
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import Ref
from polars_het.sources.base import FrameSource
from polars_het.sources.batches import Stream
from polars_het.sources.query import Model, Query
from polars_het.sources.runner import Runner
from polars_het.sources.spark import buckets
from polars_het.sources.spark.arrow import (
    Reader,
    SparkFrame,
    by_position,
    chunks,
    spark_type,
    to_spark,
)
from polars_het.sources.spark.fitter import SparkFitter
from polars_het.sources.spark.guards import require_known_zone, require_local


@dataclass(frozen=True, eq=False)
class SparkRunner(Runner):
    """Once its fit is collected, only the rows of `augment` stay there."""

    fitter: SparkFitter

    def _types(self, keys: Sequence[Ref], schema: Schema) -> list[Any]:
        own = {each.name: each.dataType for each in self.fitter.frame.schema}
        keyed = [own[ref.name] if ref.expr is None else spark_type(ref.dtype) for ref in keys]
        return [*keyed, *map(spark_type, list(schema.values())[len(keys) :])]

    def frame(self, run: Stream, schema: Schema, keys: Sequence[Ref] = ()) -> Any:
        table = super().frame(run, schema)
        if self.fitter.on_driver:
            return table
        return to_spark(self.fitter.frame.sparkSession, table, self._types(keys, schema))

    def table(self, model: Model, query: Query) -> Any:
        fitter, own = self.fitter, self.revision.fitted(model)
        if not (fitter.by_groups(own, query.ordered) and fitter.sizes(own).n_rows):
            return super().table(model, query)
        query = replace(query, compute=self.revision.before(query.compute))
        dtypes = self._types([key.ref for key in own.inputs.keys], query.schema(own))
        return buckets.table(
            fitter.in_buckets(own), fitter.reader(own), fitter.with_levels(own), query, dtypes
        )

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> SparkFrame:
        fitter, own = replace(self.fitter, on_driver=False), self.revision.fitted(model)
        reader, frame = fitter.reader(own), by_position(fitter.frame)
        if not fitter.by_groups(own, ordered=False):
            frame = _in_place(frame, reader, own.inputs.wide, self.plan(model, verb), names)
            return frame.toDF(*fitter.schema, *names)
        whole, verb = fitter.with_levels(own), self.revision.before(verb)

        def columns(rows: pl.DataFrame) -> Sequence[pl.Series]:
            result: pl.DataFrame = FrameSource(rows).runner(whole).augment(whole, verb, names)
            return result.get_columns()[rows.width :]

        frame = buckets.hashed(buckets.numbered(frame), reader, own.inputs)
        frame = buckets.augment(frame, fitter.sizes(own), reader, columns, len(names))
        return frame.toDF(*fitter.schema, *names)

    def taking(self, new: Any) -> tuple[Any, Schema]:
        if isinstance(new, pl.DataFrame | pl.LazyFrame) and not self.fitter.on_driver:
            new = to_spark(self.fitter.frame.sparkSession, new.lazy().collect())
        return super().taking(new)

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        fitter, own = self.fitter, self.revision.fitted(model)
        if not fitter.by_groups(own, own.cov.ordered):
            return super().predict(model, verb, names, new, rows)
        whole, verb = fitter.with_levels(own), self.revision.before(verb)
        reader, new_reader = fitter.reader(own), Reader.of(rows.inputs.schema, rows.prepare)

        def columns(data: pl.DataFrame, fresh: pl.DataFrame) -> Sequence[pl.Series]:
            return FrameSource(data).runner(whole).fitter.predicted(whole, verb, names, fresh, rows)

        # Polars hashes both sides, after it has brought their keys to one dtype.
        data, new = buckets.numbered(fitter.read(reader)), buckets.numbered(by_position(new))
        frames = (
            buckets.hashed(data, reader, own.inputs, own.inputs.wide),
            buckets.hashed(new, new_reader, rows.inputs, rows.prepare),
        )
        result = buckets.predict(
            frames, fitter.sizes(own), (reader, new_reader), columns, len(names)
        )
        return result.toDF(*rows.inputs.schema, *names)


def scored(new: SparkFrame, rows: NewRows, plan: RowPlan, names: Sequence[str]) -> SparkFrame:
    schema = rows.inputs.schema
    require_local(rows.inputs.variables, schema)
    require_known_zone(new, rows.inputs.variables)
    frame = _in_place(by_position(new), Reader.of(schema, rows.prepare), rows.prepare, plan, names)
    return frame.toDF(*schema, *names)


def _in_place(
    frame: SparkFrame, reader: Reader, prepare: Step, plan: RowPlan, names: Sequence[str]
) -> SparkFrame:
    """Add a plan's columns in each partition, with no shuffle."""

    def add(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in chunks(batches):
            columns = plan.of_frame(prepare(reader(table).lazy()), names)
            yield from buckets.with_columns(table, columns).to_batches()

    return frame.mapInArrow(add, buckets.widened(frame.schema, len(names)))
