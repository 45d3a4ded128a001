"""How unusual each row's response is, given its prediction."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_het.common import distributions
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.rows import Column, Rows, Vector
from polars_het.fitting.fit import Fit
from polars_het.inference.rowwise import RowPlan, fitted_value, on_new_rows, prediction_spread
from polars_het.inference.spreads import blank_unless, left_out, new_residual
from polars_het.model.design import Design
from polars_het.model.variables import USABLE


def _group(rows: Rows, fit: Fit) -> Column:
    return rows.lookup(np.arange(fit.n_groups, dtype=np.float64))


def _with_p_values(fit: Fit, df: Array, *, own_rows: bool) -> Callable[[Array], Array]:
    """It takes rows of values that end in a score and a group, and puts a p-value for that."""
    calibration = fit.calibration

    def finish(values: Array) -> Array:
        p, known = np.full(values.shape[1], np.nan), np.flatnonzero(np.isfinite(values[2]))
        scores, groups = values[2, known], values[3, known].astype(np.intp)
        if calibration is None:
            p[known] = distributions.two_sided(scores, df[groups])
        else:
            p[known] = calibration.p_values(groups, scores, own_rows=own_rows)
        return np.vstack([values[:3], p])

    return finish


def of_new_rows(sandwich: Sandwich, design: Design) -> RowPlan:
    fit, spread = sandwich.fit, prediction_spread(sandwich, design)

    def columns(rows: Rows, fitted: Column) -> list[Column]:
        residual = new_residual(rows, fit, fitted)
        return [residual, residual / spread.of(rows, fitted), _group(rows, fit)]

    plan = on_new_rows(fit, "warn", columns, spread.steps)
    return replace(plan, finish=_with_p_values(fit, sandwich.df, own_rows=False))


def of_own_rows(fit: Fit) -> RowPlan:
    fit = fit.with_effects()
    engine, without = left_out(fit, calibrated=fit.calibration is not None)

    def kernel(rows: Rows) -> Vector:
        (score, shift), used = without(rows), rows.column(USABLE) > 0
        fitted, residual = fitted_value(rows, fit), fit.deviation(rows)
        moved = rows.where(used, shift * residual, 0.0)
        known = fitted - moved == fitted - moved
        return rows.stack(
            fitted - moved,
            blank_unless(rows, known, residual + moved),
            blank_unless(rows, known & used, score),
            _group(rows, fit),
        )

    finish = _with_p_values(fit, fit.df - 1, own_rows=True)
    return RowPlan(fit.engine.groups.keys, engine.steps, kernel, finish=finish)
