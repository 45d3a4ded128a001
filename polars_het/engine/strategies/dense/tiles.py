"""Arrange the rows of a batch so that one batched matrix product serves many groups.

A *tile* is some rows of one group. Tiles of one length form a rectangle of row numbers. A tile
that falls short is padded by repeating its last row, which changes no maximum and brings in no
foreign NaN, and the padding gets weight 0 in sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array

_LONGEST = 1000  # not a power of 2, with which all columns would compete for the same cache sets

# Padding to the next of these lengths wastes at most a fifth of a tile.
_LENGTHS = np.array(sorted({step << shift for shift in range(8) for step in range(1, 9)}))


@dataclass(frozen=True)
class Tiles:
    groups: Array  # (tiles,), ascending
    length: int
    rows: Array | int  # (tiles, length) row numbers, or the first of consecutive rows
    sizes: Array | None = None  # (tiles,) rows before the padding, if there is any

    def __len__(self) -> int:
        return len(self.groups)

    def part(self, start: int, stop: int) -> "Tiles":
        rows = self.rows
        return Tiles(
            self.groups[start:stop],
            self.length,
            rows + start * self.length if isinstance(rows, int) else rows[start:stop],
            None if self.sizes is None else self.sizes[start:stop],
        )

    def among(self, active: Array) -> "Tiles":
        keep = active[self.groups]
        if keep.all():
            return self
        if isinstance(self.rows, int):
            return self.part(0, 0)
        sizes = None if self.sizes is None else self.sizes[keep]
        return Tiles(self.groups[keep], self.length, self.rows[keep], sizes)


def consecutive(n_rows: int, group: int = 0) -> Iterator[Tiles]:
    """Tile a batch whose rows all belong to one group."""
    whole, rest = divmod(n_rows, _LONGEST)
    if whole:
        yield Tiles(np.full(whole, group), _LONGEST, 0)
    if rest:
        yield Tiles(np.full(1, group), rest, whole * _LONGEST)


def arrange(ids: Array) -> Iterator[Tiles]:
    """Tile a batch, given each row's group, or −1 for a row to leave out."""
    if not len(ids):
        return
    low, high = int(ids.min()), int(ids.max())
    if low == high:
        yield from consecutive(len(ids), low) if low >= 0 else ()
        return
    offsets = ids - low if low else ids
    order = _stable_order(offsets, high - low)
    counts = np.bincount(offsets)
    firsts = np.cumsum(counts) - counts
    present = np.flatnonzero(counts)[1 if low < 0 else 0 :]
    counts, firsts = counts[present], firsts[present]

    # A large group is cut into tiles of nearly equal size.
    pieces = -(-counts // _LONGEST)
    owner = np.repeat(np.arange(len(present)), pieces)
    piece = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    begin = counts[owner] * piece // pieces[owner]
    sizes = counts[owner] * (piece + 1) // pieces[owner] - begin
    starts, groups = firsts[owner] + begin, present[owner] + low

    lengths = _LENGTHS[np.searchsorted(_LENGTHS, sizes)]
    for bucket in np.flatnonzero(np.bincount(lengths)):
        chosen = np.flatnonzero(lengths == bucket)
        size, start = sizes[chosen], starts[chosen]
        length = int(size.max())
        if length > 64 and size.min() < length:
            length += -length % 8  # whole cache lines
        places = start[:, None] + np.arange(length)
        padded = size.min() < length
        if padded:
            np.minimum(places, (start + size - 1)[:, None], out=places)
        yield Tiles(groups[chosen], length, order.take(places), size if padded else None)


def by_group(values: Array, ids: Array, n_groups: int) -> tuple[Array, Array]:
    """The values in the order of their groups, and where each group starts and the last ends.

    They are moved a cache-sized batch at a time.
    """
    step = max(2**17, 16 * n_groups)
    cuts = [slice(start, start + step) for start in range(0, len(ids), step)]
    counts = np.array([np.bincount(ids[cut], minlength=n_groups) for cut in cuts])
    ends, result = np.append(0, np.cumsum(counts.sum(axis=0))), np.empty_like(values)
    shifts = ends[:-1] + counts.cumsum(axis=0) - counts.cumsum(axis=1)

    def move(i: int) -> None:
        own = values[cuts[i]].take(_stable_order(ids[cuts[i]], n_groups))
        result[np.repeat(shifts[i], counts[i]) + np.arange(len(own))] = own

    list(parallel_map(move, range(len(cuts)), unlocked=True))
    return result, ends


def _stable_order(values: Array, largest: int) -> Array:
    """Argsort by 8- or 16-bit digits, for which NumPy has a radix sort."""
    if (values[1:] >= values[:-1]).all():
        return np.arange(len(values), dtype=np.int32)
    digits = values.astype(np.uint8 if largest < 2**8 else np.uint16)
    order = digits.argsort(kind="stable").astype(np.int32)
    if largest >= 2**16:
        upper = (values >> 16).astype(np.uint8 if largest < 2**24 else np.uint16)
        order = order.take(upper.take(order).argsort(kind="stable"))
    return order
