"""The engine for rows in memory. It groups them once, and every pass uses that layout."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.progress import note_pass
from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.engine.layout import Grouped, Layout, Pass
from polars_het.engine.seam.base import (
    Clusterings,
    Engine,
    Step,
    check_size,
    marked_rows,
    sum_within,
    value_names,
)
from polars_het.engine.seam.groups import (
    GROUP,
    Groups,
    count_groups,
    factorise,
    join_groups,
    locate,
)
from polars_het.engine.seam.rows import Kernel, Rows, Summands, Sums, Vector, VectorKernel
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.compiled import policy
from polars_het.model.dtypes import as_read
from polars_het.model.variables import USABLE

# A kernel that is so many times as wide as the frame is evaluated on slices of so many cells.
_WIDE, _SLICE_CELLS = 3, 2**23


@dataclass(frozen=True, eq=False)
class MemoryEngine(Engine):
    rows: Grouped
    keys: pl.DataFrame
    dropped: Array | int = 0  # the rows of each group that are not usable
    steps: tuple[Step, ...] = ()
    adds_rows = True

    @staticmethod
    def over(frame: pl.DataFrame, by: Sequence[str], work: float = 0) -> "MemoryEngine":
        """Find the groups of a prepared frame."""
        keys, ids = factorise(frame[list(by)]) if by else (pl.DataFrame(), None)
        return MemoryEngine.located(frame, keys, ids, work=work)

    @staticmethod
    def located(
        frame: pl.DataFrame,
        keys: pl.DataFrame,
        ids: Array | None,
        *,
        usable_only: bool = True,
        work: float = 0,
    ) -> "MemoryEngine":
        """Given each row's place among the keys, or −1; None puts all rows in the only group.

        `work` counts the rows of the whole job, if the frame is only a batch of it.
        """
        n_groups, dropped = count_groups(keys), 0
        if usable_only and USABLE in frame.columns and not frame.get_column(USABLE).all():
            usable = frame.get_column(USABLE).to_numpy()
            ids = np.zeros(frame.height, dtype=np.int32) if ids is None else ids
            dropped = np.bincount(ids[~usable] + 1, minlength=n_groups + 1)[1:]  # type: ignore[assignment]
            ids = np.where(usable, ids, -1)
        compiled = policy.repays(max(work, frame.height), frame.width, n_groups)
        rows = Grouped(frame, Layout(ids, frame.height, n_groups), compiled)
        return MemoryEngine(rows, keys, dropped)

    @property
    def frame(self) -> pl.DataFrame:
        return self.rows.frame

    @cached_property
    def groups(self) -> Groups:
        n_obs = self.rows.counts()
        return Groups(self.keys, n_obs + self.dropped, n_obs)

    def _with(self, steps: tuple[Step, ...] = (), **changes: Any) -> "MemoryEngine":
        engine = replace(self, rows=replace(self.rows, **changes), steps=steps or self.steps)
        vars(engine)["groups"] = self.groups
        return engine

    def repeating(self, times: int) -> "MemoryEngine":
        compiled = policy.repays(times * self.frame.height, self.frame.width, len(self.groups))
        return self._with(compiled=True, repeated=True) if compiled else self

    def ids(self) -> Array:
        ids = self.rows.layout.ids
        return np.zeros(self.frame.height, dtype=np.int32) if ids is None else ids

    def sum(self, kernel: Kernel, active: Array | None = None) -> Sums:
        """A few rows of one group need no planning."""
        if (block := self.rows.only_block) is None or not (active is None or active[0]):
            return super().sum(kernel, active)
        start, sums = perf_counter(), block.sums(kernel)
        note_pass(f"{self.place}: sums of one block", lambda: self.frame.height, start)
        return sums

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        return self.run(Pass(kernel, shape, active))

    def run(self, each: Pass) -> Sums:
        assert each.shape is not None
        check_size(count_groups(self.keys), each.shape)
        sums = each.shape.zeros(count_groups(self.keys))
        self.rows.add_sums(sums, each)
        return sums

    def tally(self, slot: str) -> pl.DataFrame:
        ids = self.ids()
        usable = pl.Series(USABLE, ids >= 0)
        groups = pl.Series(GROUP, ids if usable.all() else locate(self.frame, self.keys))
        counts = count_values(
            pl.LazyFrame([groups, self.frame.get_column(slot), usable]), [GROUP], slot
        )
        return collect(counts.filter(pl.col(GROUP) >= 0), "streaming")

    def extend(self, step: Step) -> "MemoryEngine":
        whole = isinstance(step, WithVector) and step.keys is self.keys and not np.any(self.dropped)
        if whole and 0 < self.frame.height == self.groups.n_obs.sum():
            frame = step.on(self.rows)  # type: ignore[attr-defined]
        else:
            frame = collect(step(self.frame.lazy()), "in-memory")
        return self._with((*self.steps, step), frame=frame)

    def widen(self, frame: pl.DataFrame) -> "MemoryEngine | None":
        """Take on the further slots of another preparation, unless they cost usable rows."""
        if not frame.get_column(USABLE).equals(self.frame.get_column(USABLE)):
            return None
        new = [column for column in frame.get_columns() if column.name not in self.frame.columns]
        return self._with(frame=self.frame.hstack(new))

    def holding(self, frame: pl.DataFrame, keys: pl.DataFrame) -> "MemoryEngine":
        """An engine for a frame with the same usable rows, whose groups only have other keys."""
        return replace(self, rows=replace(self.rows, frame=frame), keys=keys)

    def hold(self) -> "MemoryEngine":
        return self

    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        each, frame = Pass(kernel), self.frame
        if each.width <= _WIDE * frame.width or each.width * frame.height <= _SLICE_CELLS:
            return self.valued(each, keep, active)
        ids, step = self.ids(), _SLICE_CELLS // each.width
        slices = (
            MemoryEngine.located(frame[i : i + step], self.keys, ids[i : i + step], work=len(ids))
            for i in range(0, len(ids), step)
        )
        return (table for engine in slices for table in engine.valued(each, keep, active))

    def addends(self, kernel: VectorKernel, slot: str, active: Array) -> pl.DataFrame:
        labels, engine = self.frame[slot], self
        if 4 * self.groups.n_obs[active].sum() < self.frame.height:
            kept = np.flatnonzero(np.append(active, False).take(ids := self.ids()))
            engine = MemoryEngine.located(self.frame[kept], self.keys, ids[kept], work=len(ids))
            labels = engine.frame[slot]
        own = labels.to_physical()
        wide = own.dtype if own.dtype in (pl.UInt64, pl.Float64) else pl.Int64
        plain = labels.dtype.is_temporal() or labels.dtype in (wide, pl.Int32, pl.UInt32)
        if not (plain and engine.rows.compiles(each := Pass(kernel))):
            return engine.table(kernel, [slot], active)
        groups, bits, values = engine.rows.arranged(each, own.cast(wide).fill_null(0).to_numpy())
        lines = (pl.Series(f"v{i}", line) for i, line in enumerate(values))
        labels = pl.Series(slot, bits).cast(own.dtype).cast(labels.dtype)
        return pl.DataFrame([pl.Series(GROUP, groups), labels, *lines])

    def valued(self, each: Pass, keep: Sequence[str], active: Array) -> Iterator[pl.DataFrame]:
        """The `batches` of a pass that may go on to other engines."""
        ids, wanted = self.ids(), np.append(active, False)
        for start, values in self.rows.evaluate(each):
            group = ids[start : start + values.shape[1]]
            table = pl.DataFrame(
                [pl.Series(GROUP, group, dtype=pl.Int32)]
                + [self.frame.get_column(slot).slice(start, len(group)) for slot in keep]
                + [pl.Series(f"v{i}", entry) for i, entry in enumerate(values)]
            )
            whole = active.all() and group.min(initial=0) >= 0
            yield table if whole else table.filter(wanted[group])

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return cluster_sums(self, kernel, clusterings, active, marked)


def evaluated(
    frame: pl.DataFrame, keys: pl.DataFrame, ids: Array | None, each: Pass, work: float
) -> Array:
    """(m, rows) a kernel's values for all rows, usable or not, and NaN for those of no group."""
    if keys.width and not keys.height:
        return np.full((each.width, frame.height), np.nan)
    rows = MemoryEngine.located(frame, keys, ids, usable_only=False, work=work).rows
    with np.errstate(all="ignore"):
        pieces = [piece for _, piece in rows.evaluate(each)]
    return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


