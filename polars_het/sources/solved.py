"""Fits that are at hand though their rows are not: collected, restored or combined ones."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_het.common.capabilities import Capability
from polars_het.common.queries import collect
from polars_het.common.refusals import Trait
from polars_het.common.tables import Schema
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.engine.seam.base import RowlessEngine
from polars_het.estimators.base import LeastSquares
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.sources.base import Source, Stream, plan_of
from polars_het.sources.call import Call
from polars_het.sources.eager import predictions
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.windows.source import stored_predictions
from polars_het.storage import partials
from polars_het.storage.restoring import Stored


@dataclass(frozen=True, eq=False)
class SolvedSource(Source):
    """Its tables are eager, and it predicts on any kind of frame."""

    model: Model
    fit: Fit

    @property
    def schema(self) -> Schema:
        return self.model.inputs.schema

    def _is_own(self, model: Model) -> bool:
        mine = self.model
        same = model.estimator is mine.estimator or (
            model.estimator.is_least_squares and mine.estimator.is_least_squares
        )
        added = model.inputs.variables[len(mine.inputs.variables) :]
        return same and all(variable.ref.is_fitted for variable in added)

    def solve(self, model: Model) -> Fit:
        if not self._is_own(model):
            raise ValueError(self.refusal)
        return self.fit

    def table(self, model: Model, query: Query) -> pl.DataFrame:
        return self.collect(model, query)

    def schema_of(self, new: object) -> Schema:
        if hasattr(new, "mapInArrow"):
            from polars_het.sources.spark.arrow import polars_schema

            return polars_schema(new)
        return super().schema_of(new)

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        if model.inputs.window is not None:
            plan = plan_of(self.solve(model), verb)
            return stored_predictions(plan, names, new, rows)
        plan = self.plan(model, verb)
        if hasattr(new, "mapInArrow"):
            from polars_het.sources.spark.source import scored

            return scored(new, rows, plan, names)
        return predictions(model, plan, names, new, rows)


@dataclass(frozen=True, eq=False)
class CollectedSource(SolvedSource):
    """Verbs that need the rows read the `origin` again."""

    origin: Source

    def solve(self, model: Model) -> Fit:
        return self.fit if self._is_own(model) else self.origin.solve(model)

    def remembering(self, model: Model) -> "CollectedSource":
        return CollectedSource(model, self.solve(model), self.origin)

    def among(self, model: Model, wanted: KeyFilter) -> "CollectedSource":
        origin = self.origin.among(model, wanted)
        return CollectedSource(model, origin.solve(model), origin)

    def augmented(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Stream:
        return self.origin.augmented(model, verb, names)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        rows = self.origin.augment(model, verb, names)
        return collect(rows) if isinstance(rows, pl.LazyFrame) else rows


@dataclass(frozen=True, eq=False)
class RowlessSource(SolvedSource):
    """`subset` makes the fit again, for the groups in a mask."""

    subset: Callable[[Array], Fit]
    kind: Trait

    def traits(self, model: Model) -> Collection[str]:
        # Whether instruments are weak depends on the covariance.
        classical = model.cov == Classical() and Capability.INSTRUMENTS not in model.kind.can
        known = classical or model.cov == self.model.cov
        return [self.kind] if known else [self.kind, Trait.NEW_COV]

    @property
    def refusal(self) -> str:  # type: ignore[override]
        assert isinstance(self.fit.engine, RowlessEngine)
        return self.fit.engine.refusal

    def among(self, model: Model, wanted: KeyFilter) -> "RowlessSource":
        mask = wanted.mask(self.fit.engine.groups.keys).to_numpy()

        def subset(chosen: Array) -> Fit:
            both = mask.copy()
            both[mask] = chosen
            return self.subset(both)

        return RowlessSource(self.model, self.subset(mask), subset, self.kind)


def restored(table: object, expressions: Sequence[pl.Expr]) -> Call:
    stored = Stored.read(table, expressions)
    fit = stored.fit()
    model = Model(fit.inputs, stored.design, stored.estimator, stored.cov)
    source = RowlessSource(model, fit, stored.fit, Trait.RESTORED)
    return Call(source, replace(model, inputs=model.inputs.fork()), "restore", stored.inference)


def combined(
    tables: Sequence[object], by: Sequence[str] | None, expressions: Sequence[pl.Expr]
) -> Call:
    engine, inputs, design = partials.combine(tables, by, expressions)
    model = Model(inputs, design, LeastSquares(), Classical())
    source = RowlessSource(
        model, model.start(engine), lambda mask: model.start(engine.among(mask)), Trait.COMBINED
    )
    return Call(source, replace(model, inputs=inputs.fork()), "combine")
