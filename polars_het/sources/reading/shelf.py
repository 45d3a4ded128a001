"""The columns of a source that one result needs, and where they are kept meanwhile."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import polars as pl

from polars_het.common.cleanup import on_exit
from polars_het.common.progress import noted
from polars_het.common.queries import collect, stream
from polars_het.engine.seam.base import Engine
from polars_het.engine.streaming import read_batches
from polars_het.model.expression_trees import probe, selectors_of, tree
from polars_het.model.inputs import Inputs
from polars_het.model.variables import column, is_pattern
from polars_het.sources.batches import Batches, deferred
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model
from polars_het.sources.reading.budget import Survey, budget, least_size, size_of, survey
from polars_het.sources.reading.kept import Kept, within_budget

_READ = "reading the source"


class Stream(NamedTuple):
    """Rows that can be read again."""

    frame: pl.LazyFrame
    read: Callable[[pl.LazyFrame], Batches] = stream  # some of the frame's columns
    survey: Callable[[pl.LazyFrame], Survey] = survey


class Need(NamedTuple):
    """Some columns, of the rows that meet a predicate."""

    columns: Sequence[str]
    predicate: pl.Expr | None
    by_place: bool  # The model may name a column by its place in the source.

    @staticmethod
    def of(inputs: Inputs, filters: Sequence[KeyFilter], more: Sequence[str]) -> "Need":
        """Polars says how much of the filters the model's expressions let through."""
        schema, variables = inputs.schema, inputs.of_rows
        wanted = {*more, *(name for each in variables for name in each.reads)}
        exprs = (each.ref.expr for each in variables if each.ref.expr is not None)
        by_place = any(map(is_pattern, wanted)) or any(selectors_of(tree(each)) for each in exprs)
        columns = [name for name in schema if name in wanted] or list(schema)[:1]
        if not (conditions := [each for each in filters if each.conditions]):
            return Need(columns, None, by_place)

        def filtered(frame: pl.LazyFrame) -> pl.LazyFrame:
            return reduce(lambda rows, keep: keep(rows), conditions, inputs.prepare(frame))

        return Need(columns, probe(schema, filtered).predicate, by_place)


def _spilled(batches: Iterable[pl.DataFrame], schema: pl.Schema) -> Stream:
    read = Kept(batches, -1).columns
    frame = deferred(
        lambda names, _: read(list(dict.fromkeys(names)) or schema.names()[:1]), schema
    )
    return Stream(frame, lambda columns: read(columns.collect_schema().names()))


def _kept(source: Stream, need: Need, most: float) -> pl.DataFrame | Stream:
    frame = source.frame if need.predicate is None else source.frame.filter(need.predicate)
    whole = source.frame.collect_schema()
    frame = frame.select(column(name, whole) for name in need.columns)
    read = source.read if need.predicate is None else stream
    schema, (is_cheap, n_rows, likely_rows) = frame.collect_schema(), source.survey(frame)
    least = None if n_rows is None else least_size(schema, n_rows)
    if is_cheap and (not most or (least or 0) > most):
        return source
    if least is not None and read is stream and not {pl.String, pl.Binary} & {*schema.values()}:
        (rows,) = noted(_READ, map(collect, [frame]))
        return rows
    if least_size(schema, likely_rows) > most:  # Holding the first rows would only raise the peak.
        most = 0
    with closing(noted(_READ, read(frame))) as batches:
        held = within_budget(batches, size_of, most)
        if isinstance(held, list):
            return pl.concat([pl.DataFrame(schema=schema), *held], rechunk=False)
        return source if is_cheap else _spilled(read_batches(frame, read=lambda _: held), schema)


def _in_place(rows: pl.DataFrame | Stream, whole: pl.Schema) -> pl.DataFrame | Stream:
    """With nulls for the columns that were not read."""
    frame = rows.frame if isinstance(rows, Stream) else rows.lazy()
    if len(own := frame.collect_schema()) == len(whole):
        return rows
    frame = frame.select(
        column(name, own)
        if name in own
        else pl.lit(None, None if dtype == pl.Object else dtype).alias(name)
        for name, dtype in whole.items()
    )
    return Stream(frame) if isinstance(rows, Stream) else collect(frame, "in-memory")


@dataclass(eq=False)
class Shelf:
    """It is emptied when the verb that filled it ends."""

    source: Stream
    engines: WeakKeyDictionary[Engine, Engine] = field(default_factory=WeakKeyDictionary)
    _entry: tuple[Need, Model, Sequence[KeyFilter], pl.DataFrame | Stream] | None = None

    def rows(
        self, model: Model, filters: Sequence[KeyFilter], more: Sequence[str] = ()
    ) -> pl.DataFrame | Stream:
        """At least the model's columns and some `more`, of at least the groups that are wanted."""
        need = Need.of(model.inputs, filters, more)
        rows = self._rows(model, filters, need)
        return _in_place(rows, self.source.frame.collect_schema()) if need.by_place else rows

    def _rows(
        self, model: Model, filters: Sequence[KeyFilter], need: Need
    ) -> pl.DataFrame | Stream:
        if (entry := self._entry) is not None:
            had, first, narrowed, rows = entry
            alike = first.inputs.variables == model.inputs.variables
            alike &= all(any(each is other for other in filters) for each in narrowed)
            if set(need.columns) <= set(had.columns) and (had.predicate is None or alike):
                return rows
        self._entry = None
        on_exit(self.empty)
        rows = _kept(self.source, need, math.inf if model.design.absorbed else budget())
        self._entry = need, model, filters, rows
        return rows

    def empty(self) -> None:
        self._entry = None
        self.engines.clear()
