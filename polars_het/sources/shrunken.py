"""A shrunken fit: the separate fits of another source, with what they borrowed put in."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.refusals import Trait
from polars_het.common.tables import Schema
from polars_het.covariance.posterior import PosteriorErrors
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import Ref
from polars_het.pooling.shrunken import Borrowed
from polars_het.sources.base import Source, Stream, T
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query


@dataclass(frozen=True, eq=False)
class ShrunkenSource(Source):
    """The values are fixed, so a fit of some of the groups keeps those that all of them gave."""

    inner: Source
    separate: Model
    borrowed: Borrowed | None  # None if there is no group

    def own(self, model: Model) -> Model:
        """What the inner source fits."""
        return replace(model, estimator=self.separate.estimator, cov=self.separate.cov)

    def _after(self, read: Callable[[Fit], T]) -> Callable[[Fit], T]:
        borrowed, cov = (
            self.borrowed,
            PosteriorErrors(self.separate.cov.label),
        )  # Spark must not ship self.

        def shrunken(fit: Fit) -> T:
            with np.errstate(all="ignore"):
                return read((borrowed or Borrowed.nothing(fit)).applied(fit, cov))

        return shrunken

    def _query(self, query: Query) -> Query:
        return replace(query, compute=self._after(query.compute))

    @property
    def schema(self) -> Schema:
        return self.inner.schema

    @property
    def refusal(self) -> str | None:  # type: ignore[override]
        return self.inner.refusal

    def traits(self, model: Model) -> Collection[str]:
        traits = list(self.inner.traits(self.own(model)))
        iterated = model.design.absorbed or model.kind.loss != "squares"
        return traits + [Trait.STALE] * bool(Trait.RESTORED in traits and iterated)

    def remembering(self, model: Model) -> Source:
        return replace(self, inner=self.inner.remembering(self.own(model)))

    def configured(self, other: Source) -> Source:
        return replace(self, inner=self.inner.configured(other))

    def among(self, model: Model, wanted: KeyFilter) -> Source:
        return replace(self, inner=self.inner.among(self.own(model), wanted))

    def of_result(self, result: Any) -> Source | None:
        return self.inner.of_result(result)

    def framed(self, table: pl.DataFrame, keys: Sequence[Ref]) -> Any:
        return self.inner.framed(table, keys)

    def schema_of(self, new: object) -> Schema:
        return self.inner.schema_of(new)

    def solve(self, model: Model) -> Fit:
        return self._after(lambda fit: fit)(self.inner.solve(self.own(model)))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        return self.inner.each(self.own(model), self._after(read), ordered)

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        return self.inner.collect(self.own(model), self._query(query))

    def table(self, model: Model, query: Query) -> Any:
        return self.inner.table(self.own(model), self._query(query))

    def augmented(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Stream:
        return self.inner.augmented(self.own(model), self._after(verb), names)

    def plan(self, model: Model, verb: RowVerb) -> RowPlan:
        return self.inner.plan(self.own(model), self._after(verb))

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        return self.inner.augment(self.own(model), self._after(verb), names)

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        return self.inner.predict(self.own(model), self._after(verb), names, new, rows)
