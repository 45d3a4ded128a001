"""Cut batches into cache-sized blocks of tiles, and fetch a block's columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Function, Rows, Vector
from polars_het.engine.strategies.dense.products import aligned, times_matrices
from polars_het.engine.strategies.dense.tiles import Tiles
from polars_het.model.dtypes import REST, as_read

_BLOCK_CELLS = 2**19
_ONES = np.broadcast_to(1.0, _BLOCK_CELLS)

# A column of a batch this short stays in cache. Gathering all of it at once is then several times
# as fast as gathering each block's rows from every column in turn.
_CACHED_ROWS = 2**19
_GATHERED_CELLS = 2**23


@dataclass(frozen=True)
class Batch:
    """Some rows of the prepared frame, and their tiles."""

    frame: pl.DataFrame
    tiles: Sequence[Tiles]
    _arrays: dict[str, Array] = field(default_factory=dict)

    def array(self, slot: str) -> Array:
        if slot not in self._arrays:
            series = self.frame.get_column(slot)
            if series.dtype != pl.Float64 or slot.endswith(REST):
                series = series.to_frame().select(as_read(slot, series.dtype)).to_series()
            self._arrays[slot] = series.to_numpy()
        return self._arrays[slot]


class BlockTask(NamedTuple):
    """Blocks of one batch whose rows are fetched together, by one thread."""

    batch: Batch
    blocks: Sequence[Tiles]

    def rows(self) -> Iterator["DenseRows"]:
        fetched, start = Fetched(self), 0
        for tiles in self.blocks:
            stop = start + len(tiles) * tiles.length
            yield DenseRows(tiles, fetched, slice(start, stop))
            start = stop


def jobs(batches: Iterable[Batch], width: int, active: Array | None) -> Iterator[BlockTask]:
    for batch in batches:
        blocks = []
        for tiles in batch.tiles:
            tiles = tiles if active is None else tiles.among(active)
            # Short tiles of a wide kernel have more cells in their products than in their rows.
            step = max(1, _BLOCK_CELLS // (max(width, 4) * max(tiles.length, width)))
            blocks += [tiles.part(start, start + step) for start in range(0, len(tiles), step)]
        height, scattered = batch.frame.height, any(not isinstance(b.rows, int) for b in blocks)
        if scattered and height <= _CACHED_ROWS and height * batch.frame.width <= _GATHERED_CELLS:
            yield BlockTask(batch, blocks)
        else:
            yield from (BlockTask(batch, [block]) for block in blocks)


class Fetched:
    """A job's columns, with the rows in the order of its tiles."""

    def __init__(self, job: BlockTask) -> None:
        self._job = job
        self._matrices: dict[tuple[str | None, ...], Array] = {}

    @cached_property
    def index(self) -> slice | Array:
        first, *_ = blocks = self._job.blocks
        if isinstance(first.rows, int):
            return slice(first.rows, first.rows + len(first) * first.length)
        return np.concatenate([np.ravel(tiles.rows) for tiles in blocks], dtype=np.intp)

    def matrix(self, slots: tuple[str | None, ...]) -> Array:
        for known, matrix in list(self._matrices.items()):  # Threads may share a small fit.
            start = known.index(slots[0]) if slots[0] in known else 0
            if known[start : start + len(slots)] == slots:
                return matrix[start : start + len(slots)]
        self._matrices[slots] = self._fetch(slots, self._job.batch.array, self.index)
        return self._matrices[slots]

    @staticmethod
    def _fetch(
        slots: Sequence[str | None], array: Callable[[str], Array], index: slice | Array
    ) -> Array:
        if isinstance(index, slice):
            ones = _ONES[: index.stop - index.start]
            parts = [ones if slot is None else array(slot)[index] for slot in slots]
            if len(slots) == 1 and slots[0]:
                return parts[0][None]
            return np.concatenate(parts, out=aligned(len(slots) * len(ones))).reshape(
                len(slots), -1
            )
        matrix = aligned(len(slots), len(index))
        for line, slot in zip(matrix, slots, strict=True):
            if slot is None:
                line.fill(1.0)
                continue
            values = array(slot)
            if len(index) >= len(values) // 2 >= 2**11:
                values[::8].max()  # Read in order, each line of memory is prefetched into cache.
            values.take(index, out=line, mode="clip")
        return matrix


class DenseRows(Rows):
    """A column is an array (tiles, length), and a vector is (m, tiles, length)."""

    def __init__(self, tiles: Tiles, fetched: Fetched, span: slice) -> None:
        super().__init__()
        self.tiles, self._fetched, self._span = tiles, fetched, span
        self._shape = (len(tiles), tiles.length)

    @property
    def places(self) -> slice | Array:
        """The rows' numbers in their batch."""
        index = self._fetched.index
        return index if isinstance(index, slice) else index[self._span]

    def column(self, slot: str) -> Column:
        return self.columns([slot])[0]

    def columns(self, slots: Sequence[str | None]) -> Vector:
        if not slots:
            return np.empty((len(slots), *self._shape))
        return self._fetched.matrix(tuple(slots))[:, self._span].reshape(-1, *self._shape)

    def stack(self, *parts: Column | Vector | float) -> Vector:
        shapes: list[tuple[int, ...]] = [getattr(part, "shape", ()) for part in parts]
        if shapes == [self._shape]:
            return np.asarray(parts[0], dtype=np.float64)[None]
        widths = [shape[0] if len(shape) == 3 else 1 for shape in shapes]
        vector = aligned(sum(widths), *self._shape)
        start = 0
        for part, width in zip(parts, widths, strict=True):
            vector[start : start + width] = part
            start += width
        return vector

    def with_products(
        self, vector: Vector, left: list[int], right: list[int], last: Column
    ) -> Vector:
        result = aligned(len(vector) + len(left) + 1, *self._shape)
        result[: len(vector)], result[-1] = vector, last
        for entry, i, j in zip(result[len(vector) : -1], left, right, strict=True):
            np.multiply(vector[i], vector[j], out=entry)
        return result

    def _own(self, values: Array) -> Array:
        """`take` is quicker, but would first copy all of an array that has gaps."""
        if values.flags.c_contiguous:
            return values.take(self.tiles.groups, axis=0)
        return np.ascontiguousarray(values[self.tiles.groups])

    def lookup(self, values: Array) -> Column | Vector:
        return self._own(values).T[..., None]

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        return times_matrices(vector, self._own(matrix))

    def indicator(self, condition: Column) -> Column:
        return np.asarray(condition, dtype=np.float64)

    def dot(self, left: Vector, right: Vector) -> Column:
        return np.einsum("m...,m...->...", left, right)

    def apply(self, function: Function, value: Any) -> Any:
        return getattr(np, function)(value)

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return np.where(condition, then, otherwise)
