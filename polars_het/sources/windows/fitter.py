"""Rows whose last key is a window."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.status import Status
from polars_het.common.tables import floats
from polars_het.common.types import Array
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.seam.groups import locate, ranges
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.inference.rowwise import RowPlan, RowVerb
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import slot_of
from polars_het.sources.fitters.base import HoldingFitter, T, plan_of
from polars_het.sources.query import Model
from polars_het.sources.windows.solver import Units, WindowSolver
from polars_het.sources.windows.spans import find, latest_before

_MAX_HELD_CELLS = 2**28


class WindowFitter(HoldingFitter):
    skips_groups = True

    def _rows(self, model: Model) -> tuple[pl.DataFrame, Units]:
        inputs, counts = model.inputs, model.design.counts
        rows = self._held(inputs, inputs.prepare(self.frame.lazy()))
        return rows, Units(slot_of(counts), rows.width)

    def _solver(self, model: Model) -> WindowSolver:
        inputs, (rows, units) = model.inputs, self._rows(model)
        order, groups, spans = find(rows, inputs, model.design, units.counts)
        for wanted in self.filters:
            if wanted and len(spans):
                spans = spans.take(np.flatnonzero(wanted.mask(spans.keys).to_numpy()))
        whole = MemoryEngine.over(rows, [])  # so that all windows name the same terms
        categoricals = [v for v in inputs.variables if v.role == "level" and v.slot in rows.columns]
        levels = {each.slot: Levels.of(whole, each, inputs).values for each in categoricals}
        own = replace(model.quietly(), inputs=replace(inputs, levels={**inputs.levels, **levels}))
        moved = len(order) < rows.height or (order[1:] < order[:-1]).any()
        rows = rows[order] if moved else rows
        return WindowSolver(own, rows, order, groups, units, spans, progress=model.shows_progress)

    def estimates(self, model: Model) -> tuple[Array, Array]:
        """Columns of coefficients, and that of the window which ends at each row, or −1."""
        solver = self._solver(model)
        spans, windows = solver.spans, np.full(len(collect(self.frame.lazy())), -1)
        sound = np.flatnonzero(spans.faults == Status.OK)
        solver.spans, numbers = spans.take(sound), np.full(len(spans), len(sound))
        numbers[sound] = np.arange(len(sound))
        windows[solver.order] = np.repeat(numbers, np.diff(spans.high, prepend=0))
        return solver.estimates(), windows

    def solve(self, model: Model) -> Fit:
        solver = self._solver(model)
        if (solver.spans.high - solver.spans.low).sum() * solver.units.cells > _MAX_HELD_CELLS:
            raise ValueError(
                f"this needs all {len(solver.spans):,} windows at once, which is too much to hold. "
                "Choose some with `fit.het.filter(...)`, or space them further apart with `every=`."
            )
        return solver.from_rows(solver.spans)

    def each(self, model: Model, read: Callable[[Fit], T], ordered: bool) -> Iterable[list[T]]:
        return self._solver(model).each(read, ordered=ordered)

    def predicted(
        self, model: Model, verb: RowVerb, names: Sequence[str], new: pl.DataFrame, rows: NewRows
    ) -> list[pl.Series]:
        solver, (prepared, own_names) = self._solver(model), _long(rows, new, names)
        windows = latest_before(keys := solver.spans.keys, prepared)
        solver.spans = solver.spans.take(np.unique(windows[windows >= 0]))
        order = np.argsort(windows, kind="stable")
        ranked = windows[order]

        def read(fit: Fit) -> tuple[Array, list[pl.Series]]:
            own = locate(fit.engine.groups.keys, keys)
            members, _ = ranges(*(np.searchsorted(ranked, own, s) for s in ("left", "right")))
            some = prepared[order[members]].with_columns(keys[ranked[members], -1:])
            return order[members], plan_of(fit, verb).of_frame(some.lazy(), own_names)

        values = np.full((prepared.height, len(own_names)), np.nan)
        for parts in solver.each(read, ordered=model.cov.ordered):
            for at, columns in parts:
                values[at] = np.column_stack([column.to_numpy() for column in columns])
        return _wide(values, names)


def predicted_by_latest(
    plan: RowPlan, names: Sequence[str], new: pl.DataFrame, rows: NewRows
) -> list[pl.Series]:
    """The predictions from the windows of a fit that is at hand."""
    keys, (prepared, own_names) = plan.keys, _long(rows, new, names)
    windows = pl.Series(latest_before(keys, prepared)).replace(-1, None)
    ends = keys.to_series(keys.width - 1).gather(windows)
    columns = plan.of_frame(prepared.with_columns(ends).lazy(), own_names)
    return _wide(np.column_stack([each.to_numpy() for each in columns]), names)


def _long(
    rows: NewRows, new: pl.DataFrame, names: Sequence[str]
) -> tuple[pl.DataFrame, Sequence[str]]:
    """The new rows once for each response, which has windows of its own; and one's columns."""
    prepared = rows.prepare(new.lazy())
    if rows.stack is None:
        return collect(prepared), names
    return collect(rows.stack.long(prepared), "in-memory"), rows.stack.split(names)[0]


def _wide(values: Array, names: Sequence[str]) -> list[pl.Series]:
    return list(map(floats, names, values.reshape(-1, len(names)).T))
