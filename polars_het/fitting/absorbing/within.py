"""Least squares with absorbed effects: the fit on the variables less their effects."""

from dataclasses import replace

import numpy as np

from polars_het.common.status import Status
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Rows, Vector, slot_reader
from polars_het.fitting import rounding
from polars_het.fitting.absorbing.absorbed import Absorbed
from polars_het.fitting.absorbing.panel import Panel, in_memory
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.fit import Fit, assess
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import model_columns
from polars_het.fitting.solution import Problem, Solution
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs

# The shares of a regressor's length, and of the response's, that a sweep may leave as noise.
_SOLVER_NOISE = 1e-8, 1e-10
_SWEPT_AGAIN = 1e-8  # if less than this share of a variable's sum of squares is left


def within(engine: Engine, inputs: Inputs, design: Design) -> Fit:
    engine, panel = Panel.of(in_memory(engine.hold()), design)
    engine, x = model_columns(engine, inputs, design.terms)
    weight = None if design.weights is None else slot_reader(design.weights.slot)
    pooled = regress(engine, replace(x.after_constant().explaining(design.response), weight=weight))
    swept_engine, swept, solution = _solve(engine, panel, pooled, x.included)
    if not solution.kept.all():
        x = replace(x, slack=pooled.slack()[:, 1:])
    effects = Absorbed(swept, np.nan_to_num(pooled.means[:, 1:]), solution, x)
    status, estimated = assess(solution, x.included)
    status, y = effects.qualified(status), design.response
    fit = Fit(inputs, swept_engine, x, y, weight, solution, status, estimated, effects)
    fault = assess(pooled, None)[0]
    return fit.failing(fault * (fault >= Status.NON_FINITE))


def _solve(
    engine: Engine, panel: Panel, pooled: Solution, included: Array | None
) -> tuple[Engine, Swept, Solution]:
    """Sweep the centred variables and regress. If little of one is left, sweep that again."""
    raw, centre, spread = pooled.problem, np.nan_to_num(pooled.means), pooled.spread[:, 1:]
    weight, noise = raw.weight, _stored_noise(pooled)
    weights = (
        None if weight is None else panel.read(engine, lambda rows: rows.stack(weight(rows)))[0]
    )
    projection, valid = panel.projection(weights), pooled.finite & ~pooled.negative
    values = panel.read(engine, lambda rows: raw.less(rows, centre)[1:])
    swept = Swept.of(panel, projection, values, np.where(valid[:, None], spread, np.nan))

    def fit(swept: Swept, lengths: Array) -> tuple[Engine, Swept, Solution]:
        """`lengths` are the sums of squares of what went into the last sweep."""
        shares = np.repeat(_SOLVER_NOISE, [lengths.shape[1] - 1, 1])
        floor = noise + shares * np.sqrt(lengths)
        extended, solution = swept.regress(engine, weight, included, floor)
        return extended, swept, solution

    *_, solution = first = fit(swept, spread)
    little = (solution.pivots < _SWEPT_AGAIN * spread) & valid[:, None]
    little[:, :-1] &= True if included is None else included
    if not little.any():
        return first
    lost = 0.0 if raw.remainders is None else panel.read(engine, lambda r: _lost(r, raw, centre))
    again = replace(swept.again(projection, lost), iterations=swept.iterations)
    return fit(again, solution.spread * (len(panel.factors) > 1))  # One factor needs no solver.


def _lost(rows: Rows, raw: Problem, centre: Array) -> Vector:
    """The digits of exact variables that did not fit beside their distance from the centre."""
    assert raw.remainders is not None
    rounded = raw.variables(rows) - rows.lookup(centre)
    return (rounded - raw.less(rows, centre) + raw.remainders(rows))[1:]


def _stored_noise(pooled: Solution) -> Array:
    """(groups, m) the length of the rounding that the variables came with, and still have."""
    raw, spread = pooled.problem, np.sqrt(pooled.spread[:, 1:])
    precisions = raw.precisions_of(spread.shape[1] + 1)[1:]
    removed = rounding.stored_size(precisions, np.nan_to_num(pooled.means[:, 1:]))
    removed = removed if raw.magnitude is None else removed + raw.magnitude[:, 1:]
    size = spread + removed * np.sqrt(pooled.pivots[:, :1])
    reads = [each.reads for each in precisions]  # Functions of one column share its rounding.
    narrow = rounding.resolutions(precisions) * [reads.count(each) == 1 for each in reads]
    noise: Array = rounding.SPREAD_NOISE * spread + (rounding.SIZE_NOISE + narrow) * size
    return noise
