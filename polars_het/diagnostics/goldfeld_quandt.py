"""The Goldfeld-Quandt test: fit the two ends of the sorted rows apart, and compare variances."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Solution
from polars_het.model.variables import PREFIX, USABLE, Variable

_RANK = f"{PREFIX}rank"


def goldfeld_quandt(fit: Fit, order_by: Variable, drop: float, alternative: str) -> Outcome:
    fit = replace(fit, engine=fit.engine.hold())
    value = pl.col(order_by.slot).to_physical()
    if order_by.dtype.is_float():
        value = value.fill_nan(None)
    rank = pl.when(pl.col(USABLE)).then(value).rank("ordinal")
    rank = rank.over(fit.inputs.by) if fit.inputs.by else rank
    engine = fit.providing([order_by], ranked=True).extend(
        lambda frame: frame.with_columns(rank.cast(pl.Float64).alias(_RANK))
    )

    def segment(rows_in: ColumnKernel) -> Solution:
        # Adding 0·rank makes the sums NaN if an expression of het.fitted() left a row unranked.
        def subset(rows: Rows) -> Column:
            return rows.indicator(rows_in(rows)) + 0.0 * rows.column(_RANK)

        problem = replace(fit.solution.problem, subset=subset, included=fit.solution.kept)
        return regress(engine, problem, fit.sound)

    n = fit.solution.n
    last, first = np.floor((1 - drop) / 2 * n), np.ceil((1 + drop) / 2 * n + 0.01)
    low = segment(lambda rows: rows.column(_RANK) <= rows.lookup(last))
    high = segment(lambda rows: rows.column(_RANK) >= rows.lookup(first))

    failure = fit.sound * worst(
        Status.PERFECT_FIT.where(low.perfect | high.perfect),
        Status.TOO_FEW_ROWS.where((low.df_resid <= 0) | (high.df_resid <= 0)),
        Status.NON_FINITE.where(~(low.finite & high.finite)),
    )
    statistic = only(fit.sound & (failure == Status.OK), high.mse / low.mse)
    upper = distributions.f_tail(statistic, high.df_resid, low.df_resid)
    lower = distributions.f_tail(1 / statistic, low.df_resid, high.df_resid)
    both = np.minimum(2 * np.minimum(upper, lower), 1.0)
    p_value = {"increasing": upper, "decreasing": lower, "two-sided": both}[alternative]
    status = worst(fit.status, failure)
    return Outcome("goldfeld_quandt", statistic, "F", p_value, status, high.df_resid, low.df_resid)
