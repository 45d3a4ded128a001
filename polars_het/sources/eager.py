"""A DataFrame: verbs run at once, and a chain shares its solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine, Step, Wrapper
from polars_het.fitting.absorbing.panel import in_memory
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.dtypes import is_text
from polars_het.model.new_rows import NewRows
from polars_het.model.numeric_text import parsing_advice
from polars_het.model.variables import Ref
from polars_het.sources.base import Source, plan_of
from polars_het.sources.lazy import lazy_predictions
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query


class FittedModel(NamedTuple):
    model: Model
    start: Fit
    fit: Fit


@dataclass(frozen=True, eq=False)
class EagerSource(Source):
    frame: pl.DataFrame
    solved: FittedModel | None = None  # an earlier model of the chain
    chosen: pl.Series | None = None  # the rows of the groups that `filter` left

    @property
    def schema(self) -> Schema:
        return self.frame.schema

    def explain(self, ref: Ref | None) -> str:
        if ref is None or not is_text(ref.dtype):
            return ""
        values = (
            self.frame.get_column(ref.name)
            if ref.expr is None
            else self.frame.select(ref.expr).to_series()
        )
        return parsing_advice(ref.name, values)

    def with_column(self, name: str, step: Step) -> pl.DataFrame:
        return collect(step(self.frame.lazy()), "in-memory")

    def _prepare(self, model: Model) -> pl.DataFrame:
        prepared = model.inputs.prepared(self.frame)
        return prepared if self.chosen is None else prepared.filter(self.chosen)

    def _start(self, model: Model, prepared: pl.DataFrame) -> Fit:
        return model.start(MemoryEngine.over(prepared, model.inputs.by))

    def among(self, model: Model, wanted: KeyFilter) -> "EagerSource":
        keys = self.frame.with_columns(key.value.alias(key.slot) for key in model.inputs.keys)
        mask = wanted.mask(keys)
        return EagerSource(self.frame, None, mask if self.chosen is None else mask & self.chosen)

    def _solved(self, model: Model) -> FittedModel:
        earlier, prepared = self.solved, None
        if earlier is not None and not earlier.model.starts_as(model):
            earlier = None
        if earlier is not None and earlier.model.inputs.variables != model.inputs.variables:
            prepared = self._prepare(model)
            start, fit = (_widen(each, model, prepared) for each in earlier[1:])
            earlier = FittedModel(earlier.model, start, fit) if start and fit else None
        if earlier is not None and earlier.model.estimator is model.estimator:
            return earlier._replace(model=model)
        if earlier is not None:
            start = earlier.start
        else:
            start = self._start(model, self._prepare(model) if prepared is None else prepared)
        return FittedModel(model, start, model.finish(start))

    def remembering(self, model: Model) -> Self:
        return replace(self, solved=self._solved(model))

    def solve(self, model: Model) -> Fit:
        return self._solved(model).fit

    def table(self, model: Model, query: Query) -> pl.DataFrame:
        return self.collect(model, query)

    def row_columns(self, model: Model, verb: RowVerb, names: Sequence[str]) -> list[pl.Series]:
        fit = self.solve(model)
        held, plan = in_memory(fit.engine), plan_of(fit, verb)
        return replace(plan, steps=plan.steps[len(held.steps) :]).of_frame(held.frame.lazy(), names)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> pl.DataFrame:
        frame = self.frame if self.chosen is None else self.frame.filter(self.chosen)
        return frame.hstack(self.row_columns(model, verb, names))

    def predict(
        self,
        model: Model,
        verb: RowVerb,
        names: Sequence[str],
        new: pl.DataFrame | pl.LazyFrame,
        rows: NewRows,
    ) -> pl.DataFrame | pl.LazyFrame:
        return predictions(model, self.plan(model, verb), names, new, rows)


def predictions(
    model: Model,
    plan: RowPlan,
    names: Sequence[str],
    new: pl.DataFrame | pl.LazyFrame,
    rows: NewRows,
) -> pl.DataFrame | pl.LazyFrame:
    """The predictions of a fit that is at hand."""
    if isinstance(new, pl.LazyFrame):
        return lazy_predictions(model, new, rows, lambda _: plan, names)
    return new.hstack(plan.of_frame(rows.prepare(new.lazy()), names))


def _widen(fit: Fit, model: Model, prepared: pl.DataFrame) -> Fit | None:
    """The fit with a chained verb's new columns, unless they are missing in rows that it used."""

    def widened(engine: Engine) -> Engine | None:
        if not isinstance(engine, Wrapper):
            return in_memory(engine).widen(prepared)
        return None if (inner := widened(engine.inner)) is None else replace(engine, inner=inner)

    engine = widened(fit.engine)
    return None if engine is None else fit.on(engine, model.inputs)