@dataclass(frozen=True, eq=False)
class WithVector:
    """A step that adds the values of a kernel, which looks up many numbers by these `keys`."""

    keys: pl.DataFrame
    kernel: Callable[[Rows, Sequence[str]], Vector]  # of the rows, and of the names of its `reads`
    reads: Sequence[str]
    slots: Sequence[str]
    work: float

    def __call__(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Only a row's group is joined to it. The batches start no query, as they run in one."""
        keys, schema = self.keys, frame.collect_schema()
        reads = {str(i): as_read(slot, schema[slot]) for i, slot in enumerate(self.reads)}
        each = Pass(partial(_reading, self.kernel, list(reads)))

        def values(batch: pl.Series) -> pl.Series:
            rows = batch.struct.unnest()
            ids = rows[GROUP].to_numpy() if keys.width else None
            return self._named(evaluated(rows, keys, ids, each, self.work)).to_struct()

        if keys.width:
            frame = join_groups(frame, keys.with_row_index(GROUP), keys.columns)
            reads[GROUP] = pl.col(GROUP).cast(pl.Int32).fill_null(-1)
        dtype = pl.Struct(dict.fromkeys(self.slots, pl.Float64))
        read = pl.struct(value.alias(name) for name, value in reads.items())
        vector = read.map_batches(values, dtype, is_elementwise=True)
        return frame.select(*schema, vector.alias(GROUP)).unnest(GROUP)

    def on(self, rows: Grouped) -> pl.DataFrame:
        """The step's result for rows that are all in their groups' places already."""
        with np.errstate(all="ignore"):
            each = Pass(partial(_reading, self.kernel, self.reads))
            pieces = [piece for _, piece in rows.evaluate(each)]
        return rows.frame.hstack(self._named(pieces[0] if len(pieces) == 1 else np.hstack(pieces)))

    def _named(self, values: Array) -> pl.DataFrame:
        return pl.DataFrame(dict(zip(self.slots, values, strict=True)))


def _reading(
    kernel: Callable[[Rows, Sequence[str]], Vector], slots: Sequence[str], rows: Rows
) -> Vector:
    return kernel(rows, slots)


def count_values(frame: pl.LazyFrame, by: Sequence[str], slot: str) -> pl.LazyFrame:
    return frame.group_by(*by, slot).agg(
        pl.len().cast(pl.Int64).alias("rows"), pl.col(USABLE).sum().cast(pl.Int64).alias("count")
    )


def over_table(table: pl.DataFrame, n_groups: int) -> MemoryEngine:
    """An engine over a table that has GROUP, such as one from `Engine.table`."""
    ids = table.get_column(GROUP).to_numpy()
    return MemoryEngine.located(table, pl.DataFrame({GROUP: np.arange(n_groups)}), ids)


def outer_products(names: Sequence[str]) -> Kernel:
    """Σvv′ of some columns, and the number of rows."""

    def kernel(rows: Rows) -> Summands:
        return Summands(rows.columns(names), totals=rows.stack(1.0))

    return kernel


def cluster_sums(
    engine: Engine, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool
) -> list[Sums]:
    """One pass for the finest cells, from which each clustering is summed."""
    finest = list(dict.fromkeys(slot for slots in clusterings for slot in slots))
    cells = engine.subtotals(kernel, finest, active)
    cells = marked_rows(cells) if marked else cells
    names = value_names(cells)
    tables = (
        cells
        if len(slots) == len(finest)
        else sum_within(iter([cells.select(GROUP, *slots, *names)]), slots)
        for slots in clusterings
    )
    return [over_table(table, len(active)).sum(outer_products(names)) for table in tables]
