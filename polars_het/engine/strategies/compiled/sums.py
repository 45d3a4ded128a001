"""The compiled strategy: run a kernel's machine code over batches of rows, on all threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl

from polars_het.common.parallel import available_threads, parallel_map
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Kernel, Summands, Sums, VectorKernel, add_into
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.compiled.assembly import addresses, lanes
from polars_het.engine.strategies.compiled.loops import compile_program
from polars_het.engine.strategies.compiled.runs import Runs, sort_into
from polars_het.engine.strategies.compiled.trace import TracedRows
from polars_het.engine.strategies.dense.products import aligned

_SHARE_ROWS = 2**22  # A share has sums of its own, so that no long series of additions builds up.


class Traced:
    """A kernel with the arrays that it looks up. One pass traces it once."""

    def __init__(self, kernel: Kernel | VectorKernel, *, summed: bool) -> None:
        rows = TracedRows()
        result = kernel(rows)
        program = rows.program(result) if summed else rows.program(Summands(), result)
        self.width, self.slots, self._tables = len(program.stored), list(rows.slots), rows.tables
        self._code = compile_program(program)

    def runner(self) -> Callable[[Sequence[Array], Array, Sums, Array], None]:
        """A function for one thread: of the columns, their runs, the sums and the stored values."""
        scratch, tables = aligned(self._code.scratch), addresses(self._tables)
        scratch.fill(0.0)

        def run(columns: Sequence[Array], runs: Array, sums: Sums, stored: Array) -> None:
            if not len(runs):
                return
            n_rows = len(columns[0]) if columns else int(runs[-1, 2]) + lanes()
            if n_rows < lanes():
                columns, n_rows = [np.resize(each, lanes()) for each in columns], lanes()
            sizes = len(runs), n_rows, stored.shape[1]
            self._code.run([addresses(columns), tables, runs, *sums, stored, scratch], *sizes)

        return run


_NOTHING = np.empty((0, 0))


@dataclass
class SortedRows:
    """The rows of a frame in batches, with each batch's columns sorted by group on demand."""

    array: Callable[[str], Array]
    batches: Sequence[Runs]
    keeps: bool  # whether sorted columns are kept for later passes, and not made anew in cache
    _kept: dict[tuple[str, int], Array] = field(default_factory=dict)

    def counts(self, n_groups: int) -> Array:
        counts = np.zeros(n_groups, dtype=np.int64)
        for group, start, stop in (batch.runs.T for batch in self.batches):
            counts[group] += stop - start
        return counts

    def _reader(self, slots: Sequence[str]) -> Callable[[Runs], Sequence[Array]]:
        """A function for one thread. What it gives lasts until its next call."""
        arrays = [self.array(slot) for slot in slots]
        moved = [batch.stop - batch.start for batch in self.batches if batch.places is not None]
        spare = np.empty((len(slots), 0 if self.keeps else max(moved, default=0)))

        def read(batch: Runs) -> Sequence[Array]:
            raw = [array[batch.start : batch.stop] for array in arrays]
            if batch.places is None:
                return raw
            if self.keeps:
                return [self._keep(slot, batch) for slot in slots]
            columns = list(spare[:, : len(batch.places)])
            sort_into(columns, raw, batch.places)
            return columns

        return read

    def _keep(self, slot: str, batch: Runs) -> Array:
        if (slot, batch.start) not in self._kept and batch.places is not None:
            column = np.empty(len(batch.places))
            sort_into([column], [self.array(slot)[batch.start : batch.stop]], batch.places)
            self._kept[slot, batch.start] = column
        return self._kept[slot, batch.start]

    def _shares(self) -> list[Sequence[Runs]]:
        batches, threads = self.batches, available_threads()
        count = min(len(batches), threads * -(-batches[-1].stop // (threads * _SHARE_ROWS)))
        return [
            batches[a:b] for a, b in pairwise(len(batches) * i // count for i in range(count + 1))
        ]

    def add_sums(self, into: Sums, traced: Traced, shape: Shape, active: Array | None) -> None:
        """Threads take other batches, or if the batches are few, other groups of each."""
        if not self.batches:
            return
        list(parallel_map(self.array, traced.slots, unlocked=True))
        if len(self.batches) < available_threads():
            for batch in self.batches:
                self._add_by_groups(into, traced, batch, _among(batch.runs, active))
            return

        shares = self._shares()

        def sum_share(share: Sequence[Runs]) -> Sums:
            sums = into if len(shares) == 1 else shape.zeros(len(into.gram))
            read, run = self._reader(traced.slots), traced.runner()
            for batch in share:
                if len(runs := _among(batch.runs, active)):
                    run(read(batch), runs, sums, _NOTHING)
            return sums

        for sums in parallel_map(sum_share, shares, unlocked=True):
            if sums is not into:
                add_into(into, sums)

    def _add_by_groups(self, into: Sums, traced: Traced, batch: Runs, runs: Array) -> None:
        small = batch.stop - batch.start < 2**14

        def read(slot: str) -> Array:
            if batch.places is None:
                return self.array(slot)[batch.start : batch.stop]
            return self._keep(slot, batch)

        def add(part: Array) -> None:
            traced.runner()(columns, part, into, _NOTHING)

        columns = list(parallel_map(read, traced.slots, serial=small, unlocked=True))
        parts = np.array_split(runs, 1 if small else 4 * pl.thread_pool_size())
        list(parallel_map(add, parts, unlocked=True))

    def arrangement(self, column: Array) -> tuple[Array, Array]:
        """Each row's group, or −1, and its value in a column, when every batch is sorted."""
        groups, moved = np.empty(len(column), dtype=np.int32), np.empty(len(column))

        def fill(batch: Runs) -> None:
            own, (group, start, stop) = slice(batch.start, batch.stop), batch.runs.T
            first = batch.stop - (stop - start).sum()
            groups[batch.start : first] = -1
            groups[first : batch.stop] = np.repeat(group.astype(np.int32), stop - start)
            if batch.places is None:
                moved[own] = column[own]
            else:
                sort_into([moved[own]], [column[own]], batch.places)

        list(parallel_map(fill, self.batches))
        return groups, moved

    def evaluate(self, traced: Traced, *, arranged: bool = False) -> Array:
        """The kernel's vector for each row, as (m, rows). Skipped rows get NaN."""
        values = np.empty((traced.width, self.batches[-1].stop if self.batches else 0))
        no_sums = Sums(_NOTHING, _NOTHING, _NOTHING)

        def fill(share: Sequence[Runs]) -> None:
            read, run = self._reader(traced.slots), traced.runner()
            stored = np.zeros((traced.width, max(b.stop - b.start for b in share) + 2 * lanes()))
            for batch in share:
                size = batch.stop - batch.start
                stored[:, : batch.runs[0, 1] if len(batch.runs) else size] = np.nan
                run(read(batch), batch.runs, no_sums, stored)
                for line, target in zip(stored, values[:, batch.start : batch.stop], strict=True):
                    if batch.places is None or arranged:
                        target[:] = line[:size]
                    else:
                        line.take(batch.places, out=target, mode="clip")

        if self.batches:
            list(parallel_map(self.array, traced.slots, unlocked=True))
            list(parallel_map(fill, self._shares(), unlocked=True))
        return values


def _among(runs: Array, active: Array | None) -> Array:
    return runs if active is None else runs[active[runs[:, 0]]]
