"""Results that come in batches, and the LazyFrame that makes them when it is collected."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import polars as pl
from polars.io.plugins import register_io_source

from polars_het.common.parallel import pipeline
from polars_het.common.progress import begin_result
from polars_het.common.tables import Schema
from polars_het.inference.rowwise import RowPlan
from polars_het.model.variables import PREFIX

Batches: TypeAlias = Iterable[pl.DataFrame]
Stream: TypeAlias = Callable[[Sequence[str], pl.Expr | None], Batches]
"""A result's batches, given the columns that are needed, and a filter that it may ignore."""


def joined(batches: Batches, schema: Schema) -> pl.DataFrame:
    found = list(batches) or [pl.DataFrame(schema=schema)]
    return pl.concat(found) if len(found) > 1 else found[0]


def with_floats(schema: Schema, names: Sequence[str]) -> Schema:
    return {**schema, **dict.fromkeys(names, pl.Float64())}


def carried(schema: Schema, needed: Sequence[str]) -> dict[str, str]:
    """A slot for each column that is needed, and for at least one."""
    kept = [name for name in schema if name in needed] or list(schema)[:1]
    return {f"{PREFIX}carried{i}": name for i, name in enumerate(kept)}


def with_row_columns(
    batches: Batches, carry: Mapping[str, str], plan: RowPlan, names: Sequence[str]
) -> Batches:
    """The carried columns of prepared batches, and the plan's."""

    def counted() -> Iterator[tuple[pl.DataFrame, int]]:
        work = 0
        for batch in batches:
            yield batch, (work := work + batch.height)

    def extended(job: tuple[pl.DataFrame, int]) -> pl.DataFrame:
        return job[0][list(carry)].rename(carry).hstack(plan.columns(job[0], names, job[1]))

    return pipeline(extended, counted(), pl.thread_pool_size())


def deferred(run: Stream, schema: Schema) -> pl.LazyFrame:
    """A LazyFrame of what `run` yields."""

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        begin_result()
        wanted = list(schema) if columns is None else columns
        needed = wanted if predicate is None else [*wanted, *predicate.meta.root_names()]
        # A limit counts rows before the predicate, which then must not shorten the input.
        for batch in run(needed, predicate if limit is None else None):
            if limit is not None:
                batch = batch.head(limit)
                limit -= batch.height
            yield (batch if predicate is None else batch.filter(predicate))[wanted]
            if limit == 0:
                return

    return register_io_source(source, schema=dict(schema))
