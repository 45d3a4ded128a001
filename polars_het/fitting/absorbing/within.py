"""Least squares with absorbed effects: the fit on the variables less their effects."""

from dataclasses import replace

import numpy as np

from polars_het.common.status import Status
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.parts import COPIES, PartsEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, Rows, Vector
from polars_het.fitting import rounding
from polars_het.fitting.absorbing.absorbed import Absorbed
from polars_het.fitting.absorbing.panel import Panel, in_memory
from polars_het.fitting.absorbing.parts import PartPanel
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.core import assess
from polars_het.fitting.fading import given_weight
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors, model_columns
from polars_het.fitting.solution import Problem, Solution
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable, slot_of

# The shares of a regressor's length, and of the response's, that a sweep may leave as noise.
_SOLVER_NOISE = 1e-8, 1e-10
_SWEPT_AGAIN = 1e-8  # if less than this share of a variable's sum of squares is left


def within(engine: Engine, inputs: Inputs, design: Design, like: Fit | None = None) -> Fit:
    """`like` is the fit of another response on the same rows, whose sweep of x serves again."""
    known = like.effects if like and isinstance(like.effects, Absorbed) else None
    known = None if design.bounds else known  # Those make the rows depend on the response.
    if isinstance(engine, PartsEngine):
        panel = PartPanel.of(engine, design, COPIES)
        engine = engine.only(panel.rows)
    else:
        held, counts = in_memory(engine.hold()), slot_of(design.counts)
        panel = Panel.of(held, design, counts) if known is None else known.sweep.panel
        engine = panel.engine(held, counts)
    engine, x = model_columns(engine, inputs, design.terms)
    return _fitted(engine, panel, inputs, x, design.response, given_weight(engine, design), known)


def on_fewer_rows(fit: Fit, panel: Panel) -> Fit:
    """The same terms on the panel's rows. A group that had no estimates keeps its status."""
    counts = fit.engine.slot if isinstance(fit.engine, FrequencyEngine) else None
    engine = panel.engine(in_memory(fit.engine), counts).repeating(8)
    fewer = _fitted(engine, panel, fit.inputs, fit.x, fit.y, fit.weight, None)
    return fewer.failing(fit.status * ~fit.estimated)


def with_regressors(fit: Fit, x: Regressors, weight: ColumnKernel | None) -> Fit:
    assert isinstance(fit.effects, Absorbed)
    return _fitted(fit.engine, fit.effects.sweep.panel, fit.inputs, x, fit.y, weight, None)


def _fitted(
    engine: Engine,
    panel: Panel,
    inputs: Inputs,
    x: Regressors,
    y: Variable,
    weight: ColumnKernel | None,
    known: Absorbed | None,
) -> Fit:
    pooled = regress(engine, replace(x.after_constant().explaining(y), weight=weight))
    centre, earlier = np.nan_to_num(pooled.means), None
    if known is not None and known.sweep.serves_again and pooled.finite.all():
        centre[:, 1:-1], earlier = known.centre[:, :-1], known.sweep
    swept = _sweep(engine, panel, pooled, centre, earlier)
    swept_engine, swept, solution = _solve(engine, swept, pooled, centre, x.included)
    slack = pooled.slack()[:, 1:]  # With fewer rows than before, a term keeps its first scale.
    x = replace(x, slack=slack if x.slack is None else np.fmax(slack, x.slack))
    effects = Absorbed(swept, centre[:, 1:], solution, x)
    status, estimated = assess(solution, x.included)
    status = effects.qualified(status)
    fit = Fit(inputs, swept_engine, x, y, weight, solution, status, estimated, effects)
    fault = assess(pooled, None)[0]
    return fit.failing(fault * (fault >= Status.NON_FINITE))


def _sweep(
    engine: Engine, panel: Panel, pooled: Solution, centre: Array, earlier: Swept | None
) -> Swept:
    """The centred variables. An `earlier` sweep has all of them but the response."""
    raw, weight, first = pooled.problem, pooled.problem.weight, 1 if earlier is None else -1
    panel, values = panel.to_sweep(engine, lambda rows: raw.less(rows, centre)[first:], weight)
    lengths = only(pooled.finite & ~pooled.negative, pooled.spread[:, first:])
    if earlier is not None:
        return earlier.explaining(Swept.of(panel, earlier.projection, values, lengths))
    weights = (
        None if weight is None else panel.read(engine, lambda rows: rows.stack(weight(rows)))[0]
    )
    return Swept.of(panel, panel.projection(weights), values, lengths)


def _solve(
    engine: Engine, swept: Swept, pooled: Solution, centre: Array, included: Array | None
) -> tuple[Engine, Swept, Solution]:
    """Regress the swept variables. If little of one is left, sweep that again."""
    raw, spread, panel = pooled.problem, pooled.spread[:, 1:], swept.panel
    weight, noise = raw.weight, _stored_noise(pooled, engine)
    valid = pooled.finite & ~pooled.negative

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
    lost = None if raw.remainders is None else panel.read(engine, lambda r: _lost(r, raw, centre))
    again = replace(swept.again(swept.projection, lost), iterations=swept.iterations)
    return fit(again, solution.spread * (len(panel.factors) > 1))  # One factor needs no solver.


def _lost(rows: Rows, raw: Problem, centre: Array) -> Vector:
    """The digits of exact variables that did not fit beside their distance from the centre."""
    assert raw.remainders is not None
    rounded = raw.variables(rows) - rows.lookup(centre)
    return (rounded - raw.less(rows, centre) + raw.remainders(rows))[1:]


def _stored_noise(pooled: Solution, engine: Engine) -> Array:
    """(groups, m) the length of the rounding that the variables came with, and still have."""
    raw, spread = pooled.problem, np.sqrt(pooled.spread[:, 1:])
    precisions = raw.precisions_of(spread.shape[1] + 1)[1:]
    removed = rounding.stored_size(precisions, np.nan_to_num(pooled.means[:, 1:]))
    removed = removed if raw.magnitude is None else removed + raw.magnitude[:, 1:]
    size = spread + removed * np.sqrt(pooled.pivots[:, :1])
    reads = [each.reads for each in precisions]  # Functions of one column share its rounding.
    narrow = rounding.resolutions(precisions) * [reads.count(each) == 1 for each in reads]
    noise: Array = rounding.SPREAD_NOISE * spread + (rounding.SIZE_NOISE + narrow) * size
    if (shares := rounding.mixed_noise(raw.mixed, engine.groups.keys)) is not None:
        level = np.abs(np.nan_to_num(pooled.means[:, -1])) * np.sqrt(pooled.pivots[:, 0])
        noise[:, -1] += shares * (spread[:, -1] + level)
    return noise
