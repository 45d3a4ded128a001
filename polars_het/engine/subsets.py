"""An engine that leaves out the rows that a kernel rejects, as if they were not usable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Clusterings, Engine, Wrapper, marked_rows
from polars_het.engine.seam.rows import ColumnKernel, Kernel, Rows, Summands, Sums, VectorKernel
from polars_het.engine.seam.shape import Shape


def restricted(engine: Engine, keeps: ColumnKernel, changed: Array) -> Engine:
    """The engine with this condition in place of any earlier. Only `changed` groups lose rows."""
    narrower: Wrapper
    if isinstance(engine, FrequencyEngine):
        narrower = replace(engine, inner=restricted(engine.inner, keeps, changed))
    else:
        inner = engine.inner if isinstance(engine, _Subset) else engine
        narrower = _Subset(inner, engine.groups, keeps)
    counts = narrower.sum(lambda rows: Summands(totals=rows.stack(1.0)), changed).totals[:, 0]
    n_obs = np.where(changed, counts.astype(np.int64), engine.groups.n_obs)
    return replace(narrower, counted=replace(engine.groups, n_obs=n_obs))


def unrestricted(engine: Engine) -> Engine:
    """The engine that sums all usable rows again."""
    if isinstance(engine, FrequencyEngine):
        return replace(engine, inner=unrestricted(engine.inner))
    return engine.inner if isinstance(engine, _Subset) else engine


@dataclass(frozen=True, eq=False)
class _Subset(Wrapper):
    """A kernel must be finite also on the rows that are left out."""

    keeps: ColumnKernel

    def _sum(self, kernel: Kernel, shape: Shape, active: Array | None) -> Sums:
        keeps = self.keeps

        def kept(rows: Rows) -> Summands:
            one, condition = kernel(rows), rows.once(keeps)
            share, peaks = rows.indicator(condition), one.peaks
            if peaks is not None:
                peaks = rows.stack(
                    *(rows.where(condition, peaks[i], -1e300) for i in range(len(peaks)))
                )
            return one._replace(
                weight=share if one.weight is None else rows.where(condition, one.weight, 0.0),
                totals=None if one.totals is None else one.totals * share,
                peaks=peaks,
            )

        return self.inner._sum(kept, shape, active)

    def _marked(self, kernel: VectorKernel) -> VectorKernel:
        keeps = self.keeps
        return lambda rows: rows.stack(kernel(rows), 1.0) * rows.indicator(rows.once(keeps))

    def batches(
        self, kernel: VectorKernel, keep: Sequence[str], active: Array
    ) -> Iterator[pl.DataFrame]:
        return map(marked_rows, self.inner.batches(self._marked(kernel), keep, active))

    def sample(self, kernel: VectorKernel, keep: Sequence[str], shares: Array) -> pl.DataFrame:
        return marked_rows(self.inner.sample(self._marked(kernel), keep, shares))

    def cluster_sums(
        self, kernel: VectorKernel, clusterings: Clusterings, active: Array, marked: bool = False
    ) -> list[Sums]:
        return self.inner.cluster_sums(self._marked(kernel), clusterings, active, marked=True)

    def hold(self) -> "_Subset":
        return replace(self, inner=self.inner.hold())
