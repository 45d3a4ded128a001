"""Rows in memory. A chain of verbs shares their grouping and their least-squares fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine, Wrapper
from polars_het.fitting.absorbing.panel import in_memory
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowVerb
from polars_het.sources.batches import Batches
from polars_het.sources.fitters.base import FittedModel, RowFitter, plan_of
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model


@dataclass(frozen=True, eq=False)
class MemoryFitter(RowFitter):
    frame: pl.DataFrame
    filters: tuple[KeyFilter, ...] = ()
    known: FittedModel | None = None

    def fitted(self, model: Model) -> FittedModel:
        known = self.known
        return known if known and known.model.serves(model) else self._fitted_anew(model)

    def remembering(self, model: Model) -> Self:
        return replace(self, known=self.fitted(model))

    def solve(self, model: Model) -> Fit:
        return self.fitted(model).fit

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return replace(self, filters=(*self.filters, wanted), known=None)

    def _chosen(self, model: Model, rows: pl.DataFrame) -> pl.DataFrame:
        """Those of some rows, one for each of the frame's, that are in the chosen groups."""
        if not self.filters:
            return rows
        keys = self.frame.with_columns(key.value.alias(key.slot) for key in model.inputs.keys)
        return rows.filter(*(wanted.mask(keys) for wanted in self.filters))

    def _prepare(self, model: Model) -> pl.DataFrame:
        return self._chosen(model, model.inputs.prepared(self.frame))

    def _start(self, model: Model, prepared: pl.DataFrame) -> Fit:
        return model.start(MemoryEngine.over(prepared, model.inputs.by))

    def _fitted_anew(self, model: Model) -> FittedModel:
        known = self.known
        if known is None or not known.model.starts_as(model):
            return FittedModel.of(model, self._start(model, self._prepare(model)))
        if known.model.inputs.variables == model.inputs.variables:
            return FittedModel.of(model, known.start)
        prepared = self._prepare(model)
        start, fit = (_widen(each, model, prepared) for each in (known.start, known.fit))
        if start and fit and known.model.estimator == model.estimator:
            return FittedModel(model, start, fit)
        return FittedModel.of(model, start or self._start(model, prepared))

    def row_columns(self, model: Model, verb: RowVerb, names: Sequence[str]) -> list[pl.Series]:
        fit = self.solve(model)
        held, plan = in_memory(fit.engine), plan_of(fit, verb)
        return replace(plan, steps=plan.steps[len(held.steps) :]).of_frame(held.frame.lazy(), names)

    def augmented(
        self, model: Model, verb: RowVerb, names: Sequence[str], needed: Sequence[str]
    ) -> Batches:
        return [self._chosen(model, self.frame).hstack(self.row_columns(model, verb, names))]


def _widen(fit: Fit, model: Model, prepared: pl.DataFrame) -> Fit | None:
    """The fit with a chained verb's new columns, unless they are missing in rows that it used."""

    def widened(engine: Engine) -> Engine | None:
        if not isinstance(engine, Wrapper):
            return in_memory(engine).widen(prepared)
        return None if (inner := widened(engine.inner)) is None else replace(engine, inner=inner)

    engine = widened(fit.engine)
    return None if engine is None else fit.on(engine, model.inputs)
