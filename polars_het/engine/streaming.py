"""The engine for a LazyFrame. Each pass streams it, by the strategy that suits the pass."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.progress import noted
from polars_het.common.queries import collect, stream
from polars_het.common.types import Array
from polars_het.engine import memory, short_groups
from polars_het.engine.layout import Pass
from polars_het.engine.memory import count_values
from polars_het.engine.rereading import Part, RereadingEngine, discover
from polars_het.engine.seam.base import Clusterings, Engine, Step, check_size
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Kernel, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.compiled import policy
from polars_het.engine.strategies.group_by import ExprRows, aggregate

forced_strategy: Literal["expressions", "dense"] | None = None
"""Overrides the choice from the shape, so that tests and benchmarks can reach both."""

_BATCH_CELLS = 2**22
_MANY_GROUPS = 2**12
_NARROW = 8  # Expressions cost width² passes over the columns.


def batch_rows(width: int) -> int:
    return max(2**14, _BATCH_CELLS // max(width, 8))


def read_batches(
    frame: pl.LazyFrame,
    long: Callable[[], bool] = lambda: False,
    read: Callable[[pl.LazyFrame], Iterable[pl.DataFrame]] = stream,
) -> Iterator[pl.DataFrame]:
    """Stream a frame in order, in at least one batch.

    Polars' own batches are passed on with no copy, unless they are very short or very long. Many
    groups need `long` ones, which are worth a visit to each group.
    """
    schema = frame.collect_schema()
    most, pending = batch_rows(len(schema)), list[pl.DataFrame]()
    least = most if long() else most // 8
    empty = True
    for batch in read(frame):
        for piece in batch.iter_slices(most):
            pending.append(piece)
            if sum(map(len, pending)) >= least:
                yield pl.concat(pending, rechunk=True) if len(pending) > 1 else piece
                pending, empty, least = [], False, most if long() else most // 8
    if pending or empty:
        yield pl.concat(pending) if pending else pl.DataFrame(schema=schema)


class BatchPreparation(NamedTuple):
    """A frame that can be prepared batch by batch."""

    columns: pl.LazyFrame
    read: Callable[[pl.LazyFrame], Iterable[pl.DataFrame]]
    prepare: Callable[[pl.DataFrame], Iterable[pl.DataFrame]]  # one for each response


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamingEngine(RereadingEngine):
    frame: pl.LazyFrame
    steps: tuple[Step, ...] = ()
    plain: BatchPreparation | None = None
    begun: list[Iterator[pl.DataFrame]] = field(default_factory=list)  # the first pass, by `shares`

    def shares(self) -> list[Callable[[], Engine]]:
        """What makes engines that have each group once, in order. A plain sum must come next."""
        if self.by and not self._by_expressions(Shape(0, 0, 0, 0)):
            rows = short_groups.hold_if_short(self._batches(), self.by, self.census.note)
            if isinstance(rows, list):
                return [*short_groups.shares(rows, self.by)]
            self.begun.append(rows)
        return [lambda: self]

    def _batches(self) -> Iterator[pl.DataFrame]:
        """Each stage of a streaming query buffers batches, so a bare scan needs far less memory."""

        def long() -> bool:
            return max(len(self.census.groups or ()), self.census.n_found) > _MANY_GROUPS

        if self.begun and not self.steps:
            return self.begun.pop()
        if self.plain is None or self.steps:
            return read_batches(self.frame, long)
        columns, read, prepare = self.plain
        return chain.from_iterable(map(prepare, read_batches(columns, long, read)))

    def _by_expressions(self, shape: Shape) -> bool:
        if forced_strategy:
            return forced_strategy == "expressions"
        if policy.mode() != "never":  # Batches can be compiled, once they prove to be many.
            return False
        return bool(self.by) and max(shape.vector, shape.other, len(self.audit.floats)) <= _NARROW

    def _discover(self, kernel: Kernel, shape: Shape) -> Part:
        if not self._by_expressions(shape):
            return discover(self._batches(), self.by, Pass(kernel, shape), self.census.note)
        rows = ExprRows(pl.DataFrame(), self.frame)
        part = Part(*aggregate(self.frame, rows, kernel, shape, list(self.by), None))
        check_size(len(part.n_rows), shape)
        return part

    def _revisit(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        keys, sums = self.groups.keys, shape.zeros(len(self.groups))
        if not self._by_expressions(shape):
            deque(self._add_up(self._batches(), Pass(kernel, shape, active), sums), maxlen=0)
            return sums
        only = np.ones(len(self.groups), dtype=bool) if active is None else active
        by = [GROUP] if self.by else []
        found, _, part = aggregate(self.frame, ExprRows(keys, self.frame), kernel, shape, by, only)
        for total, values in zip(sums, part, strict=True):
            total[found.get_column(GROUP).to_numpy() if by else 0] = values if by else values[0]
        return sums

    def _count_values(self, slot: str) -> pl.DataFrame:
        return collect(count_values(self.frame, self.by, slot), "streaming")

    def extend(self, step: Step) -> "StreamingEngine":
        return replace(self, frame=step(self.frame), steps=(*self.steps, step))

    def hold(self) -> "memory.MemoryEngine":
        reading = (collect(frame, "streaming") for frame in [self.frame])
        (rows,) = noted(f"{self.place}: rows into memory", reading)
        if self.census.groups is None:
            return memory.MemoryEngine.over(rows, self.by)
        (engine,) = self.verified([rows])
        return replace(engine, steps=self.steps)

    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        each = Pass(kernel)
        for engine in self.verified(self._batches()):
            yield from engine.valued(each, keep, active)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return memory.cluster_sums(self, kernel, clusterings, active, marked)
