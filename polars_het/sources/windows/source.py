"""A frame whose last key is a window. The windows are fitted some at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.parallel import pipeline
from polars_het.common.queries import collect
from polars_het.common.status import Status, worst
from polars_het.common.tables import Schema, floats
from polars_het.common.types import Array
from polars_het.engine.frequencies import whole_copies
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.moments import MomentEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import Groups, locate
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import USABLE
from polars_het.sources.base import Source, T, plan_of
from polars_het.sources.lazy import deferred, with_floats
from polars_het.sources.pushdown import KeyFilter
from polars_het.sources.query import Model, Query
from polars_het.sources.watch import Watch
from polars_het.sources.windows import sliding
from polars_het.sources.windows.spans import Spans, find, latest_before, ranges

_CHUNK_CELLS = 2**23  # of the rows or sums that are held for some windows
_MAX_HELD_CELLS = 2**28
_NEEDS_ROWS = "these moments cannot give it"


@dataclass(eq=False)
class _Job:
    """One model on one reading of the frame."""

    model: Model
    rows: pl.DataFrame  # sorted by group and time
    order: Array  # each row's place in the frame
    spans: Spans
    degree: int = 2  # of the moments that have served so far, or 0 if only the rows do

    def from_rows(self, spans: Spans, *, ordered: bool = True) -> Fit:
        members, owners = ranges(spans.low, spans.high)
        if ordered:
            members = members[np.lexsort((self.order[members], owners))]
        rows, inputs = self.rows[members].with_columns(spans.keys[owners, -1:]), self.model.inputs
        if (counts := self.model.design.counts) and inputs.window and inputs.window.rows:
            # The first row may be in a window with only some of its copies.
            own = rows[counts.slot].to_numpy()
            copies = np.where(rows[USABLE].to_numpy(), whole_copies(own), 0.0)
            excess = (np.bincount(owners, copies, len(spans)) - spans.n_obs)[owners]
            rows = rows.with_columns(
                pl.Series(counts.slot, own - excess * (members == spans.low[owners]))
            )
        if len(inputs.by) == len(inputs.keys):
            engine, faults = MemoryEngine.located(rows, spans.keys, owners), spans.faults
        else:  # Segments divide each window further.
            engine = MemoryEngine.over(rows, inputs.by)
            faults = spans.faults[locate(engine.keys, spans.keys)]
        return self.model.finish(self._start(engine, faults))

    def _start(self, engine: Engine, faults: Array) -> Fit:
        fit = self.model.start(engine)
        return fit.failing(np.where(faults == Status.OK, faults, worst(faults, fit.status)))

    def each(self, read: Callable[[Fit], T], *, ordered: bool) -> Iterator[list[T]]:
        """What is read off some fits, for each stretch of the windows in turn."""
        spans, terms = self.spans, None if ordered else sliding.features(self.model)
        if terms is None:
            self.degree = 0
        elif self.model.design.weights is not None:
            self.degree = 4
        cuts, sizes = sliding.runs(spans), spans.high - spans.low
        per_window = (len(terms or ()) + 2) ** 4 // 4 + 64
        costs = np.diff(cuts) * per_window + sizes[cuts[:-1]] * self.rows.width

        def stretch(bounds: tuple[int, int]) -> list[T]:
            own = cuts[bounds[0] : bounds[1] + 1]
            some, results = spans.take(np.arange(own[0], own[-1])), []
            left = np.ones(len(some), dtype=bool)
            while terms is not None and (degree := self.degree):
                try:
                    if found := self._from_moments(terms, some, own - own[0], degree):
                        results, left[found[0]] = [read(found[1])], False
                    break
                except ValueError as error:
                    if str(error) != _NEEDS_ROWS:
                        raise
                    self.degree = self.degree and (4 if degree == 2 else 0)
            rest = np.flatnonzero(left)
            for a, b in _chunks((some.high - some.low + 16)[rest] * self.rows.width):
                results.append(read(self.from_rows(some.take(rest[a:b]), ordered=terms is None)))
            return results

        return pipeline(stretch, _chunks(costs), pl.thread_pool_size())

    def _from_moments(
        self, terms: Sequence[Any], spans: Spans, cuts: Array, degree: int
    ) -> tuple[Array, Fit] | None:
        with np.errstate(all="ignore"):
            found = sliding.Sliding(self.model, terms, self.rows).parts(
                spans, cuts, fourth=degree == 4
            )
        if found is None or not len(found[0]):
            return None
        own = spans.take(found[0])
        groups = Groups(own.keys, own.high - own.low, own.n_obs)
        engine = MomentEngine(groups, _NEEDS_ROWS, [found[1]], {})
        return found[0], self._start(engine, own.faults)


def _chunks(costs: Array) -> list[tuple[int, int]]:
    starts = np.flatnonzero(np.diff((np.cumsum(costs) - costs) // _CHUNK_CELLS, prepend=-1))
    return list(pairwise([*starts.tolist(), len(costs)]))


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

    def _job(self, model: Model) -> _Job:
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
        return _Job(
            replace(model, inputs=replace(inputs, levels=levels)), rows[order], order, spans
        )

    def solve(self, model: Model) -> Fit:
        job = self._job(model)
        if (job.spans.high - job.spans.low).sum() * job.rows.width > _MAX_HELD_CELLS:
            raise ValueError(
                f"this needs all {len(job.spans):,} windows at once, which is too much to hold. "
                "Choose some with `fit.het.filter(...)`, or space them further apart with `every=`."
            )
        return job.from_rows(job.spans)

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> list[T]:
        job = self._job(model)
        stretches = job.each(read, ordered=ordered) if len(job.spans) else ()
        return [part for parts in stretches for part in parts]

    def collect(self, model: Model, query: Query) -> pl.DataFrame:
        job, frames = self._job(model), [pl.DataFrame(schema=query.schema(model))]
        if len(job.spans):
            stretches = job.each(lambda fit: query.frame(model, fit), ordered=query.ordered)
            frames += [query.merged(model, parts) for parts in stretches]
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
            job, (prepared, own_names) = self._job(model), _long(rows, frame, names)
            windows = latest_before(job.spans.keys, prepared)
            keys, job.spans = job.spans.keys, job.spans.take(np.unique(windows[windows >= 0]))
            order = np.argsort(windows, kind="stable")
            ranked = windows[order]

            def read(fit: Fit) -> tuple[Array, list[pl.Series]]:
                own = locate(fit.engine.groups.keys, keys)
                members, _ = ranges(*(np.searchsorted(ranked, own, s) for s in ("left", "right")))
                some = prepared[order[members]].with_columns(keys[ranked[members], -1:])
                return order[members], plan_of(fit, verb).of_frame(some.lazy(), own_names)

            values = np.full((prepared.height, len(own_names)), np.nan)
            for parts in job.each(read, ordered=model.cov.ordered) if len(job.spans) else ():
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
    """From the windows of a fit that is at hand."""
    if not isinstance(new, pl.DataFrame | pl.LazyFrame):
        raise TypeError("a fit over windows predicts only on Polars frames")

    def scored(frame: pl.DataFrame) -> pl.DataFrame:
        keys, (prepared, own_names) = plan.keys, _long(rows, frame, names)
        windows = pl.Series(latest_before(keys, prepared)).replace(-1, None)
        ends = keys.to_series(keys.width - 1).gather(windows)
        columns = plan.of_frame(prepared.with_columns(ends).lazy(), own_names)
        return _with_values(frame, np.column_stack([each.to_numpy() for each in columns]), names)

    return at_once(scored, new, names, lazy=False)
