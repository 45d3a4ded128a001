"""A frame whose last key is a window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.cautions import tallied
from polars_het.common.queries import collect
from polars_het.common.status import Status
from polars_het.common.tables import Schema, floats
from polars_het.common.types import Array
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import locate
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.sources.base import Source, T, plan_of
from polars_het.sources.lazy import deferred, with_floats
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.watch import Watch
from polars_het.sources.windows.fitter import WindowFitter
from polars_het.sources.windows.spans import find, latest_before, ranges

_MAX_HELD_CELLS = 2**28


@dataclass(frozen=True, eq=False)
class WindowedSource(Source):
    frame: pl.DataFrame | pl.LazyFrame
    filters: tuple[KeyFilter, ...] = ()
    watch: Watch | None = None  # if the frame is lazy, but its verbs run at once

    @property
    def schema(self) -> Schema:
        return self.frame.collect_schema()

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.frame, pl.LazyFrame) and self.watch is None

    def among(self, model: Model, wanted: KeyFilter) -> "WindowedSource":
        return replace(self, filters=(*self.filters, wanted))

    def _fitter(self, model: Model) -> WindowFitter:
        inputs, rows = model.inputs, collect(model.inputs.prepare(self.frame.lazy()))
        if self.watch is not None:
            self.watch.check(inputs, rows)
        order, spans = find(rows, inputs, model.design)
        for wanted in self.filters:
            if wanted and len(spans):
                spans = spans.take(np.flatnonzero(wanted.mask(spans.keys).to_numpy()))
        whole = MemoryEngine.over(rows, [])  # so that all windows name the same terms
        categoricals = [variable for variable in inputs.variables if variable.role == "level"]
        levels = {each.slot: Levels.of(whole, each, inputs).values for each in categoricals}
        own = replace(model.quietly(), inputs=replace(inputs, levels=levels))
        moved = len(order) < rows.height or (order[1:] < order[:-1]).any()
        return WindowFitter(
            own, rows[order] if moved else rows, order, spans, progress=model.shows_progress
        )

    def estimates(self, model: Model) -> tuple[Array, Array]:
        """Columns of coefficients, and that of the window which ends at each row, or −1."""
        fitter = self._fitter(model)
        spans, windows = fitter.spans, np.full(len(collect(self.frame.lazy())), -1)
        sound = np.flatnonzero(spans.faults == Status.OK)
        fitter.spans, numbers = spans.take(sound), np.full(len(spans), len(sound))
        numbers[sound] = np.arange(len(sound))
        windows[fitter.order] = np.repeat(numbers, np.diff(spans.high, prepend=0))
        return fitter.estimates(), windows

    def solve(self, model: Model) -> Fit:
        fitter = self._fitter(model)
        if (fitter.spans.high - fitter.spans.low).sum() * fitter.rows.width > _MAX_HELD_CELLS:
            raise ValueError(
                f"this needs all {len(fitter.spans):,} windows at once, which is too much to hold. "
                "Choose some with `fit.het.filter(...)`, or space them further apart with `every=`."
            )
        return fitter.from_rows(fitter.spans)

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        fitter = self._fitter(model)
        return [part for parts in fitter.each(read, ordered=ordered) for part in parts]

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        fitter, frames = self._fitter(model), [pl.DataFrame(schema=query.schema(model))]
        with tallied("windows") as tally:
            read = fitter.each(
                lambda fit: query.frame(fitter.model, fit, tally), ordered=query.ordered
            )
            frames += [query.merged(model, parts) for parts in read]
        return query.finished(model, pl.concat(frames))

    def table(self, model: Model, query: Query) -> pl.DataFrame | pl.LazyFrame:
        if not self.is_lazy:
            return self.collect(model, query)
        slots = dict(zip(query.key_names(model), model.inputs.by, strict=False))

        def run(_: Sequence[str], predicate: pl.Expr | None) -> list[pl.DataFrame]:
            apart = query.alpha is None and not query.stored
            wanted = KeyFilter.of(predicate if apart else None, slots, model.inputs)
            return [self.among(model, wanted).collect(model, query)]

        return deferred(run, query.schema(model))

    def predict(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: Any, rows: NewRows
    ) -> Any:
        def scored(frame: pl.DataFrame) -> pl.DataFrame:
            fitter, (prepared, own_names) = self._fitter(model), _long(rows, frame, names)
            windows = latest_before(fitter.spans.keys, prepared)
            keys = fitter.spans.keys
            fitter.spans = fitter.spans.take(np.unique(windows[windows >= 0]))
            order = np.argsort(windows, kind="stable")
            ranked = windows[order]

            def read(fit: Fit) -> tuple[Array, list[pl.Series]]:
                own = locate(fit.engine.groups.keys, keys)
                members, _ = ranges(*(np.searchsorted(ranked, own, s) for s in ("left", "right")))
                some = prepared[order[members]].with_columns(keys[ranked[members], -1:])
                return order[members], plan_of(fit, verb).of_frame(some.lazy(), own_names)

            values = np.full((prepared.height, len(own_names)), np.nan)
            for parts in fitter.each(read, ordered=model.cov.ordered):
                for at, columns in parts:
                    values[at] = np.column_stack([column.to_numpy() for column in columns])
            return _with_values(frame, values, names)

        return at_once(scored, new, names, lazy=self.is_lazy)


def _long(
    rows: NewRows, new: pl.DataFrame, names: Sequence[str]
) -> tuple[pl.DataFrame, Sequence[str]]:
    """The new rows once for each response, which has windows of its own; and one's columns."""
    prepared = rows.prepare(new.lazy())
    if rows.stack is None:
        return collect(prepared), names
    return collect(rows.stack.long(prepared), "in-memory"), rows.stack.split(names)[0]


def _with_values(new: pl.DataFrame, values: Array, names: Sequence[str]) -> pl.DataFrame:
    wide = values.reshape(new.height, len(names))
    return new.hstack([floats(name, line) for name, line in zip(names, wide.T, strict=True)])


def at_once(
    scored: Callable[[pl.DataFrame], pl.DataFrame], new: Any, names: Sequence[str], *, lazy: bool
) -> Any:
    """Predictions that need all new rows together."""
    if isinstance(new, pl.DataFrame) and not lazy:
        return scored(new)
    schema = with_floats(new.collect_schema(), names)
    rows = new.lazy()  # as they are now
    return deferred(lambda *_: [scored(collect(rows))], schema)


def stored_predictions(plan: RowPlan, names: Sequence[str], new: Any, rows: NewRows) -> Any:
    """The predictions from the windows of a fit that is at hand."""
    if not isinstance(new, pl.DataFrame | pl.LazyFrame):
        raise TypeError("a fit over windows predicts only on Polars frames")

    def scored(frame: pl.DataFrame) -> pl.DataFrame:
        keys, (prepared, own_names) = plan.keys, _long(rows, frame, names)
        windows = pl.Series(latest_before(keys, prepared)).replace(-1, None)
        ends = keys.to_series(keys.width - 1).gather(windows)
        columns = plan.of_frame(prepared.with_columns(ends).lazy(), own_names)
        return _with_values(frame, np.column_stack([each.to_numpy() for each in columns]), names)

    return at_once(scored, new, names, lazy=False)
