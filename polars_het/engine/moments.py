"""The engine over parts of the rows, of which only moments are left."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.seam.base import NoRowsError, RowlessEngine, check_size
from polars_het.engine.seam.groups import Groups
from polars_het.engine.seam.rows import COMBINE, Kernel, Sums
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.fourth_moments import (
    NoPolynomialError,
    PolynomialRows,
)
from polars_het.engine.strategies.part_moments import PartMoments

T = TypeVar("T")

_CHUNK_CELLS = 2**20


class MomentEngine(RowlessEngine):
    # A relation among products that holds only on the data cancels in sums of squares.
    product_noise = 1e-6

    def __init__(
        self,
        groups: Groups,
        refusal: str,
        parts: Sequence[PartMoments],
        tallies: Mapping[str, pl.DataFrame],
    ) -> None:
        super().__init__(groups, refusal)
        self._parts, self._tallies = parts, tallies

    def tally(self, slot: str) -> pl.DataFrame:
        return self._tallies[slot] if slot in self._tallies else self.hold()

    def each_chunk(
        self, read: Callable[[PolynomialRows], T], active: Array | None
    ) -> Iterator[tuple[PartMoments, T]]:
        chunks = []
        for parts in self._parts:
            parts = parts if active is None else parts.take(active[parts.groups])
            step = max(1, _CHUNK_CELLS // parts.cells)
            chunks += [parts.take(slice(i, i + step)) for i in range(0, len(parts.groups), step)]
        try:
            results = parallel_map(lambda chunk: read(PolynomialRows(chunk)), chunks)
            yield from zip(chunks, results, strict=True)
        except NoPolynomialError:
            raise NoRowsError(self.refusal) from None

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        check_size(len(self.groups), shape)
        sums = shape.zeros(len(self.groups))
        for chunk, addends in self.each_chunk(lambda rows: rows.sums(kernel), active):
            firsts = np.flatnonzero(np.diff(chunk.groups, prepend=-1))  # They are in order.
            at = chunk.groups[firsts]
            for total, addend, combine in zip(sums, addends, COMBINE, strict=True):
                if addend is not None:
                    own = addend if len(at) == len(addend) else combine.reduceat(addend, firsts)
                    total[at] = combine(total[at], own)
        return sums
