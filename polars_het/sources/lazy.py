"""A LazyFrame: a verb is an IO source, whose passes run when its result is collected."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from polars_het.engine.streaming import StreamingEngine, read_batches
from polars_het.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.expressions import FITTED, conjuncts, is_elementwise
from polars_het.model.inputs import PREFIX
from polars_het.model.new_rows import NewRows
from polars_het.query import Model, Query
from polars_het.sources.base import Source
from polars_het.tables import Schema

Batches: TypeAlias = Iterable[pl.DataFrame]
Audit: TypeAlias = Callable[[Batches], Batches]


class Prepare(Protocol):
    def __call__(self, frame: pl.LazyFrame, *, carry: Mapping[str, str] | None) -> pl.LazyFrame: ...


@dataclass(frozen=True, eq=False)
class LazySource(Source):
    frame: pl.LazyFrame

    @cached_property
    def schema(self) -> Schema:
        return self.frame.collect_schema()

    def solve(self, model: Model, filters: Sequence[tuple[pl.Expr, Mapping[str, str]]] = ()) -> Fit:
        """Each filter comes with the slots of the keys that it names."""
        prepared = model.inputs.prepare(self.frame)
        for condition, slots in filters:
            named = prepared.with_columns(pl.col(slot).alias(name) for name, slot in slots.items())
            prepared = named.filter(condition).drop(slots)
        return model.finish(model.start(_engine(model, prepared)))

    def table(self, model: Model, query: Query) -> pl.LazyFrame:
        slots = dict(zip(query.key_names(model), model.inputs.by, strict=True))

        def run(_: Sequence[str], predicate: pl.Expr | None) -> Iterator[pl.DataFrame]:
            if predicate is None or not _separable(model, query):
                yield self.collect(model, query)
                return
            filters = [
                (part, {name: slots[name] for name in names})
                for part in conjuncts(predicate)
                if (names := set(part.meta.root_names())) and names <= slots.keys()
            ]
            yield query.frame(model, self.solve(model, filters))

        return deferred(run, query.schema(model))

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> pl.LazyFrame:
        def planned() -> tuple[RowPlan, Audit]:
            engine = _engine(model, model.inputs.prepare(self.frame))
            with np.errstate(all="ignore"):
                plan = verb(model.finish(model.start(engine)))
            return plan, lambda batches: (each.frame for each in engine.verified(batches))

        return with_row_columns(self.frame, model.inputs.prepare, planned, names)

    def predict(
        self,
        model: Model,
        verb: RowVerb,
        names: Sequence[str],
        new: pl.DataFrame | pl.LazyFrame,
        rows: NewRows,
    ) -> pl.LazyFrame:
        return with_row_columns(
            new.lazy(), rows.prepare, lambda: (self.plan(model, verb), iter), names
        )


def _engine(model: Model, prepared: pl.LazyFrame) -> StreamingEngine:
    return StreamingEngine(frame=prepared, by=model.inputs.by, checked=model.checked)


def _separable(model: Model, query: Query) -> bool:
    """Whether the result for some groups is the same when the others are not read."""
    variables = model.inputs.variables
    if query.alpha is not None or (query.names_terms and any(v.role == "level" for v in variables)):
        return False
    schema = {**model.inputs.schema, FITTED: pl.Float64()}
    late = (v.ref.expr for v in variables if v.ref.uses_fitted and not v.ref.is_fitted)
    return all(expr is None or is_elementwise(expr, schema) for expr in late)


def deferred(
    run: Callable[[Sequence[str], pl.Expr | None], Batches], schema: Schema
) -> pl.LazyFrame:
    """A LazyFrame of what `run` yields. It is told the columns and the rows that are wanted."""

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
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


def with_row_columns(
    frame: pl.LazyFrame,
    prepare: Prepare,
    planned: Callable[[], tuple[RowPlan, Audit]],
    names: Sequence[str],
) -> pl.LazyFrame:
    """Stream a frame in order, adding the columns of a plan that is made on collection."""
    schema = frame.collect_schema()

    def run(needed: Sequence[str], _: pl.Expr | None) -> Iterator[pl.DataFrame]:
        plan, audit = planned()
        kept = [name for name in schema if name in needed] or list(schema)[:1]
        carry = {f"{PREFIX}carried{i}": name for i, name in enumerate(kept)}
        for batch in audit(read_batches(plan.extend(prepare(frame, carry=carry)))):
            yield batch[list(carry)].rename(carry).hstack(plan.columns(batch, names))

    return deferred(run, {**schema, **dict.fromkeys(names, pl.Float64())})
