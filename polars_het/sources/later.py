"""A lazy fit of which something can be decided only on collection, from all of its groups."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.sources.base import Source, T
from polars_het.sources.lazy import deferred, lazy_predictions, with_floats
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.windows.source import at_once


def then(source: Source, decide: Callable[[Source], Source]) -> Source:
    """The source that `decide` makes: at once, or for a lazy one each time that it is read."""
    return LaterSource(source, decide) if source.is_lazy else decide(source)


@dataclass(frozen=True, eq=False)
class LaterSource(Source):
    origin: Source
    decide: Callable[[Source], Source]

    def now(self) -> Source:
        return self.decide(self.origin.now())

    @property
    def is_lazy(self) -> bool:
        return True

    @property
    def schema(self) -> Schema:
        return self.origin.schema

    def traits(self, model: Model) -> Collection[str]:
        return self.origin.traits(model)

    def among(self, model: Model, wanted: KeyFilter) -> Source:
        return then(self, lambda source: source.among(model, wanted))

    def solve(self, model: Model) -> Fit:
        return self.now().solve(model)

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        return self.now().each(model, read, ordered)

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        return self.now().collect(model, query)

    def table(self, model: Model, query: Query) -> pl.LazyFrame:
        return deferred(lambda *_: [self.collect(model, query)], query.schema(model))

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> pl.LazyFrame:
        return deferred(
            lambda *asked: self.now().augmented(model, verb, names)(*asked),
            with_floats(self.schema, names),
        )

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        return self.now().plan(model, verb)

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        def scored(frame: pl.DataFrame) -> pl.DataFrame:
            return collect(self.now().predict(model, verb, names, frame, rows).lazy())

        if model.inputs.window is not None:
            return at_once(scored, new, names, lazy=True)
        return lazy_predictions(model, new.lazy(), rows, lambda _: self.plan(model, verb), names)
