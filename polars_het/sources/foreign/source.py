"""A relation or a dataset: it is streamed as a LazyFrame is, but its verbs run at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.seam.base import Step
from polars_het.inference.rowwise import RowVerb
from polars_het.model.spellings import Collated, Spellings
from polars_het.sources.base import Batches, Source
from polars_het.sources.lazy import LazySource, deferred
from polars_het.sources.query import Model, Query
from polars_het.sources.solved import CollectedSource


class Scan(NamedTuple):
    schema: Schema
    read: Callable[[Sequence[str]], Iterator[pl.DataFrame]]  # one or more of its columns, anew
    spellings: Spellings | None = None
    release: Callable[[], None] | None = None  # ends the readings that a failed verb left open

    def lazy(self) -> pl.LazyFrame:
        first = list(self.schema)[:1]
        return deferred(
            lambda names, _: self.read(list(dict.fromkeys(names)) or first), self.schema
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamedSource(LazySource):
    scan: Scan

    @property
    def is_lazy(self) -> bool:
        return False

    @property
    def schema(self) -> Schema:
        """Each model looks for spellings anew."""
        schema, spellings = self.scan.schema, self.scan.spellings
        return schema if spellings is None else Collated(schema, cache(spellings))

    def _read(self, columns: pl.LazyFrame) -> Batches:
        return self.scan.read(columns.collect_schema().names())

    def remembering(self, model: Model) -> Source:
        return CollectedSource(model, self.solve(model), self)

    def with_column(self, name: str, step: Step) -> Any:
        return collect(step(self.frame))

    def table(self, model: Model, query: Query) -> Any:
        return self.collect(model, query)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        return collect(super().augment(model, verb, names))
