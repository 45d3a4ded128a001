"""Gather the scores of all groups, from any source, and make the fit that follows them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common.parallel import parallel_map
from polars_het.common.queries import collect
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine, whole_copies
from polars_het.engine.seam.groups import GROUP, factorise
from polars_het.engine.seam.rows import Column, Rows, Vector
from polars_het.fitting.calibration import Calibration, OrderStatistics, as_normal
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, on_new_rows
from polars_het.inference.spreads import calibrated_spread, left_out, new_residual, variance_bounds
from polars_het.model.new_rows import NewRows
from polars_het.model.variables import PREFIX, column
from polars_het.sources.call import Call
from polars_het.sources.query import Model
from polars_het.sources.revisions import Calibrating
from polars_het.sources.runner import Runner


class HeldOut(NamedTuple):
    frame: Any  # of Polars or Spark
    rows: NewRows
    model: Model  # which knows the responses' columns


class _Scores(NamedTuple):
    groups: Array
    values: Array
    counts: Array  # of each, or empty if all count once

    def known(self) -> "_Scores":
        kept = np.isfinite(self.values)
        if len(self.counts):
            kept &= (self.counts > 0) & (self.counts == whole_copies(self.counts))
        return self if kept.all() else _Scores(*(a[kept] if len(a) else a for a in self))


class _Groups(NamedTuple):
    keys: pl.DataFrame
    df: Array
    leverage: Array  # of its rows, on average
    bounds: Array
    scores: _Scores | None


def _left_out_scores(fit: Fit) -> _Scores:
    engine, without = left_out(fit, calibrated=True)
    counts = [engine.slot] if isinstance(engine, FrequencyEngine) else []

    def kernel(rows: Rows) -> Vector:
        return rows.stack(without(rows).score, *map(rows.column, counts))

    table = engine.uncounted.drawn(kernel, fit.sound, every=True)
    copies = table["v1"].to_numpy() if counts else np.zeros(0)
    return _Scores(table[GROUP].to_numpy(), table["v0"].to_numpy(), copies).known()


def _in_memory(held: HeldOut) -> Any:
    """Of a lazy frame, only the columns that are read."""
    if not isinstance(held.frame, pl.LazyFrame):
        return held.frame
    reads = {name for variable in held.rows.inputs.variables for name in variable.reads}
    return collect(held.frame.select(column(name, held.rows.inputs.schema) for name in reads))


def _held_out_scores(runner: Runner, held: HeldOut, keys: pl.DataFrame, bounds: Array) -> _Scores:
    design, stack = held.model.design, held.model.inputs.stack

    def verb(fit: Fit) -> RowPlan:
        places = fit.places_among(keys, "calibrate")
        spread = calibrated_spread(fit, design, bounds[places])

        def columns(rows: Rows, fitted: Column) -> list[Column]:
            copies = 1.0 if design.counts is None else rows.column(design.counts.slot)
            return [
                rows.lookup(places * 1.0),
                new_residual(rows, fit, fitted) / spread.of(rows, fitted),
                copies,
            ]

        return on_new_rows(fit, "null", columns, spread.steps)

    names = [PREFIX + name for name in ("fitted", "group", "score", "copies")]
    names = stack.columns(names) if stack else names
    table = runner.predict(held.model, verb, names, _in_memory(held), held.rows).select(names)
    table = table if isinstance(table, pl.DataFrame) else pl.DataFrame(table.toArrow())
    _, groups, values, copies = table.to_numpy().reshape(-1, 4).T
    scores = _Scores(groups, values, copies[: 0 if design.counts is None else None]).known()
    return scores._replace(groups=scores.groups.astype(np.int32))


def _joined(pieces: Sequence[_Groups]) -> _Groups:
    if len(pieces) == 1:
        return pieces[0]
    keys, *arrays, scores = zip(*pieces, strict=True)
    firsts, joined = np.cumsum([0, *map(len, arrays[0])]), None
    if scores[0] is not None:
        moved = (s._replace(groups=s.groups + n) for s, n in zip(scores, firsts, strict=False))
        joined = _Scores(*map(np.concatenate, zip(*moved, strict=True)))
    df, leverage, bounds = map(np.concatenate, arrays)
    return _Groups(pl.concat(keys), df, leverage, bounds, joined)


def _calibration(groups: _Groups, scores: _Scores, within: Sequence[str]) -> Calibration:
    n, counts = len(groups.df), scores.counts if len(scores.counts) else None
    of_own_rows = groups.scores is not None
    families = factorise(groups.keys[within])[1] if within else np.zeros(n, dtype=np.int32)

    def ordered(pooled: bool) -> OrderStatistics:
        if not pooled:
            return OrderStatistics.of(scores.groups, scores.values, counts, n)
        deviates = as_normal(scores.values, (groups.df - of_own_rows).take(scores.groups))
        owners = families.take(scores.groups) if within else np.broadcast_to(0, deviates.shape)
        return OrderStatistics.of(owners, deviates, counts, families.max() + 1)

    own, family = parallel_map(ordered, [False, True], unlocked=True)
    if of_own_rows:
        leverage = np.nan_to_num(groups.leverage)
        own = own.with_wider_ties(leverage)
        family = family.with_wider_ties(np.bincount(families, leverage) / np.bincount(families))
    most = int(family.sizes.max())
    return Calibration(own, family.take(families), groups.df, groups.bounds, most, of_own_rows)


def calibrated(call: Call, held: HeldOut | None, within: Sequence[str]) -> Call:
    """`within` has the slots of the keys that a family shares."""
    model, design, own_rows = call.model, call.model.design, held is None

    def read(fit: Fit) -> _Groups:
        with np.errstate(all="ignore"):
            bounds = variance_bounds(fit, design)
            scores = _left_out_scores(fit) if own_rows else None
        df, keys = only(fit.sound, fit.df), fit.engine.groups.keys
        return _Groups(keys, df, fit.solution.n_parameters / df, bounds, scores)

    def calibrating(runner: Runner) -> Runner:
        if call.runner.is_lazy:  # So that the groups are fitted once, and not for each step.
            runner = runner.collected().remembering(model)
        if not (pieces := [piece for piece in runner.each(model, read, False) if len(piece.df)]):
            return runner
        groups = _joined(pieces)
        scores = (
            _held_out_scores(runner, held, groups.keys, groups.bounds) if held else groups.scores
        )
        assert scores is not None
        if held and not len(scores.values) and np.isfinite(groups.df).any():
            raise ValueError(
                "`calibrate` could score none of `rows`: each lacks a value, or has a group or a "
                "level that the fit has no estimate for"
            )
        with np.errstate(all="ignore"):
            found = _calibration(groups, scores, within)
        return replace(runner, revision=Calibrating(groups.keys, found))

    runner = call.runner.then(calibrating)
    return replace(call, runner=runner, model=replace(model, calibrated=True), verb="calibrated")
