"""A frame's rows by group, and a pass over them by the dense or the compiled strategy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Kernel, Summands, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape, shape_of
from polars_het.engine.strategies.compiled import policy
from polars_het.engine.strategies.dense import sums as dense
from polars_het.engine.strategies.dense.blocks import Batch
from polars_het.engine.strategies.dense.tiles import Tiles, arrange, consecutive

if TYPE_CHECKING:
    from polars_het.engine.strategies.compiled.runs import Runs
    from polars_het.engine.strategies.compiled.sums import SortedRows, Traced

# Gathering by group stays in cache within this many rows. Many groups need longer batches, so
# that their tiles are not short.
_BATCH_ROWS = 2**17
_ROWS_PER_GROUP = 128
_ONE_BLOCK = 2**11  # rows


@dataclass(frozen=True, eq=False)
class Pass:
    """A kernel on its way over one frame or many. With no `shape` it gives each row a vector."""

    kernel: Kernel | VectorKernel
    shape: Shape | None = None
    active: Array | None = None

    @cached_property
    def width(self) -> int:
        return (self.shape or shape_of(lambda rows: Summands(self.kernel(rows)))).width

    @cached_property
    def traced(self) -> "Traced":
        from polars_het.engine.strategies.compiled.sums import Traced

        return Traced(self.kernel, summed=self.shape is not None)

    def __getstate__(self) -> dict[str, Any]:
        """Machine code stays in its process."""
        return {name: value for name, value in vars(self).items() if name != "traced"}


def running_squares(lines: Sequence[Array], rows: Array, work: float) -> Array:
    """The squared length of the running sum of these rows of the lines, in a job on `work` rows."""
    if len(lines) <= policy.WIDEST and policy.repays(work, len(lines), 2):
        from polars_het.engine.strategies.compiled.runs import walk

        return walk(lines, rows)
    return np.asarray(sum(np.cumsum(line.take(rows)) ** 2 for line in lines))


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each group's usable rows are. Frames with more slots share it."""

    ids: Array | None  # each row's group, or −1; None when all are usable and in group 0
    n_rows: int
    n_groups: int

    @cached_property
    def cuts(self) -> list[tuple[int, int]]:
        count = max(1, self.n_rows // max(_BATCH_ROWS, _ROWS_PER_GROUP * self.n_groups))
        count = 1 if self.ids is None else count
        return list(pairwise(self.n_rows * i // count for i in range(count + 1)))

    @cached_property
    def tiles(self) -> list[list[Tiles]]:
        if (ids := self.ids) is None:
            return [list(consecutive(self.n_rows))]
        return list(parallel_map(lambda cut: list(arrange(ids[slice(*cut)])), self.cuts))

    @cached_property
    def runs(self) -> list["Runs"]:
        from polars_het.engine.strategies.compiled.runs import find_runs

        return find_runs(self.ids, self.n_rows, self.n_groups)


@dataclass(frozen=True, eq=False)
class Grouped:
    """A frame with its layout."""

    frame: pl.DataFrame
    layout: Layout
    compiled: bool
    repeated: bool = False  # whether many passes are to come

    @cached_property
    def parts(self) -> list[Batch]:
        frame, layout = self.frame, self.layout
        return [
            Batch(
                frame if stop - start == frame.height else frame.slice(start, stop - start), tiles
            )
            for (start, stop), tiles in zip(layout.cuts, layout.tiles, strict=True)
        ]

    @cached_property
    def only_block(self) -> dense.OneBlock | None:
        layout = self.layout
        few = layout.ids is None and layout.n_groups == 1 and 0 < layout.n_rows <= _ONE_BLOCK
        return dense.OneBlock(self.frame) if few and not self.compiled else None

    @cached_property
    def _sorted(self) -> "SortedRows":
        from polars_het.engine.strategies.compiled.sums import SortedRows

        return SortedRows(Batch(self.frame, ()).array, self.layout.runs, self.repeated)

    def counts(self) -> Array:
        """The rows of each group."""
        layout = self.layout
        if layout.ids is None:
            return np.array([layout.n_rows])
        if self.compiled:
            return self._sorted.counts(layout.n_groups)
        counts = np.zeros(layout.n_groups)
        for tiles in (tiles for batch in layout.tiles for tiles in batch):
            sizes = np.full(len(tiles), tiles.length) if tiles.sizes is None else tiles.sizes
            np.add.at(counts, tiles.groups, sizes.astype(np.float64))
        return counts.astype(np.int64)

    def compiles(self, each: Pass) -> bool:
        return self.compiled and max(each.width, self.frame.width // 2) <= policy.WIDEST

    def add_sums(self, into: Sums, each: Pass) -> None:
        assert each.shape is not None
        if self.compiles(each):
            self._sorted.add_sums(into, each.traced, each.shape, each.active)
        else:
            dense.add_sums(into, self.parts, each.kernel, each.shape, each.active)

    def arranged(self, each: Pass, labels: Array) -> tuple[Array, Array, Array]:
        """The groups, labels of 8 bytes, and a compiled pass's values, in runs of one group."""
        groups, moved = self._sorted.arrangement(np.ascontiguousarray(labels).view(np.float64))
        return groups, moved.view(labels.dtype), self._sorted.evaluate(each.traced, arranged=True)

    def evaluate(self, each: Pass) -> Iterator[tuple[int, Array]]:
        """Batches of the kernel's values as (m, rows), each after the number of its first row."""
        if self.compiles(each):
            yield 0, self._sorted.evaluate(each.traced)
            return
        step = pl.thread_pool_size() * 2
        for first in range(0, len(self.parts), step):
            values = dense.evaluate(self.parts[first : first + step], each.kernel)
            starts = (start for start, _ in self.layout.cuts[first : first + step])
            yield from zip(starts, values, strict=True)
