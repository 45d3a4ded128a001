"""A restored fit, which is at hand though its rows are gone."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import polars as pl

from polars_het.common.capabilities import Capability
from polars_het.common.refusals import Trait
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.engine.seam.base import RowlessEngine
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.sources.fitters.base import Fitter, plan_of
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model
from polars_het.sources.windows.fitter import predicted_by_latest


@dataclass(frozen=True, eq=False)
class RowlessFitter(Fitter):
    model: Model
    fit: Fit
    subset: Callable[[Array], Fit]  # makes the fit again, for the groups in a mask

    @property
    def refusal(self) -> str:
        return cast(RowlessEngine, self.fit.engine).refusal

    def traits(self, model: Model) -> Collection[str]:
        classical = model.cov == Classical() and Capability.STORED_CLASSICAL in model.kind.can
        known = classical or model.cov == self.model.cov
        return [Trait.RESTORED] if known else [Trait.RESTORED, Trait.NEW_COV]

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        mask = wanted.mask(self.fit.engine.groups.keys).to_numpy()

        def subset(chosen: Array) -> Fit:
            both = mask.copy()
            both[mask] = chosen
            return self.subset(both)

        return replace(self, fit=self.subset(mask), subset=subset)

    def solve(self, model: Model) -> Fit:
        if not self.model.serves(model):
            raise ValueError(self.refusal)
        return self.fit

    def predicted(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: pl.DataFrame, rows: NewRows
    ) -> list[pl.Series]:
        if model.inputs.window is None:
            return super().predicted(model, verb, names, new, rows)
        return predicted_by_latest(plan_of(self.solve(model), verb), names, new, rows)
