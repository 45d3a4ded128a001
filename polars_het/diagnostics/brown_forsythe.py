"""The Brown-Forsythe test: do the residuals lie further from their median in some classes?"""

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.status import Status, worst
from polars_het.common.tables import Labels, only
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.sorted_rows import SAME_GROUP, of_group, per_group
from polars_het.model.dtypes import is_quantity
from polars_het.model.variables import Variable

_CONSTANT = 1e-20  # of the SSE: deviations that vary less are equal but for rounding


def brown_forsythe(fit: Fit, split_by: Variable) -> Outcome:
    n, n_groups, value = fit.solution.n, fit.n_groups, pl.col(split_by.slot)
    table = fit.providing([split_by], ranked=True).table(
        lambda rows: rows.stack(fit.solution.residual(rows)), [split_by.slot], fit.sound
    )
    dtype = split_by.dtype
    value = value.fill_nan(None) if dtype.is_float() else value
    if is_quantity(dtype) and dtype != pl.Boolean:
        # Above the median is whatever has half of the rows or more strictly below it.
        value = (value.to_physical().rank("min") - 1 >= pl.len() / 2).over(GROUP)
    deviation = (pl.col("v0") - pl.col("v0").median()).abs()
    classes = (
        table.group_by(GROUP, value.alias("class"))
        .agg(size=pl.len(), mean=deviation.mean(), within=deviation.var(ddof=0) * pl.len())
        .sort(GROUP, "class")
    )

    size, mean = pl.col("size"), pl.col("mean")
    count, total, within, contrast, unclassed = per_group(
        classes,
        n_groups,
        pl.lit(1.0),
        size * mean,
        pl.col("within"),
        pl.when(SAME_GROUP).then(-mean).otherwise(mean),
        pl.col("class").is_null(),
    )
    (between,) = per_group(classes, n_groups, size * (mean - of_group(classes, total / n)) ** 2)
    failure = fit.sound * worst(
        Status.NO_VARIATION.where((count < 2) | (within <= _CONSTANT * fit.solution.sse)),
        Status.TOO_FEW_ROWS.where(n <= count),
        Status.NON_FINITE.where(unclassed > 0),
    )
    done = fit.sound & (failure == Status.OK)
    f = only(done, between / (count - 1) / (within / (n - count)))
    several = done & (count > 2)
    return Outcome(
        "brown_forsythe",
        np.where(several, f, np.sign(contrast) * np.sqrt(f)),
        Labels(["t", "F"], several),
        distributions.f_tail(f, count - 1, n - count),
        worst(fit.status, failure),
        df=np.where(several, count - 1, n - 2),
        df_denom=only(several, n - count),
    )
