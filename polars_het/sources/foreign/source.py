"""A relation or a dataset: it is streamed as a LazyFrame is, but its verbs run at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.seam.base import Step
from polars_het.inference.rowwise import RowVerb
from polars_het.model.spellings import Collated, Spellings
from polars_het.sources.base import Source
from polars_het.sources.lazy import LazySource
from polars_het.sources.query import Model, Query
from polars_het.sources.solved import CollectedSource


@dataclass(frozen=True, eq=False)
class StreamedSource(LazySource):
    spellings: Spellings | None = None

    @property
    def is_lazy(self) -> bool:
        return False

    @cached_property
    def schema(self) -> Schema:
        schema = self.frame.collect_schema()
        return schema if self.spellings is None else Collated(schema, self.spellings)

    def remembering(self, model: Model) -> Source:
        return CollectedSource(model, self.solve(model), self)

    def with_column(self, name: str, step: Step) -> Any:
        return collect(step(self.frame))

    def table(self, model: Model, query: Query) -> Any:
        return self.collect(model, query)

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Any:
        return collect(super().augment(model, verb, names))
