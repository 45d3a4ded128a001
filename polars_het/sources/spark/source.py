"""A Spark DataFrame: the choice between summing partitions and shuffling groups."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from polars_het.common import checks
from polars_het.common.caching import cached_property
from polars_het.common.refusals import Trait
from polars_het.common.tables import Schema
from polars_het.engine.memory import count_values
from polars_het.engine.seam.base import Step
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import sorted_levels
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.dtypes import is_text
from polars_het.model.limits import MAX_TERMS
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import Ref, Variable
from polars_het.sources.base import Source, T
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.responses import eager_source
from polars_het.sources.spark import buckets
from polars_het.sources.spark.arrow import (
    Reader,
    SparkFrame,
    by_position,
    chunks,
    polars_schema,
    spark_type,
    to_spark,
)
from polars_het.sources.spark.buckets import Sizes
from polars_het.sources.spark.guards import require_known_zone, require_local, require_one_spelling
from polars_het.sources.spark.sums import SparkEngine, gather, prepared_frames

MAX_GROUP_ROWS = 5_000_000
_FEW_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class SparkSource(Source):
    frame: SparkFrame
    options: Mapping[str, Any]
    filters: tuple[KeyFilter, ...] = ()  # which the frame has passed, each row with some response
    _known: dict[object, Any] = field(default_factory=dict)  # shared by the verbs of a chain

    @staticmethod
    def of(
        frame: SparkFrame, *, strategy: str | None = None, max_group_rows: int | None = None
    ) -> "SparkSource":
        options: dict[str, Any] = {}
        if strategy is not None:
            checks.choice("strategy", strategy, ("auto", "sums", "groups"))
            options["strategy"] = strategy
        if max_group_rows is not None:
            checks.count("max_group_rows", max_group_rows, 1)
            options["max_group_rows"] = max_group_rows
        return SparkSource(frame, options)

    @cached_property
    def schema(self) -> Schema:
        return polars_schema(self.frame)

    def traits(self, model: Model) -> Collection[str]:
        return [Trait.SPARK]

    def configured(self, other: Source) -> "SparkSource":
        assert isinstance(other, SparkSource)
        return replace(self, options={**self.options, **other.options})

    def schema_of(self, new: object) -> Schema:
        return polars_schema(self._on_spark(new))

    def _on_spark(self, new: object) -> SparkFrame:
        if isinstance(new, pl.DataFrame | pl.LazyFrame):
            return to_spark(self.frame.sparkSession, new.lazy().collect())
        if not hasattr(new, "mapInArrow"):
            raise TypeError(f"`new` must be a Spark or Polars frame; got {type(new).__name__}")
        return new

    def _reader(self, model: Model) -> Reader:
        variables = model.inputs.of_rows
        require_local(variables, self.schema)
        require_known_zone(self.frame, variables)
        for name in {name for v in variables for name, dtype in v.reads.items() if is_text(dtype)}:
            if (key := ("spelling", name)) not in self._known:
                require_one_spelling(self.frame, name)
                self._known[key] = True
        return Reader.of(self.schema, model.inputs.prepare)

    def _read(self, reader: Reader) -> SparkFrame:
        return by_position(self.frame).select(reader.columns)

    def _sizes(self, model: Model) -> Sizes:
        if (key := ("sizes", *model.inputs.keys)) not in self._known:
            reader = self._reader(model)
            self._known[key] = buckets.measure(
                buckets.hashed(self._read(reader), reader, model.inputs)
            )
        sizes: Sizes = self._known[key]
        return sizes

    def _by_groups(self, model: Model, ordered: bool) -> bool:
        """Whether to shuffle whole groups to the workers, rather than sum the partitions."""
        strategy = self.options.get("strategy", "auto")
        ordered = ordered or model.estimator.ordered or bool(model.design.absorbed)
        needs = "this verb, estimator or covariance needs" if ordered else "strategy='groups' needs"
        if strategy == "sums" and ordered:
            raise ValueError(
                f"{needs} all rows of a group on one worker, so it cannot use strategy='sums'"
            )
        if strategy == "sums" or (strategy == "auto" and not ordered and not model.inputs.row_keys):
            return False
        sizes, limit = self._sizes(model), self.options.get("max_group_rows", MAX_GROUP_ROWS)
        if strategy == "auto" and not ordered:
            return sizes.n_groups > _FEW_GROUPS and sizes.largest <= limit
        if sizes.largest > limit:
            raise ValueError(
                f"{needs} all rows of a group on one worker, but the largest group has "
                f"{sizes.largest:,} rows and `max_group_rows` is {limit:,}. Raise that in het.on "
                "if the workers have the memory, or use smaller groups, or a method that only "
                "sums, such as `bp`, `white` or het.Cluster."
            )
        return True

    def _with_levels(self, model: Model) -> Model:
        """The model with the levels of its categoricals over all groups."""
        model = replace(model, inputs=model.inputs.choosing(self.filters))
        variables = [
            v for v in model.inputs.variables if v.role == "level" and not v.ref.uses_fitted
        ]
        levels = {variable.slot: self._levels(model, variable) for variable in variables}
        return replace(model, inputs=replace(model.inputs, levels=levels))

    def _levels(self, model: Model, variable: Variable) -> pl.Series:
        if (
            key := ("levels", variable, model.inputs.whole, *model.inputs.variables)
        ) not in self._known:
            reader, slot = self._reader(model), variable.slot
            frames = prepared_frames(reader, [model.inputs.prepare])

            def total(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
                counts = pl.concat(parts).filter(pl.col("count") > 0).group_by(slot).sum()
                return counts.head(10 * MAX_TERMS)  # Far fewer are already an error.

            def task(batches: Iterable[pa.RecordBatch]) -> pl.DataFrame:
                return total(
                    total([count_values(f.lazy(), [], slot).collect()]) for f in frames(batches)
                )

            self._known[key] = sorted_levels(
                variable, gather(self._read(reader), task, total, large=False), model.inputs.whole
            )
        levels: pl.Series = self._known[key]
        return levels

    def solve(self, model: Model) -> Fit:
        if (key := (model.estimator, *model.inputs.variables)) not in self._known:
            model, reader = self._with_levels(model), self._reader(model)
            sizes, stack = self._known.get(("sizes", *model.inputs.keys)), model.inputs.stack
            n_groups = sizes.n_groups if sizes else None if model.inputs.row_keys else 1
            engine = SparkEngine(
                frame=self._read(reader),
                reader=reader,
                prepare=partial(model.inputs.prepare, marked=True),
                n_groups=n_groups and n_groups * (len(stack.names) if stack else 1),
                by=model.inputs.by,
                audit=model.audit,
            )
            self._known[key] = model.finish(model.start(engine))
        fit: Fit = self._known[key]
        return fit

    def among(self, model: Model, wanted: KeyFilter) -> "SparkSource":
        reader, frame, prepare = self._reader(model), by_position(self.frame), model.inputs.wide

        def keep(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for table in chunks(batches):
                mask = wanted.mask(prepare(reader(table).lazy()).collect())
                yield from table.filter(mask.to_arrow()).to_batches()

        kept = frame.mapInArrow(keep, frame.schema).toDF(*self.schema)
        return SparkSource(kept, self.options, (*self.filters, wanted))

    def of_result(self, result: SparkFrame) -> "SparkSource":
        return SparkSource(result, self.options)

    def _types(self, keys: Sequence[Ref], dtypes: Iterable[pl.DataType]) -> list[Any]:
        own = {each.name: each.dataType for each in self.frame.schema}
        keyed = [own[ref.name] if ref.expr is None else spark_type(ref.dtype) for ref in keys]
        return [*keyed, *map(spark_type, dtypes)]

    def framed(self, table: pl.DataFrame, keys: Sequence[Ref]) -> SparkFrame:
        return to_spark(
            self.frame.sparkSession, table, self._types(keys, table.dtypes[len(keys) :])
        )

    def with_column(self, name: str, step: Step) -> SparkFrame:
        reader = Reader.of(self.schema, lambda frame: step(frame).select(name))

        def columns(rows: pl.DataFrame) -> Sequence[pl.Series]:
            return [step(rows.lazy()).select(name).collect().to_series()]

        frame = buckets.together(buckets.numbered(by_position(self.frame)))
        frame = buckets.augment(frame, Sizes(0, 1, 0), reader, columns, 1)
        sources = {own: f"c{i}" for i, own in enumerate(self.schema)} | {name: "new0"}
        return frame.select(*sources.values()).toDF(*sources)

    def _buckets(self, model: Model) -> Any:
        reader = self._reader(model)
        rows = buckets.hashed(buckets.numbered(self._read(reader)), reader, model.inputs)
        return buckets.in_buckets(rows, self._sizes(model))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        if not self._by_groups(model, ordered):
            return super().each(model, read, ordered)
        if not self._sizes(model).n_rows:
            return eager_source(self._reader(model)(None), model).each(model, read, ordered)
        return buckets.each(
            self._buckets(model), self._reader(model), self._with_levels(model), read
        )

    def table(self, model: Model, query: Query) -> SparkFrame:
        keys = [key.ref for key in model.inputs.keys]
        if not self._by_groups(model, query.ordered):
            return self.framed(self.collect(model, query), keys)
        reader = self._reader(model)
        if not self._sizes(model).n_rows:
            return self.framed(eager_source(reader(None), model).collect(model, query), keys)
        dtypes = self._types(keys, query.columns.values())
        return buckets.table(self._buckets(model), reader, self._with_levels(model), query, dtypes)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> SparkFrame:
        reader, frame = self._reader(model), by_position(self.frame)
        if not self._by_groups(model, ordered=False):
            frame = _in_place(frame, reader, model.inputs.wide, self.plan(model, verb), names)
            return frame.toDF(*self.schema, *names)
        whole = self._with_levels(model)

        def columns(rows: pl.DataFrame) -> Sequence[pl.Series]:
            return eager_source(rows, whole).augment(whole, verb, names).get_columns()[rows.width :]

        frame = buckets.hashed(buckets.numbered(frame), reader, model.inputs)
        return buckets.augment(frame, self._sizes(model), reader, columns, len(names)).toDF(
            *self.schema, *names
        )

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> SparkFrame:
        if not self._by_groups(model, model.cov.ordered):
            return scored(self._on_spark(new), rows, self.plan(model, verb), names)
        schema, frame = rows.inputs.schema, by_position(self._on_spark(new))
        new_reader = Reader.of(schema, rows.prepare)
        reader, whole = self._reader(model), self._with_levels(model)

        def columns(data: pl.DataFrame, fresh: pl.DataFrame) -> Sequence[pl.Series]:
            result = eager_source(data, whole).predict(whole, verb, names, fresh, rows)
            return result.lazy().collect().get_columns()[fresh.width :]

        # Polars hashes both sides, after it has brought their keys to one dtype.
        frames = (
            buckets.hashed(
                buckets.numbered(self._read(reader)), reader, model.inputs, model.inputs.wide
            ),
            buckets.hashed(buckets.numbered(frame), new_reader, rows.inputs, rows.prepare),
        )
        result = buckets.predict(
            frames, self._sizes(model), (reader, new_reader), columns, len(names)
        )
        return result.toDF(*schema, *names)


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
