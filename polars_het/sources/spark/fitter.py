"""Rows on Spark: the choice between summing partitions and shuffling groups."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import polars as pl
import pyarrow as pa

from polars_het.common.refusals import Trait
from polars_het.common.tables import Schema
from polars_het.engine.memory import count_values
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import sorted_levels
from polars_het.model.dtypes import is_text
from polars_het.model.limits import MAX_TERMS
from polars_het.model.variables import Variable
from polars_het.sources.base import FrameSource
from polars_het.sources.fitters.base import Fitter, T
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model
from polars_het.sources.spark import buckets
from polars_het.sources.spark.arrow import Reader, SparkFrame, by_position, chunks
from polars_het.sources.spark.buckets import Sizes
from polars_het.sources.spark.guards import require_known_zone, require_local, require_one_spelling
from polars_het.sources.spark.sums import SparkEngine, gather, prepared_frames

MAX_GROUP_ROWS = 5_000_000
_FEW_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class SparkFitter(Fitter):
    frame: SparkFrame
    schema: Schema
    options: Mapping[str, Any]
    filters: tuple[KeyFilter, ...] = ()  # which the frame has passed, each row with some response
    on_driver: bool = False  # whether one fit of all groups is kept there
    _known: dict[object, Any] = field(default_factory=dict)  # shared by the verbs of a chain
    _fits: list[tuple[Model, Fit]] = field(default_factory=list)

    def traits(self, model: Model) -> Collection[str]:
        return [Trait.SPARK]

    def collected(self) -> Self:
        return replace(self, on_driver=True)

    def reader(self, model: Model) -> Reader:
        variables = model.inputs.of_rows
        require_local(variables, self.schema)
        require_known_zone(self.frame, variables)
        for name in {name for v in variables for name, dtype in v.reads.items() if is_text(dtype)}:
            if (key := ("spelling", name)) not in self._known:
                require_one_spelling(self.frame, name)
                self._known[key] = True
        return Reader.of(self.schema, model.inputs.prepare)

    def read(self, reader: Reader) -> SparkFrame:
        return by_position(self.frame).select(reader.columns)

    def sizes(self, model: Model) -> Sizes:
        if (key := ("sizes", *model.inputs.keys)) not in self._known:
            reader = self.reader(model)
            self._known[key] = buckets.measure(
                buckets.hashed(self.read(reader), reader, model.inputs)
            )
        sizes: Sizes = self._known[key]
        return sizes

    def by_groups(self, model: Model, ordered: bool) -> bool:
        """Whether to shuffle whole groups to the workers, rather than sum the partitions."""
        if self.on_driver:
            return False
        strategy = self.options.get("strategy", "auto")
        ordered = ordered or model.estimator.ordered or bool(model.design.absorbed)
        needs = "this verb, estimator or covariance needs" if ordered else "strategy='groups' needs"
        if strategy == "sums" and ordered:
            raise ValueError(
                f"{needs} all rows of a group on one worker, so it cannot use strategy='sums'"
            )
        if strategy == "sums" or (strategy == "auto" and not ordered and not model.inputs.row_keys):
            return False
        sizes, limit = self.sizes(model), self.options.get("max_group_rows", MAX_GROUP_ROWS)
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

    def with_levels(self, model: Model) -> Model:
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
            reader, slot = self.reader(model), variable.slot
            frames = prepared_frames(reader, [model.inputs.prepare])

            def total(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
                counts = pl.concat(parts).filter(pl.col("count") > 0).group_by(slot).sum()
                return counts.head(10 * MAX_TERMS)  # Far fewer are already an error.

            def task(batches: Iterable[pa.RecordBatch]) -> pl.DataFrame:
                return total(
                    total([count_values(f.lazy(), [], slot).collect()]) for f in frames(batches)
                )

            self._known[key] = sorted_levels(
                variable, gather(self.read(reader), task, total, large=False), model.inputs.whole
            )
        levels: pl.Series = self._known[key]
        return levels

    def solve(self, model: Model) -> Fit:
        if fit := next((fit for known, fit in self._fits if known.serves(model)), None):
            return fit
        own, reader = self.with_levels(model), self.reader(model)
        sizes, stack = self._known.get(("sizes", *own.inputs.keys)), own.inputs.stack
        n_groups = sizes.n_groups if sizes else None if own.inputs.row_keys else 1
        engine = SparkEngine(
            frame=self.read(reader),
            reader=reader,
            prepare=partial(own.inputs.prepare, marked=True),
            n_groups=n_groups and n_groups * (len(stack.names) if stack else 1),
            by=own.inputs.by,
            audit=own.audit,
        )
        self._fits.append((replace(model, inputs=model.inputs.fork()), fit := own.fit(engine)))
        return fit

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        reader, frame, prepare = self.reader(model), by_position(self.frame), model.inputs.wide

        def keep(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for table in chunks(batches):
                mask = wanted.mask(prepare(reader(table).lazy()).collect())
                yield from table.filter(mask.to_arrow()).to_batches()

        kept = frame.mapInArrow(keep, frame.schema).toDF(*self.schema)
        return replace(self, frame=kept, filters=(*self.filters, wanted), _known={}, _fits=[])

    def in_buckets(self, model: Model) -> Any:
        reader = self.reader(model)
        rows = buckets.hashed(buckets.numbered(self.read(reader)), reader, model.inputs)
        return buckets.in_buckets(rows, self.sizes(model))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        if not self.by_groups(model, ordered):
            return super().each(model, read, ordered)
        reader = self.reader(model)
        if not self.sizes(model).n_rows:
            return [FrameSource(reader(None)).runner(model).each(model, read, ordered)]
        return [buckets.each(self.in_buckets(model), reader, self.with_levels(model), read)]
