"""The dense strategy: kernels run on cache-sized blocks of tiles, and BLAS does the sums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het._parallel import parallel_map
from polars_het._typing import Array
from polars_het.engine.rows import (
    Column,
    Function,
    Kernel,
    Rows,
    Summands,
    Sums,
    Vector,
    VectorKernel,
)
from polars_het.engine.tiles import Tiles

_BLOCK_CELLS = 2**17
_SYRK_WIDTH = 32  # Below this, BLAS' general product beats its symmetric one.


@dataclass(frozen=True)
class Batch:
    """Some rows of the prepared frame, and their tiles."""

    frame: pl.DataFrame
    tiles: Sequence[Tiles]
    _arrays: dict[str, Array] = field(default_factory=dict)

    def array(self, slot: str) -> Array:
        if slot not in self._arrays:
            series = self.frame.get_column(slot)
            if series.dtype != pl.Float64:
                series = series.cast(pl.Float64)
            self._arrays[slot] = series.to_numpy()
        return self._arrays[slot]


class DenseRows(Rows):
    """A column is an array (tiles, length), and a vector is (m, tiles, length)."""

    def __init__(self, array: Callable[[str], Array], tiles: Tiles) -> None:
        super().__init__()
        self._array = array
        self._groups = tiles.groups
        self._shape = (len(tiles), tiles.length)
        rows = tiles.rows
        self.index: slice | Array = (
            slice(rows, rows + len(tiles) * tiles.length)
            if isinstance(rows, int)
            else rows.astype(np.intp)
        )

    def column(self, slot: str) -> Column:
        if isinstance(self.index, slice):
            return self._array(slot)[self.index].reshape(self._shape)
        return self._array(slot).take(self.index, mode="clip")

    def columns(self, slots: Sequence[str | None]) -> Vector:
        vector = np.empty((len(slots), *self._shape))
        for entry, slot in zip(vector, slots, strict=True):
            if slot is None:
                entry.fill(1.0)
            elif isinstance(self.index, slice):
                entry[...] = self.column(slot)
            else:
                self._array(slot).take(self.index, out=entry, mode="clip")
        return vector

    def stack(self, *parts: Column | Vector | float) -> Vector:
        widths = [len(np.asarray(part)) if np.ndim(part) == 3 else 1 for part in parts]
        vector = np.empty((sum(widths), *self._shape))
        start = 0
        for part, width in zip(parts, widths, strict=True):
            vector[start : start + width] = part
            start += width
        return vector

    def with_products(
        self, vector: Vector, left: list[int], right: list[int], last: Column
    ) -> Vector:
        result = np.empty((len(vector) + len(left) + 1, *self._shape))
        result[: len(vector)], result[-1] = vector, last
        for entry, i, j in zip(result[len(vector) : -1], left, right, strict=True):
            np.multiply(vector[i], vector[j], out=entry)
        return result

    def lookup(self, values: Array) -> Column | Vector:
        return values.take(self._groups, axis=0).T[..., None]

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        result = np.empty((matrix.shape[2], *self._shape))
        matrices = np.ascontiguousarray(matrix.take(self._groups, axis=0).transpose(0, 2, 1))
        np.matmul(matrices, vector.transpose(1, 0, 2), out=result.transpose(1, 0, 2))
        return result

    def dot(self, left: Vector, right: Vector) -> Column:
        return np.einsum("m...,m...->...", left, right)

    def apply(self, function: Function, value: Any) -> Any:
        return getattr(np, function)(value)

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return np.where(condition, then, otherwise)


class Shape(NamedTuple):
    """The lengths of the parts of a kernel's `Summands`."""

    vector: int
    other: int
    totals: int
    peaks: int

    @property
    def width(self) -> int:
        return max(*self, 1)

    def zeros(self, n_groups: int) -> Sums:
        return Sums(
            np.zeros((n_groups, self.vector, self.other)),
            np.zeros((n_groups, self.totals)),
            np.full((n_groups, self.peaks), -np.inf),
        )


def shape_of(kernel: Kernel) -> Shape:
    """Learn what a kernel yields by running it on no rows."""
    nothing = np.empty(0)
    summands = kernel(DenseRows(lambda _: nothing, Tiles(np.empty(0, dtype=np.intp), 1, 0)))
    other = summands.vector if summands.other is None else summands.other
    parts = (summands.vector, other, summands.totals, summands.peaks)
    return Shape(*(0 if part is None else len(part) for part in parts))


def _blocks(
    batches: Iterable[Batch], width: int, active: Array | None
) -> Iterator[tuple[Batch, Tiles]]:
    for batch in batches:
        for tiles in batch.tiles:
            tiles = tiles if active is None else tiles.among(active)
            # Short tiles of a wide kernel have more cells in their products than in their rows.
            step = max(1, _BLOCK_CELLS // (max(width, 4) * max(tiles.length, width)))
            for start in range(0, len(tiles), step):
                yield batch, tiles.part(start, start + step)


def add_sums(
    into: Sums, batches: Sequence[Batch], kernel: Kernel, shape: Shape, active: Array | None
) -> None:
    """Add the batches' rows to their groups' sums."""

    def sum_block(block: tuple[Batch, Tiles]) -> tuple[Array, list[Array | None]]:
        batch, tiles = block
        parts = _sum_tiles(kernel(DenseRows(batch.array, tiles)), tiles)
        groups = tiles.groups
        if len(groups) > 1 and not (changes := groups[1:] != groups[:-1]).all():
            firsts = np.flatnonzero(np.concatenate([[True], changes]))
            groups = groups[firsts]
            parts = [
                None if part is None else combine.reduceat(part, firsts)
                for part, combine in zip(parts, COMBINE, strict=True)
            ]
        return groups, parts

    for groups, parts in parallel_map(sum_block, list(_blocks(batches, shape.width, active))):
        for total, part, combine in zip(into, parts, COMBINE, strict=True):
            if part is not None:
                total[groups] = combine(total.take(groups, axis=0), part)


COMBINE: tuple[np.ufunc, ...] = (np.add, np.add, np.maximum)
"""How two parts of the same group merge, for each field of `Sums`."""


def _sum_tiles(summands: Summands, tiles: Tiles) -> list[Array | None]:
    vector, weight, other, totals, peaks = summands
    real = None
    if tiles.sizes is not None:
        real = (np.arange(tiles.length) < tiles.sizes[:, None]).astype(np.float64)
        weight = real if weight is None else weight * real
    gram = None
    if vector is not None:
        if weight is not None:
            left = vector * weight
        else:
            left = vector.copy() if other is None and len(vector) < _SYRK_WIDTH else vector
        right = vector if other is None else other
        gram = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
    if totals is not None:
        totals = totals.sum(axis=2).T if real is None else np.einsum("mtl,tl->tm", totals, real)
    return [gram, totals, None if peaks is None else peaks.max(axis=2).T]


def evaluate(batch: Batch, kernel: VectorKernel) -> Array:
    """The kernel's vector for each row of the batch, as (m, rows). Untiled rows get NaN."""
    width = shape_of(lambda rows: Summands(kernel(rows))).vector
    values = np.full((width, batch.frame.height), np.nan)

    def fill(block: tuple[Batch, Tiles]) -> None:
        rows = DenseRows(batch.array, block[1])
        index = rows.index if isinstance(rows.index, slice) else rows.index.ravel()
        for target, entry in zip(values, kernel(rows), strict=True):
            target[index] = entry.ravel()

    list(parallel_map(fill, list(_blocks([batch], max(width, batch.frame.width), None))))
    return values
