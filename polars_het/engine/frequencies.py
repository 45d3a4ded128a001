"""An engine on which each row counts as many. Every statistic made of sums then does too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import polars as pl

from polars_het.common.refusals import NEEDS_ORDER
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.engine.seam.base import Clusterings, Engine, Wrapper
from polars_het.engine.seam.groups import GROUP, Groups
from polars_het.engine.seam.rows import Kernel, Rows, Summands, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape


def whole_copies(counts: Array) -> Array:
    """A row with no valid count is one row."""
    return np.where((counts >= 0) & (counts < np.inf), np.floor(counts), 1.0)


@dataclass(frozen=True, eq=False)
class FrequencyEngine(Wrapper):
    slot: str

    @staticmethod
    def over(engine: Engine, slot: str) -> "FrequencyEngine":
        tally = engine.tally(slot)
        group, f, used, rows = (tally[name].to_numpy() for name in (GROUP, slot, "count", "rows"))

        def total(values: Array) -> Array:
            return np.bincount(group, values, len(engine.groups))

        copies = whole_copies(f)
        faults = worst(
            Status.NON_FINITE.where(total(used * np.isinf(f)) > 0),
            Status.FRACTIONAL_COUNT.where(total(used * (f != np.floor(f))) > 0),
            Status.NEGATIVE_WEIGHT.where(total(used * (f < 0)) > 0),
        )
        n_rows, n_obs = (total(each * copies).astype(np.int64) for each in (rows, used))
        return FrequencyEngine(engine, Groups(engine.groups.keys, n_rows, n_obs, faults), slot)

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        slot = self.slot

        def repeated(rows: Rows) -> Summands:
            one, f = kernel(rows), rows.column(slot)
            return one._replace(
                weight=f if one.weight is None else one.weight * f,
                totals=None if one.totals is None else one.totals * f,
            )

        return self.inner._sum(repeated, shape, active)

    @property
    def uncounted(self) -> Engine:
        return self.inner

    def _repeated(self, kernel: VectorKernel) -> VectorKernel:
        slot = self.slot
        return lambda rows: kernel(rows) * rows.column(slot)

    def subtotals(self, kernel: VectorKernel, within: Sequence[str], active: Array) -> pl.DataFrame:
        return self.inner.subtotals(self._repeated(kernel), within, active)

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return self.inner.cluster_sums(self._repeated(kernel), clusterings, active, marked)

    def sample(self, kernel: VectorKernel, keep: Sequence[str], shares: Array) -> pl.DataFrame:
        return self.inner.sample(
            kernel, keep, shares * self.counted.n_obs / self.inner.groups.n_obs
        )

    def hold(self) -> NoReturn:
        raise ValueError(NEEDS_ORDER)

    def batches(self, kernel: VectorKernel, keep: Sequence[str], active: Array) -> NoReturn:
        self.hold()
