"""The dense strategy: kernels run on blocks of rows as NumPy arrays, and BLAS does the sums."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.seam.rows import COMBINE, Kernel, Summands, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape, shape_of
from polars_het.engine.strategies.dense.blocks import Batch, BlockTask, DenseRows, Fetched, jobs
from polars_het.engine.strategies.dense.products import WIDE, aligned, outer_sums, symmetric_sums
from polars_het.engine.strategies.dense.tiles import Tiles


def add_sums(
    into: Sums, batches: Sequence[Batch], kernel: Kernel, shape: Shape, active: Array | None
) -> None:
    """Add the batches' rows to their groups' sums."""

    def sum_block(rows: DenseRows) -> tuple[Array, list[Array | None]]:
        groups, parts = rows.tiles.groups, _sum_tiles(kernel(rows), rows.tiles)
        if len(groups) > 1 and not (changes := groups[1:] != groups[:-1]).all():
            firsts = np.flatnonzero(np.concatenate([[True], changes]))
            groups = groups[firsts]
            parts = [
                None if part is None else _merge_runs(combine, part, firsts)
                for part, combine in zip(parts, COMBINE, strict=True)
            ]
        return groups, parts

    work = list(jobs(batches, shape.width, active))
    if len(work) > 1:
        _keep_heap()
    results = parallel_map(
        lambda job: list(map(sum_block, job.rows())), work, serial=shape.width > WIDE
    )
    for groups, parts in (block for result in results for block in result):
        for total, part, combine in zip(into, parts, COMBINE, strict=True):
            if part is not None:
                total[groups] = combine(total.take(groups, axis=0), part)


class OneBlock:
    """All rows of a frame as one tile of one group. Its columns are fetched once for all passes."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._tiles = Tiles(np.zeros(1, dtype=np.intp), frame.height, 0)
        self._fetched = Fetched(BlockTask(Batch(frame, ()), [self._tiles]))

    def sums(self, kernel: Kernel) -> Sums:
        with np.errstate(all="ignore"):
            summands = kernel(DenseRows(self._tiles, self._fetched, slice(None)))
            gram, totals, peaks = _sum_tiles(summands, self._tiles)
        return Sums(
            np.zeros((1, 0, 0)) if gram is None else gram,
            *(np.zeros((1, 0)) if each is None else each for each in (totals, peaks)),
        )


def _merge_runs(combine: np.ufunc, part: Array, firsts: Array) -> Array:
    """Combine the runs of tiles that begin at `firsts`. `reduceat` is slow for just one."""
    merged: Array = (
        combine.reduce(part, keepdims=True) if len(firsts) == 1 else combine.reduceat(part, firsts)
    )
    return merged


@cache
def _keep_heap() -> None:
    """Stop glibc from handing each block's arrays back to the system, and faulting them in again.

    It keeps freed memory up to twice the largest allocation that it has seen freed. This one is
    never touched, so it costs nothing.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


def _sum_tiles(summands: Summands, tiles: Tiles) -> list[Array | None]:
    vector, weight, other, totals, peaks = summands
    real, gram = None, None
    if tiles.sizes is not None:
        real = (np.arange(tiles.length) < tiles.sizes[:, None]).astype(np.float64)
        weight = real if weight is None else weight * real
    if vector is not None:
        left = vector if weight is None else np.multiply(vector, weight, out=aligned(*vector.shape))
        gram = symmetric_sums(left, vector) if other is None else outer_sums(left, other)
    if totals is not None:
        totals = totals.sum(axis=2).T if real is None else np.einsum("mtl,tl->tm", totals, real)
    return [gram, totals, None if peaks is None else peaks.max(axis=2).T]


def evaluate(batches: Sequence[Batch], kernel: VectorKernel) -> list[Array]:
    """The kernel's vector for each row of each batch, as (m, rows). Untiled rows get NaN."""
    width = shape_of(lambda rows: Summands(kernel(rows))).vector
    values = {id(batch): np.full((width, batch.frame.height), np.nan) for batch in batches}

    def fill(job: BlockTask) -> None:
        for rows in job.rows():
            for target, entry in zip(values[id(job.batch)], kernel(rows), strict=True):
                target[rows.places] = entry.ravel()

    widest = max(width, *(batch.frame.width for batch in batches))
    list(parallel_map(fill, list(jobs(batches, widest, None)), serial=widest > WIDE))
    return list(values.values())
