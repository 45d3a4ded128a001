"""Rows that each pass reads again, a batch at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.progress import noted
from polars_het.common.queries import collect, stream
from polars_het.engine.streaming import BatchPreparation, StreamingEngine, read_batches
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowVerb
from polars_het.model.inputs import Inputs
from polars_het.sources.batches import Batches, carried, with_row_columns
from polars_het.sources.fitters.base import RowFitter, T, plan_of
from polars_het.sources.pushdown import KeyFilter, separable
from polars_het.sources.query import Model


@dataclass(frozen=True, eq=False)
class StreamingFitter(RowFitter):
    frame: pl.LazyFrame
    read: Callable[[pl.LazyFrame], Batches] = stream  # some of the frame's columns
    filters: tuple[KeyFilter, ...] = ()

    def among(self, model: Model, wanted: KeyFilter) -> Self:
        return replace(self, filters=(*self.filters, wanted))

    def _prepare(self, model: Model, carry: Mapping[str, str] | None = None) -> pl.LazyFrame:
        prepared = model.inputs.prepare(self.frame, carry=carry, marked=True)
        return reduce(lambda frame, keep: keep(frame), self.filters, prepared)

    def _plain(self, inputs: Inputs) -> BatchPreparation | None:
        if names := inputs.plain_columns:
            return BatchPreparation(
                self.frame.select(names),
                self.read,
                lambda batch: [inputs.prepared(batch, marked=True)],
            )
        if (stack := inputs.stack) is None or stack.choices or (stack.y and stack.y.rest):
            return None
        return BatchPreparation(inputs.wide(self.frame, marked=True), stream, stack.pieces)

    def engine(self, model: Model) -> StreamingEngine:
        prepared, inputs = self._prepare(model), model.inputs
        plain = None if self.filters else self._plain(inputs)
        return StreamingEngine(frame=prepared, by=inputs.by, audit=model.audit, plain=plain)

    def solve(self, model: Model) -> Fit:
        return model.fit(self.engine(model))

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        if not _divisible(model):
            return super().each(model, read, ordered)
        return parallel_map(lambda share: [read(model.fit(share()))], self.engine(model).shares())

    def augmented(
        self, model: Model, verb: RowVerb, names: Sequence[str], needed: Sequence[str]
    ) -> Batches:
        carry, stack = carried(model.inputs.schema, needed), model.inputs.stack
        engine = self.engine(model)
        plan = plan_of(model.fit(engine), verb, stack)
        if stack is not None:
            return with_row_columns(self._wide_batches(model, engine, carry), carry, plan, names)
        verified = engine.verified(read_batches(plan.extend(self._prepare(model, carry))))
        rows = noted("streamed: the rows' own values", (batch.frame for batch in verified))
        return with_row_columns(rows, carry, plan, names)

    def _wide_batches(
        self, model: Model, engine: StreamingEngine, carry: Mapping[str, str]
    ) -> Iterator[pl.DataFrame]:
        """Batches with a row for each row, which are checked in their long form."""
        of_responses = [keep for keep in self.filters if keep.stack is not None]
        inputs, read = model.inputs.choosing(of_responses), deque[pl.DataFrame]()
        wide = inputs.wide(self.frame, carry=carry, marked=True)
        for keep in self.filters:
            wide = keep(wide) if keep.stack is None else wide

        def stacked() -> Iterator[pl.DataFrame]:
            assert inputs.stack is not None
            for batch in read_batches(wide):
                read.append(
                    reduce(lambda rows, keep: rows.filter(keep.mask(rows)), of_responses, batch)
                )
                yield collect(inputs.stack.long(read[-1].lazy().drop(carry)), "in-memory")

        return (read.popleft() for _ in engine.verified(stacked()))


def _divisible(model: Model) -> bool:
    """Whether some groups can be fitted with no regard to the rest, starting with a plain sum."""
    inputs, design = model.inputs, model.design
    segmented = len(inputs.by) > len(inputs.keys)
    return separable(inputs) and not (
        design.counts or model.has_levels or segmented or model.shows_progress
    )
