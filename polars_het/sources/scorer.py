"""All that `predict` works out before it sees a row, for a service that calls it for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from polars_het.common.caching import cached_property
from polars_het.inference.rowwise import RowPlan
from polars_het.model.new_rows import NewRows


@dataclass(frozen=True, eq=False)
class Scorer:
    plan: RowPlan
    rows: NewRows
    names: Sequence[str]

    @cached_property
    def _only_renames(self) -> bool:
        """Whether the kernel can read the frame's columns as they are."""
        inputs, fitted = self.rows.inputs, self.rows.fitted
        alike = all(v.dtype == fitted[v.slot].dtype for v in inputs.variables)
        plain = inputs.plain_columns is not None and not any(v.spellings for v in inputs.variables)
        labels = any(isinstance(v.dtype, pl.Struct) for v in (v.ref for v in inputs.variables))
        return alike and plain and not labels and not self.plan.steps and self.rows.stack is None

    def __call__(self, new: pl.DataFrame) -> pl.DataFrame:
        if self._only_renames:
            return new.hstack(self.plan.columns(self.rows.inputs.prepared(new), self.names))
        return new.hstack(self.plan.of_frame(self.rows.prepare(new.lazy()), self.names))
