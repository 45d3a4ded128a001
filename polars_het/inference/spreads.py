"""How far a row's response should lie from its prediction, and how far it does."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polars_het.common.capabilities import Capability
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.hc import LEVERAGE_ONE
from polars_het.covariance.sandwich import RELIANCE, Sandwich
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands
from polars_het.estimators.variance_functions import inverse_variance
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.fitting.links import mean_without
from polars_het.model.design import Design

_LEAST_REST = 1e-12  # of the sum of squares, below which what a row leaves of it is rounding


def blank_unless(rows: Rows, condition: Column, value: Column) -> Column:
    return rows.where(condition, value, np.nan)


def if_seen(rows: Rows, levels: Sequence[Levels], value: Column) -> Column:
    """Blank the rows with a level that their group did not have."""
    for each in levels:
        if each.values.is_empty():
            return blank_unless(rows, rows.column(each.slot) >= 0, value)
        code = rows.column(each.slot)
        seen = rows.stack(*(rows.indicator(code == i) for i in range(len(each.values))))
        value = blank_unless(rows, rows.dot(seen, rows.lookup(each.present)) > 0, value)
    return value


class Spread(NamedTuple):
    """The standard deviation of a new row's response around its prediction."""

    of: Callable[[Rows, Column], Column]  # a row with this prediction
    steps: Sequence[Step]  # add the slots that it reads


def index_variance(sandwich: Sandwich) -> ColumnKernel:
    """The variance of a row's estimated index."""
    fit, blind = sandwich.fit, sandwich.meat.blind
    meat = only(sandwich.valid, sandwich.meat.matrix)

    def kernel(rows: Rows) -> Column:
        q = fit.solution.locate(rows, fit.x.problem)
        variance = rows.dot(rows.transform(q, meat), q)
        if blind is None:
            return variance
        reliance = rows.dot(rows.transform(q, blind), q)
        return blank_unless(rows, reliance <= RELIANCE * rows.dot(q, q), variance)

    return kernel


def modelled_spread(sandwich: Sandwich, of_index: ColumnKernel) -> Spread:
    """By the fit's covariance, and its model of the errors."""
    fit, known, weighing = sandwich.fit, sandwich.meat.known, sandwich.fit.variance_function
    scale = fit.error_variance

    def noise(rows: Rows) -> Column:
        if known is not None:
            return rows.lookup(known.scale) * rows.column(known.omega.slot)
        weight = 1.0 if fit.precision is None else fit.precision(rows)
        return if_seen(rows, weighing.levels if weighing else (), rows.lookup(scale) / weight)

    def spread(rows: Rows, _: Column) -> Column:
        own = noise(rows)
        return rows.apply("sqrt", rows.once(of_index) + blank_unless(rows, own > 0, own))

    return Spread(spread, weighing.steps if weighing else ())


def new_residual(rows: Rows, fit: Fit, fitted: Column) -> Column:
    """A new row's response less this prediction, to all the digits that it can have."""
    found = fit.response(rows) - fitted if fit.effects.factors else fit.deviation(rows)
    return blank_unless(rows, fitted == fitted, found)


def _given_weight(rows: Rows, design: Design) -> Column:
    return 1.0 if design.weights is None else rows.column(design.weights.slot)


def _variance_factor(rows: Rows, fit: Fit, design: Design) -> Column:
    """What the variance function multiplies the error variance by. It is −1 where it fails."""
    assert fit.weight is not None and fit.variance_function is not None
    if fit.effects.factors:  # Their sweeps hold the weights of the used rows alone.
        return 1 / inverse_variance(fit.variance_function, fit)(rows)
    return _given_weight(rows, design) / rows.once(fit.weight)


def _within(rows: Rows, bounds: Array, value: Column) -> Column:
    low, high = (rows.lookup(each) for each in bounds.T)
    return rows.where(value < low, low, rows.where(value > high, high, value))


def variance_bounds(fit: Fit, design: Design) -> Array:
    """(groups, 2) the least and the greatest factor that the variance function gave its rows."""
    if fit.calibration is not None:
        return fit.calibration.bounds
    if fit.variance_function is None:
        return np.ones((fit.n_groups, 2))

    def kernel(rows: Rows) -> Summands:
        factor = _variance_factor(rows, fit, design)
        return Summands(peaks=rows.stack(-factor, factor))

    return only(fit.sound, fit.engine.sum(kernel, fit.sound).peaks * [-1, 1])


def _variance_power(fit: Fit) -> float | None:
    has_one = Capability.VARIANCE_POWER in fit.kind.can
    return fit.kind.parameters.get("power", 1.0) if has_one else None


def calibrated_spread(fit: Fit, design: Design, bounds: Array) -> Spread:
    """What a score is measured in. No covariance changes it, so the scores hold under each."""
    scale, power = only(fit.sound, fit.error_variance), _variance_power(fit)
    weighing, effects, usual = fit.variance_function, fit.effects, fit.solution.rank / fit.df

    def spread(rows: Rows, fitted: Column) -> Column:
        factor = 1.0 if power is None else fitted**power
        if weighing is not None:
            factor = _within(rows, bounds, _variance_factor(rows, fit, design))
            factor = if_seen(rows, weighing.levels, factor)
        weight = _given_weight(rows, design) + 0 * fitted
        variance = factor / blank_unless(rows, (weight > 0) & (weight < np.inf), weight)
        if power is None and effects.factors:
            variance = variance * (1 + effects.rarity(rows) + rows.lookup(usual))
        elif power is None:
            q = fit.solution.locate(rows, fit.x.problem)
            variance = variance + rows.dot(q, q)
        return rows.apply("sqrt", rows.lookup(scale) * variance)

    return Spread(spread, weighing.steps if weighing else ())


class LeftOut(NamedTuple):
    """What a used row would get as a new row, from the fit of the others."""

    score: Column  # its error over its spread
    shift: Column  # the share of its residual by which the prediction would move away


def left_out(fit: Fit, *, calibrated: bool) -> tuple[Engine, Callable[[Rows], LeftOut]]:
    """That of each row, and the engine that it runs on.

    It is exact for least squares, and a step from the whole fit for a mean with a link. The
    variance function stays as it is, unless the scores are to be `calibrated`.
    """
    solution, power = fit.solution, _variance_power(fit)
    engine, leverage = fit.leverages()
    total = only(fit.sound & (fit.df > 1), solution.sse)
    df = (total / fit.error_variance if calibrated else fit.df) - 1

    def kernel(rows: Rows) -> LeftOut:
        (_, e), h = rows.once(solution.project), leverage(rows)
        room, sse = blank_unless(rows, 1 - h > LEVERAGE_ONE, 1 - h), rows.lookup(total)
        rest = sse - e * e / room
        variance = rows.where(rest < _LEAST_REST * sse, _LEAST_REST * sse, rest) / rows.lookup(df)
        if power is not None:
            assert fit.weight is not None
            root = rows.apply("sqrt", rows.once(fit.weight))
            ratio = mean_without(rows, e / root * h / room)
            score = (e + root * (1 - ratio)) / rows.apply("sqrt", variance * ratio**power)
            return LeftOut(score, rows.where(e == 0, 0 * room, (1 - ratio) * root / e))
        ratio = fit.variance_without(rows) if calibrated else 1.0
        return LeftOut(e / rows.apply("sqrt", variance * room * ratio), h / room)

    return engine, kernel
