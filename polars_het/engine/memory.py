"""The engine for rows in memory. It groups them once, and every pass is dense."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, Step, check_size, sum_within, value_names
from polars_het.engine.seam.groups import GROUP, Groups, count_groups, factorise
from polars_het.engine.seam.rows import Kernel, Rows, Summands, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.dense.blocks import Batch
from polars_het.engine.strategies.dense.sums import add_sums, evaluate
from polars_het.engine.strategies.dense.tiles import Tiles, arrange, consecutive
from polars_het.model.inputs import USABLE

# Gathering by group stays in cache within this many rows. Many groups need longer batches, so
# that their tiles are not short.
_BATCH_ROWS = 2**17
_ROWS_PER_GROUP = 128


@dataclass(frozen=True)
class Layout:
    """Where each group's usable rows are."""

    ids: Array | None  # each row's group, or −1; None when all are usable and in group 0
    cuts: Sequence[tuple[int, int]]
    tiles: Sequence[Sequence[Tiles]]

    @staticmethod
    def of(ids: Array | None, n_rows: int, n_groups: int) -> "Layout":
        if ids is None:
            return Layout(None, [(0, n_rows)], [list(consecutive(n_rows))])
        n_batches = max(1, n_rows // max(_BATCH_ROWS, _ROWS_PER_GROUP * n_groups))
        cuts = list(pairwise(n_rows * i // n_batches for i in range(n_batches + 1)))
        tiles = parallel_map(lambda cut: list(arrange(ids[cut[0] : cut[1]])), cuts)
        return Layout(ids, cuts, list(tiles))

    def counts(self, n_groups: int) -> Array:
        counts = np.zeros(n_groups)
        for tiles in (tiles for batch in self.tiles for tiles in batch):
            sizes = np.full(len(tiles), tiles.length) if tiles.sizes is None else tiles.sizes
            np.add.at(counts, tiles.groups, sizes.astype(np.float64))
        return counts.astype(np.int64)


@dataclass(frozen=True, eq=False)
class MemoryEngine(Engine):
    frame: pl.DataFrame
    known: Groups
    layout: Layout
    steps: tuple[Step, ...] = ()

    @staticmethod
    def over(frame: pl.DataFrame, by: Sequence[str]) -> "MemoryEngine":
        """Find the groups of a prepared frame."""
        keys, ids = factorise(frame[list(by)]) if by else (pl.DataFrame(), None)
        return MemoryEngine.located(frame, keys, ids)

    @staticmethod
    def located(
        frame: pl.DataFrame, keys: pl.DataFrame, ids: Array | None, *, usable_only: bool = True
    ) -> "MemoryEngine":
        """Given each row's place among the keys, or −1; None puts all rows in the only group."""
        n_groups, dropped = count_groups(keys), 0
        if usable_only and USABLE in frame.columns and not frame.get_column(USABLE).all():
            usable = frame.get_column(USABLE).to_numpy()
            ids = np.zeros(frame.height, dtype=np.int32) if ids is None else ids
            dropped = np.bincount(ids[~usable] + 1, minlength=n_groups + 1)[1:]  # type: ignore[assignment]
            ids = np.where(usable, ids, -1)
        layout = Layout.of(ids, frame.height, n_groups)
        n_obs = layout.counts(n_groups)
        return MemoryEngine(frame, Groups(keys, n_obs + dropped, n_obs), layout)

    @property
    def groups(self) -> Groups:
        return self.known

    @cached_property
    def parts(self) -> list[Batch]:
        frame, layout = self.frame, self.layout
        return [
            Batch(
                frame if stop - start == frame.height else frame.slice(start, stop - start), tiles
            )
            for (start, stop), tiles in zip(layout.cuts, layout.tiles, strict=True)
        ]

    def _ids(self) -> Array:
        ids = self.layout.ids
        return np.zeros(self.frame.height, dtype=np.int32) if ids is None else ids

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        check_size(len(self.known), shape)
        sums = shape.zeros(len(self.known))
        add_sums(sums, self.parts, kernel, shape, active)
        return sums

    def tally(self, slot: str) -> pl.DataFrame:
        rows = pl.LazyFrame([pl.Series(GROUP, self._ids()), self.frame.get_column(slot)])
        counts = rows.filter(pl.col(GROUP) >= 0).group_by(GROUP, slot).len("count")
        return counts.collect(engine="streaming")

    def extend(self, step: Step) -> "MemoryEngine":
        frame = step(self.frame.lazy()).collect(engine="in-memory")
        return replace(self, frame=frame, steps=(*self.steps, step))

    def widen(self, frame: pl.DataFrame) -> "MemoryEngine | None":
        """Take on the further slots of another preparation, unless they cost usable rows."""
        if not frame.get_column(USABLE).equals(self.frame.get_column(USABLE)):
            return None
        new = [column for column in frame.get_columns() if column.name not in self.frame.columns]
        return replace(self, frame=self.frame.hstack(new))

    def hold(self) -> "MemoryEngine":
        return self

    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        ids, wanted = self._ids(), np.append(active, False)
        for (start, stop), batch in zip(self.layout.cuts, self.parts, strict=True):
            group = ids[start:stop]
            if not wanted[group].any() and start:
                continue
            (values,) = evaluate([batch], kernel)
            table = pl.DataFrame(
                [pl.Series(GROUP, group, dtype=pl.Int32)]
                + [batch.frame.get_column(slot) for slot in keep]
                + [pl.Series(f"v{i}", entry) for i, entry in enumerate(values)]
            )
            chosen = wanted[group]
            yield table if chosen.all() else table.filter(chosen)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Sequence[Sequence[str]], active: Array
    ) -> list[Sums]:
        return cluster_sums(self, kernel, clusterings, active)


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
    engine: Engine, kernel: VectorKernel, clusterings: Sequence[Sequence[str]], active: Array
) -> list[Sums]:
    """One pass for the finest cells, from which each clustering is summed."""
    finest = list(dict.fromkeys(slot for slots in clusterings for slot in slots))
    cells = engine.subtotals(kernel, finest, active)
    names = value_names(cells)
    tables = (
        cells
        if len(slots) == len(finest)
        else sum_within(iter([cells.select(GROUP, *slots, *names)]), slots)
        for slots in clusterings
    )
    return [over_table(table, len(active)).sum(outer_products(names)) for table in tables]
