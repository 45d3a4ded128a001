"""The engine for groups too large for a worker: partitions are summed, and the sums are added."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark.sql import functions, types

from polars_het.common.types import Array
from polars_het.engine.layout import Pass
from polars_het.engine.memory import count_values
from polars_het.engine.rereading import Part, RereadingEngine, among, discover, merge, require_same
from polars_het.engine.seam.base import Clusterings, Step, by_chance, draw, sum_within
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Kernel, Rows, Summands, Sums, Vector, VectorKernel
from polars_het.engine.seam.shape import Shape, shape_of
from polars_het.sources.spark.arrow import Reader, SparkFrame, chunks, struct, to_arrow

Result = TypeVar("Result")
Frames: TypeAlias = Callable[[Iterable[pa.RecordBatch]], Iterator[pl.DataFrame]]

_SMALL = 2**14  # cells of a result that every task may send straight to the driver
_COMBINERS = 32
_PLACE = "place"  # a number for each group, or for each group and clustering


def prepared_frames(reader: Reader, steps: Sequence[Step]) -> Frames:
    """What a task makes of its batches: at least one frame."""

    def frames(batches: Iterable[pa.RecordBatch]) -> Iterator[pl.DataFrame]:
        tables = chunks(batches)
        table = next(tables, None)
        while True:
            frame = reader(table).lazy()
            for step in steps:
                frame = step(frame)
            yield frame.collect(engine="in-memory")
            if (table := next(tables, None)) is None:
                return

    return frames


def gather(
    frame: SparkFrame,
    task: Callable[[Iterable[pa.RecordBatch]], Result],
    combine: Callable[[Iterable[Result]], Result],
    *,
    large: bool,
) -> Result:
    """One result from each partition, combined. Spark keeps one attempt of a retried task."""

    def pack(result: Result) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch({"result": pa.array([pickle.dumps(result)], pa.binary())})

    def first(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with np.errstate(all="ignore"):
            return pack(task(batches))

    def second(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parts = (pickle.loads(cell.as_py()) for batch in batches for cell in batch["result"])
        with np.errstate(all="ignore"):
            return pack(combine(_after(task(()), parts)))

    results = frame.mapInArrow(first, "result binary")
    if large:
        share = (functions.spark_partition_id() % _COMBINERS).alias("share")
        results = (
            results.select("result", share).repartition("share").mapInArrow(second, "result binary")
        )
    return combine(_after(task(()), (pickle.loads(row.result) for row in results.collect())))


def _after(first: Result, rest: Iterable[Result]) -> Iterator[Result]:
    yield first
    yield from rest


@dataclass(frozen=True, eq=False, kw_only=True)
class SparkEngine(RereadingEngine):
    frame: SparkFrame
    reader: Reader
    prepare: Step
    n_groups: int | None  # if they have been counted
    steps: tuple[Step, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """A kernel may refer to its fit, but no worker needs that fit's engine."""
        return type(None), ()

    @property
    def _frames(self) -> Frames:
        return prepared_frames(self.reader, (self.prepare, *self.steps))

    def _is_large(self, shape: Shape) -> bool:
        n_groups = self.n_groups if self.census.groups is None else len(self.groups)
        return n_groups is None or n_groups * (shape.vector * shape.other + shape.totals) > _SMALL

    def _discover(self, kernel: Kernel, shape: Shape) -> Part:
        frames, by = self._frames, self.by
        return gather(
            self.frame,
            lambda batches: discover(frames(batches), by, Pass(kernel, shape)),
            lambda parts: merge(parts, shape),
            large=self._is_large(shape),
        )

    def _revisit(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        return self._sum_partitions(
            self.frame, self._frames, self.groups.keys, kernel, shape, active
        )

    def _sum_partitions(
        self,
        frame: SparkFrame,
        frames: Frames,
        keys: pl.DataFrame,
        kernel: Kernel,
        shape: Shape,
        active: Array | None,
    ) -> Sums:
        n_groups, each, work = max(keys.height, 1), Pass(kernel, shape, active), self.work

        def task(batches: Iterable[pa.RecordBatch]) -> Part:
            sums, n_rows = shape.zeros(n_groups), np.zeros(n_groups, dtype=np.int64)
            for batch in frames(batches):
                engine = among(batch, keys, work)
                engine.rows.add_sums(sums, each)
                n_rows += engine.groups.n_obs
            seen = np.flatnonzero(n_rows)
            return Part(
                pl.DataFrame({_PLACE: seen}), n_rows[seen], Sums(*(part[seen] for part in sums))
            )

        seen, _, part = gather(
            frame, task, lambda parts: merge(parts, shape), large=self._is_large(shape)
        )
        sums = shape.zeros(n_groups)
        for total, values in zip(sums, part, strict=True):
            total[seen.to_series().to_numpy()] = values
        return sums

    def _count_values(self, slot: str) -> pl.DataFrame:
        frames, by = self._frames, self.by

        def total(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
            return pl.concat(parts).group_by(*by, slot).sum()

        return gather(
            self.frame,
            lambda batches: total(
                count_values(each.lazy(), by, slot).collect() for each in frames(batches)
            ),
            total,
            large=self._is_large(Shape(0, 0, 100, 0)),
        )

    def extend(self, step: Step) -> "SparkEngine":
        return replace(self, steps=(*self.steps, step))

    def hold(self) -> NoReturn:
        raise ValueError(
            "this needs the rows of a group on one machine; filter or sample the Spark frame, "
            "and use `pl.from_arrow(frame.toArrow())`"
        )

    def batches(self, kernel: VectorKernel, keep: Sequence[str], active: Array) -> NoReturn:
        self.hold()

    def subtotals(self, kernel: VectorKernel, within: Sequence[str], active: Array) -> pl.DataFrame:
        with self.passing("subtotals", active):
            parts = self._some(
                kernel, within, active, lambda rows, _: sum_within(iter(rows), within)
            )
            return sum_within(iter([parts]), within)

    def sample(self, kernel: VectorKernel, keep: Sequence[str], shares: Array) -> pl.DataFrame:
        with self.passing("a sample of rows", shares > 0):
            return self._some(kernel, keep, shares > 0, lambda rows, seed: draw(rows, shares, seed))

    def drawn(self, kernel: VectorKernel, active: Array, *, every: bool = False) -> pl.DataFrame:
        with self.passing("some rows into memory", active):
            return self._some(
                kernel, [], active, (lambda rows, _: pl.concat(rows)) if every else by_chance
            )

    def _some(
        self,
        kernel: VectorKernel,
        keep: Sequence[str],
        active: Array,
        choose: Callable[[Iterable[pl.DataFrame], int], pl.DataFrame],
    ) -> pl.DataFrame:
        """The rows that are chosen in each partition, with its number for a seed."""
        frames, keys = self._frames, self.groups.keys

        def task(batches: Iterable[pa.RecordBatch]) -> pl.DataFrame:
            engines = (among(batch, keys, 0) for batch in frames(batches))
            rows = (part for engine in engines for part in engine.batches(kernel, keep, active))
            return choose(rows, _partition())

        return gather(self.frame, task, pl.concat, large=False)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        """A cluster may span partitions, so its subtotals are shuffled before they are squared."""
        with self.passing("subtotals", active):
            return self._cluster_sums(kernel, clusterings, active, marked)

    def _cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool
    ) -> list[Sums]:
        frames, keys, n_groups = self._frames, self.groups.keys, len(active)
        slots = list(dict.fromkeys(slot for each in clusterings for slot in each))

        def counted(rows: Rows) -> Vector:
            return kernel(rows) if marked else rows.stack(kernel(rows), 1.0)

        names = [f"v{i}" for i in range(shape_of(lambda rows: Summands(counted(rows))).vector)]
        fields = [
            types.LongType(),
            *[types.StringType()] * len(slots),
            *[types.DoubleType()] * len(names),
        ]
        schema, work = struct(fields), self.work

        def subtotals(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in frames(batches):
                engine = among(batch, keys, work)
                cells = engine.subtotals(counted, slots, active).filter(pl.col(names[-1]) != 0)
                for way, within in enumerate(clusterings):
                    table = sum_within(iter([cells.select(GROUP, *within, *names)]), within)
                    labels = (
                        (
                            _as_text(slot, table.schema[slot]) if slot in within else pl.lit("")
                        ).alias(slot)
                        for slot in slots
                    )
                    place = pl.col(GROUP).cast(pl.Int64) + way * n_groups
                    yield from to_arrow(table.select(place, *labels, *names), schema).to_batches()

        cluster, values = schema.names[: -len(names)], schema.names[-len(names) :]
        totals = (
            self.frame.mapInArrow(subtotals, schema)
            .groupBy(*cluster)
            .agg(*(functions.sum(name).alias(name) for name in values))
        )
        reader = Reader(
            {_PLACE: pl.Int64(), **dict.fromkeys(names, pl.Float64())},
            dict(zip([_PLACE, *names], [cluster[0], *values], strict=True)),
        )

        def squares(rows: Rows) -> Summands:
            return Summands(rows.columns(names[:-1]), totals=rows.columns([None, names[-1]]))

        places = pl.DataFrame({_PLACE: np.arange(len(clusterings) * n_groups)})
        sums = self._sum_partitions(
            totals.select(reader.columns),
            prepared_frames(reader, ()),
            places,
            squares,
            shape_of(squares),
            None,
        )
        require_same(sums.totals[:n_groups, 1] != self.groups.n_obs, active & (not marked))
        return [
            Sums(*parts)
            for parts in zip(*(np.split(each, len(clusterings)) for each in sums), strict=True)
        ]


def _as_text(slot: str, dtype: pl.DataType) -> pl.Expr:
    """Equal labels, and only those, get equal text."""
    label = pl.col(slot)
    if dtype == pl.Binary:
        return label.bin.encode("hex")
    if dtype.is_float():
        label = pl.when(label == 0).then(0.0).otherwise(label)
    return (label.to_physical() if dtype.is_temporal() else label).cast(pl.String)


def _partition() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return 0 if context is None else int(context.partitionId())
