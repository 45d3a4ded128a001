"""A relation or a dataset: it is streamed as a LazyFrame is, but its verbs run at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.recounting import Recounts
from polars_het.engine.seam.base import Step
from polars_het.model.spellings import Collated, Spellings
from polars_het.sources.base import Source, lazy_fitter
from polars_het.sources.batches import Batches, deferred
from polars_het.sources.query import Model
from polars_het.sources.reading.budget import Survey
from polars_het.sources.reading.shelf import Stream
from polars_het.sources.runner import Runner


class Scan(NamedTuple):
    schema: Schema
    read: Callable[[Sequence[str]], Iterator[pl.DataFrame]]  # one or more of its columns, anew
    spellings: Spellings | None = None
    release: Callable[[], None] | None = None
    survey: Callable[[], Survey] = Survey

    def lazy(self) -> pl.LazyFrame:
        first = list(self.schema)[:1]
        return deferred(
            lambda names, _: self.read(list(dict.fromkeys(names)) or first), self.schema
        )


@dataclass(frozen=True, eq=False)
class ScanSource(Source):
    scan: Scan

    @property
    def schema(self) -> Schema:
        """Each model looks for spellings anew."""
        schema, spellings = self.scan.schema, self.scan.spellings
        return schema if spellings is None else Collated(schema, cache(spellings))

    @property
    def release(self) -> Callable[[], None] | None:
        return self.scan.release

    def runner(self, model: Model) -> Runner:
        def read(columns: pl.LazyFrame) -> Batches:
            return self.scan.read(columns.collect_schema().names())

        source = Stream(self.scan.lazy(), read, lambda _: self.scan.survey())
        return Runner(lazy_fitter(source, model, Recounts()))

    def with_column(self, name: str, step: Step) -> pl.DataFrame:
        return collect(step(self.scan.lazy()))

    def gathered(self, change: Callable[[pl.DataFrame], pl.DataFrame], schema: Schema) -> Any:
        return change(collect(self.scan.lazy()))
