"""The path of the summed scores through time, for all groups at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.layout import running_squares
from polars_het.engine.seam.base import Engine, value_names
from polars_het.engine.seam.groups import GROUP, ranges
from polars_het.engine.seam.rows import Rows, Vector, VectorKernel

T = TypeVar("T")

_CHUNK_ROWS = 2**16  # whose scores stay in cache


class Path(NamedTuple):
    """Some whole groups, with an entry for each of their times in order."""

    groups: Array
    starts: Array  # of each group's entries
    rows: Array  # of the table, which have those times
    counts: Array  # of the group's rows up to each time
    squares: Array  # ‖S‖² of the sum of the scores up to each time
    steps: Callable[[], Array]  # (m, entries) the scores of each time

    def each(self, values: Array) -> Array:
        """A number of each group, for each of its entries."""
        return np.repeat(values, np.diff(self.starts, append=len(self.rows)))

    @property
    def ends(self) -> Array:
        return np.asarray(np.append(self.starts[1:], len(self.rows)) - 1)

    def statistics(self, trim: float) -> Array:
        """‖S‖²/(π(1 − π)), and −1 at the times that are trimmed."""
        n, counts = self.counts[self.ends], self.counts
        low, high = np.floor(trim * n), np.minimum(np.floor((1 - trim) * n), n - 1)
        share = counts * self.each(1 / n)
        values: Array = self.squares / (share * (1 - share))
        values[(counts < self.each(low)) | (counts > self.each(high))] = -1.0
        return values

    def peaks(self, trim: float) -> tuple[Array, Array]:
        """Each group's greatest statistic, and its first entry that has it."""
        values = self.statistics(trim)
        top = np.maximum.reduceat(values, self.starts)
        near = np.flatnonzero(~(values < self.each(top - 1e-9 * np.abs(top))))
        return top, near[np.searchsorted(near, self.starts)]


def _sortable(time: pl.Series) -> Array:
    """Numbers in the order of the times."""
    own = time.to_physical()
    if own.dtype.is_float() or (own.dtype.is_integer() and not str(own.dtype).endswith("128")):
        return own.to_numpy()
    return time.rank("dense").to_numpy()


class Scores:
    """A kernel's values at each time. Unless they are `centred` already, they lose their mean."""

    def __init__(
        self,
        engine: Engine,
        kernel: VectorKernel,
        time: str,
        active: Array,
        *,
        centred: bool = True,
    ) -> None:
        self._counted, self._centred = not engine.adds_rows, centred

        def counting(rows: Rows) -> Vector:
            return rows.stack(kernel(rows), 1.0)

        table = engine.addends(counting if self._counted else kernel, time, active)
        self.times, self._times = table[time], _sortable(table[time])
        self._lines = [table[name].to_numpy() for name in value_names(table)]
        groups = table[GROUP].to_numpy()
        starts = np.flatnonzero(np.append(len(groups) > 0, groups[1:] != groups[:-1]))
        sizes, owners = np.diff(starts, append=len(groups)), groups[starts]
        if not (wanted := np.append(active, False)[owners]).all():
            starts, sizes, owners = starts[wanted], sizes[wanted], owners[wanted]
        order = np.argsort(owners.astype(np.min_scalar_type(len(active))), kind="stable")
        self._runs = starts[order], (starts + sizes)[order]  # of one group's rows
        self._firsts = np.append(0, np.cumsum(np.bincount(owners, minlength=len(active))))
        self._sizes = np.bincount(owners, sizes, len(active)).astype(np.int64)

    def read(self, reader: Callable[[Path], T], wanted: Array) -> list[T]:
        """What is read off the paths of some of these groups at a time."""
        groups = np.flatnonzero(wanted & (self._sizes > 0))
        before = np.cumsum(self._sizes[groups]) - self._sizes[groups]
        chunks = np.split(groups, np.flatnonzero(np.diff(before // _CHUNK_ROWS, prepend=-1)))[1:]
        return list(parallel_map(lambda some: reader(self._path(some)), chunks))

    def each(self, reader: Callable[[Path], Sequence[Array]], wanted: Array) -> Array:
        """(2, groups) two numbers that are read off each wanted group's path."""
        found = np.full((2, len(wanted)), np.nan)
        for groups, values in self.read(lambda path: (path.groups, reader(path)), wanted):
            found[:, groups] = values
        return found

    def _in_order(self, groups: Array) -> tuple[Array, Array, Array]:
        """Their rows by group and time, each group's start, and whether a row ends its time."""
        runs = ranges(self._firsts[groups], self._firsts[groups + 1])[0]
        rows, sizes = ranges(*(each[runs] for each in self._runs))[0], self._sizes[groups]
        times, starts = self._times.take(rows), np.cumsum(sizes) - sizes
        falls = times[1:] < times[:-1]
        falls[starts[1:] - 1] = False
        if falls.any():
            order = _by_run_and_time(times, sizes)
            rows, times = rows.take(order), times.take(order)
        last = np.append(times[1:] != times[:-1], True)
        last[starts - 1] = True
        return rows, starts, last

    def _path(self, groups: Array) -> Path:
        """Each group's scores sum to 0, so one running sum serves them all."""
        every, starts, last = self._in_order(groups)
        lines = self._lines[: len(self._lines) - self._counted]
        order = every
        if not self._centred:
            sizes = self._sizes[groups]
            each = self._lines[-1].take(every) if self._counted else np.ones(len(every))
            own = np.stack([line.take(every) for line in lines])
            means = np.add.reduceat(own, starts, axis=1) / np.add.reduceat(each, starts)
            lines, order = list(own - means.repeat(sizes, axis=1) * each), np.arange(len(every))
        squares = running_squares(lines, order, len(self._times))
        counts = np.arange(1.0, len(every) + 1)
        counts = np.cumsum(self._lines[-1].take(every)) if self._counted else counts
        ends = slice(None) if last.all() else np.flatnonzero(last)

        def steps() -> Array:
            scores = np.stack([line.take(order) for line in lines])
            firsts = np.flatnonzero(np.roll(last, 1))
            return scores if isinstance(ends, slice) else np.add.reduceat(scores, firsts, axis=1)

        before = np.append(0.0, counts[starts[1:] - 1])
        starts = starts if isinstance(ends, slice) else np.searchsorted(ends, starts)
        path = Path(groups, starts, every[ends], counts[ends], squares[ends], steps)
        return path._replace(counts=path.counts - path.each(before))


def _by_run_and_time(times: Array, sizes: Array) -> Array:
    """The order that sorts each run of these sizes."""
    runs, bits = np.repeat(np.arange(len(sizes)), sizes), len(times).bit_length()
    if times.dtype.kind in "iu":
        span = int(times.max()) - int(times.min()) + 1
        if (span * len(sizes)) << bits < 2**63:  # Sorting values is far quicker than their order.
            offsets = times.astype(np.int64) - times.min().astype(np.int64)
            keys = (runs * span + offsets) << bits | np.arange(len(times))
            keys = keys.astype(np.int32) if (span * len(sizes)) << bits < 2**31 else keys
            return np.asarray(np.sort(keys) & (2**bits - 1))
    order = np.argsort(times)
    runs = runs.astype(np.min_scalar_type(len(sizes)))
    return order.take(np.argsort(runs.take(order), kind="stable"))
