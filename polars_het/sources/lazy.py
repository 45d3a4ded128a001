"""A LazyFrame: a verb is an IO source, whose passes run when its result is collected."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import polars as pl
from polars.io.plugins import register_io_source

from polars_het.common.caching import cached_property
from polars_het.common.cautions import tallied
from polars_het.common.parallel import parallel_map, pipeline
from polars_het.common.queries import collect, stream
from polars_het.common.tables import Schema
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.streaming import BatchPreparation, StreamingEngine, read_batches
from polars_het.fitting.absorbing.panel import in_memory
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.inputs import Inputs
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import PREFIX
from polars_het.sources.base import Batches, Source, Stream, plan_of
from polars_het.sources.pushdown import EVERY_GROUP, KeyFilter, plain_keys, separable
from polars_het.sources.query import Model, Query

RowPass: TypeAlias = Callable[[pl.Expr | None, Mapping[str, str]], tuple[RowPlan, Batches]]
"""From a later filter and the columns to carry, to a plan and the batches that it is for."""


@dataclass(frozen=True, eq=False)
class LazySource(Source):
    frame: pl.LazyFrame
    filters: tuple[KeyFilter, ...] = ()

    @property
    def is_lazy(self) -> bool:
        return True

    def among(self, model: Model, wanted: KeyFilter) -> "LazySource":
        return replace(self, filters=(*self.filters, wanted))

    def with_column(self, name: str, step: Step) -> pl.LazyFrame:
        return step(self.frame)

    def _prepare(
        self, model: Model, wanted: KeyFilter, carry: Mapping[str, str] | None = None
    ) -> pl.LazyFrame:
        prepared = model.inputs.prepare(self.frame, carry=carry, marked=True)
        return reduce(lambda frame, keep: keep(frame), (*self.filters, wanted), prepared)

    @cached_property
    def schema(self) -> Schema:
        return self.frame.collect_schema()

    def _read(self, columns: pl.LazyFrame) -> Batches:
        """Some columns of its frame."""
        return stream(columns)

    def _plain(self, inputs: Inputs) -> BatchPreparation | None:
        if names := inputs.plain_columns:
            return BatchPreparation(
                self.frame.select(names),
                self._read,
                lambda batch: [inputs.prepared(batch, marked=True)],
            )
        if (stack := inputs.stack) is None or stack.choices or stack.y.rest:
            return None
        return BatchPreparation(inputs.wide(self.frame, marked=True), stream, stack.pieces)

    def _engine(self, model: Model, wanted: KeyFilter) -> StreamingEngine:
        prepared, inputs = self._prepare(model, wanted), model.inputs
        plain = None if wanted or self.filters else self._plain(inputs)
        return StreamingEngine(frame=prepared, by=inputs.by, audit=model.audit, plain=plain)

    def solve(self, model: Model, wanted: KeyFilter = EVERY_GROUP) -> Fit:
        model = model.of_some_rows() if wanted else model
        return model.finish(model.start(self._engine(model, wanted)))

    def table(self, model: Model, query: Query) -> pl.LazyFrame:
        slots = dict(zip(query.key_names(model), model.inputs.by, strict=False))
        has_levels = any(variable.role == "level" for variable in model.inputs.variables)

        def run(_: Sequence[str], predicate: pl.Expr | None) -> Iterator[pl.DataFrame]:
            if query.alpha is not None or (query.names_terms and has_levels) or query.stored:
                yield self.collect(model, query)
                return
            wanted = KeyFilter.of(predicate, slots, model.inputs)
            own, engine = model.of_some_rows() if wanted else model, self._engine(model, wanted)

            def frame(share: Callable[[], Engine]) -> pl.DataFrame:
                return query.frame(model, own.finish(own.start(share())), tally)

            shares = engine.shares() if _divisible(model) else [lambda: engine]
            with tallied() as tally:
                yield from parallel_map(frame, shares)

        return deferred(run, query.schema(model))

    def augment(self, model: Model, verb: RowVerb, names: Sequence[str]) -> pl.LazyFrame:
        return deferred(self.augmented(model, verb, names), with_floats(self.schema, names))

    def augmented(self, model: Model, verb: RowVerb, names: Sequence[str]) -> Stream:
        def row_pass(
            predicate: pl.Expr | None, carry: Mapping[str, str]
        ) -> tuple[RowPlan, Batches]:
            wanted = KeyFilter.of(predicate, plain_keys(model.inputs), model.inputs)
            own = model.of_some_rows() if wanted else model
            if model.design.absorbed:  # The rows are held anyway, and what they hold is by row.
                held = MemoryEngine.over(
                    collect(self._prepare(model, wanted, carry)), model.inputs.by
                )
                fit = own.finish(own.start(held))
                plan, held = plan_of(fit, verb), in_memory(fit.engine)
                rest = replace(plan, steps=plan.steps[len(held.steps) :])
                return plan, [collect(rest.extend(held.frame.lazy()))]
            engine = self._engine(model, wanted)
            plan = plan_of(own.finish(own.start(engine)), verb, model.inputs.stack)
            if model.inputs.stack is not None:
                return plan, self._wide_batches(model, engine, wanted, carry)
            rows = plan.extend(self._prepare(model, wanted, carry))
            return plan, (batch.frame for batch in engine.verified(read_batches(rows)))

        return with_row_columns(self.schema, row_pass, names)

    def _wide_batches(
        self, model: Model, engine: StreamingEngine, wanted: KeyFilter, carry: Mapping[str, str]
    ) -> Iterator[pl.DataFrame]:
        """Each is checked against the first pass in its long form."""
        inputs, read = model.inputs.choosing(self.filters), deque[pl.DataFrame]()

        def stacked() -> Iterator[pl.DataFrame]:
            assert inputs.stack is not None
            for batch in read_batches(wanted(inputs.wide(self.frame, carry=carry, marked=True))):
                read.append(
                    reduce(lambda rows, keep: rows.filter(keep.mask(rows)), self.filters, batch)
                )
                yield collect(inputs.stack.long(read[-1].lazy().drop(carry)), "in-memory")

        return (read.popleft() for _ in engine.verified(stacked()))

    def predict(
        self,
        model: Model,
        verb: RowVerb,
        names: Sequence[str],
        new: pl.DataFrame | pl.LazyFrame,
        rows: NewRows,
    ) -> pl.LazyFrame:
        def plan(wanted: KeyFilter) -> RowPlan:
            return plan_of(self.solve(model, wanted), verb, model.inputs.stack)

        return lazy_predictions(model, new.lazy(), rows, plan, names)


def _divisible(model: Model) -> bool:
    """Whether some groups can be fitted with no regard to the rest, starting with a plain sum."""
    inputs, design = model.inputs, model.design
    tallied = design.counts or any(variable.role == "level" for variable in inputs.variables)
    segmented = len(inputs.by) > len(inputs.keys)
    return separable(inputs) and not (
        tallied or segmented or design.absorbed or model.shows_progress
    )


def lazy_predictions(
    model: Model,
    new: pl.LazyFrame,
    rows: NewRows,
    plan_for: Callable[[KeyFilter], RowPlan],
    names: Sequence[str],
) -> pl.LazyFrame:
    recast = {key.slot for key in rows.recast}
    slots = {name: slot for name, slot in plain_keys(rows.inputs).items() if slot not in recast}

    def row_pass(predicate: pl.Expr | None, carry: Mapping[str, str]) -> tuple[RowPlan, Batches]:
        wanted = KeyFilter.of(predicate, slots, model.inputs)
        plan = plan_for(wanted)
        return plan, read_batches(plan.extend(wanted(rows.prepare(new, carry=carry))))

    schema = rows.inputs.schema
    return deferred(with_row_columns(schema, row_pass, names), with_floats(schema, names))


def with_floats(schema: Schema, names: Sequence[str]) -> Schema:
    return {**schema, **dict.fromkeys(names, pl.Float64())}


def carried(schema: Schema, needed: Sequence[str]) -> dict[str, str]:
    """A slot for each column that is needed, and for at least one."""
    kept = [name for name in schema if name in needed] or list(schema)[:1]
    return {f"{PREFIX}carried{i}": name for i, name in enumerate(kept)}


def with_row_columns(schema: Schema, row_pass: RowPass, names: Sequence[str]) -> Stream:
    """Stream a frame in order, adding the columns of a plan that is made on collection."""

    def run(needed: Sequence[str], predicate: pl.Expr | None) -> Iterator[pl.DataFrame]:
        carry = carried(schema, needed)
        plan, batches = row_pass(predicate, carry)

        def counted() -> Iterator[tuple[pl.DataFrame, int]]:
            work = 0
            for batch in batches:
                yield batch, (work := work + batch.height)

        def extended(job: tuple[pl.DataFrame, int]) -> pl.DataFrame:
            return job[0][list(carry)].rename(carry).hstack(plan.columns(job[0], names, job[1]))

        return pipeline(extended, counted(), pl.thread_pool_size())

    return run


def deferred(run: Stream, schema: Schema) -> pl.LazyFrame:
    """A LazyFrame of what `run` yields."""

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
