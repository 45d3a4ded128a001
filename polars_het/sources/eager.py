"""A DataFrame: verbs run at once, and a chain shares its solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from polars_het.common.tables import Schema
from polars_het.engine.memory import MemoryEngine
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowVerb
from polars_het.model.dtypes import is_text
from polars_het.model.new_rows import NewRows
from polars_het.model.text import parsing_advice
from polars_het.model.variables import Ref
from polars_het.sources.base import Source
from polars_het.sources.lazy import lazy_predictions
from polars_het.sources.query import Model, Query


class Solved(NamedTuple):
    model: Model
    start: Fit
    fit: Fit


@dataclass(frozen=True, eq=False)
class EagerSource(Source):
    frame: pl.DataFrame
    solved: Solved | None = None  # an earlier model of the chain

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
        return parsing_advice(ref.name, values.cast(pl.String))

    def _prepare(self, model: Model) -> pl.DataFrame:
        return model.inputs.prepare(self.frame.lazy()).collect(engine="in-memory")

    def _solved(self, model: Model) -> Solved:
        earlier, prepared = self.solved, None
        if earlier is not None and earlier.model.inputs.variables != model.inputs.variables:
            prepared = self._prepare(model)
            start, fit = (_widen(each, model, prepared) for each in earlier[1:])
            earlier = Solved(earlier.model, start, fit) if start and fit else None
        if earlier is not None and earlier.model.estimator is model.estimator:
            return earlier._replace(model=model)
        if earlier is not None:
            start = earlier.start
        else:
            prepared = self._prepare(model) if prepared is None else prepared
            start = model.start(MemoryEngine.over(prepared, model.inputs.by))
        return Solved(model, start, model.finish(start))

    def remembering(self, model: Model) -> "EagerSource":
        return replace(self, solved=self._solved(model))

    def solve(self, model: Model) -> Fit:
        return self._solved(model).fit

    def table(self, model: Model, query: Query) -> pl.DataFrame:
        return self.collect(model, query)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> pl.DataFrame:
        source = self.remembering(model)
        engine = source.solve(model).engine
        assert isinstance(engine, MemoryEngine)
        return self.frame.hstack(source.plan(model, verb).columns(engine.frame, names))

    def predict(
        self,
        model: Model,
        verb: RowVerb,
        names: Sequence[str],
        new: pl.DataFrame | pl.LazyFrame,
        rows: NewRows,
    ) -> pl.DataFrame | pl.LazyFrame:
        plan = self.plan(model, verb)
        if isinstance(new, pl.LazyFrame):
            return lazy_predictions(model, new, rows, lambda _: plan, names)
        return new.hstack(plan.of_frame(rows.prepare(new.lazy()), names))


def _widen(fit: Fit, model: Model, prepared: pl.DataFrame) -> Fit | None:
    """The fit with a chained verb's new columns, unless they are missing in rows that it used."""
    assert isinstance(fit.engine, MemoryEngine)
    engine = fit.engine.widen(prepared)
    return None if engine is None else replace(fit, engine=engine, inputs=model.inputs)
