"""The engine over parts of the rows, of which only moments are left."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.clusters import group_sums
from polars_het.engine.seam.base import NoRowsError, RowlessEngine, check_size
from polars_het.engine.seam.groups import GROUP, Groups
from polars_het.engine.seam.rows import Kernel, Sums
from polars_het.engine.seam.shape import Shape
from polars_het.engine.strategies.fourth_moments import (
    NoPolynomialError,
    PartMoments,
    PolynomialRows,
)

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

    def among(self, chosen: Array) -> "MomentEngine":
        """An engine over the groups in a mask."""
        numbers, old = np.cumsum(chosen) - 1, self.groups
        faults = None if old.faults is None else old.faults[chosen]
        groups = Groups(old.keys.filter(chosen), old.n_rows[chosen], old.n_obs[chosen], faults)
        kept = (parts.take(chosen[parts.groups]) for parts in self._parts)
        tallies = {}
        for slot, tally in self._tallies.items():
            ids = tally[GROUP].to_numpy()
            tallies[slot] = tally.with_columns(pl.Series(GROUP, numbers[ids])).filter(chosen[ids])
        parts = [replace(each, groups=numbers[each.groups]) for each in kept]
        return MomentEngine(groups, self.refusal, parts, tallies)

    def tally(self, slot: str) -> pl.DataFrame:
        return self._tallies[slot] if slot in self._tallies else self.hold()

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        check_size(len(self.groups), shape)
        sums, chunks = shape.zeros(len(self.groups)), []
        for parts in self._parts:
            parts = parts if active is None else parts.take(active[parts.groups])
            step = max(1, _CHUNK_CELLS // (4 * parts.moments.shape[2] + parts.centre.shape[1] ** 2))
            chunks += [parts.take(slice(i, i + step)) for i in range(0, len(parts.groups), step)]
        try:
            results = parallel_map(lambda chunk: PolynomialRows(chunk).sums(kernel), chunks)
            for chunk, addends in zip(chunks, results, strict=True):
                low, high = chunk.groups[0], chunk.groups[-1] + 1  # They are in order.
                for total, addend in zip(sums, addends, strict=False):
                    if addend is not None:
                        total[low:high] += group_sums(addend, chunk.groups - low, high - low)
        except NoPolynomialError:
            raise NoRowsError(self.refusal) from None
        return sums
