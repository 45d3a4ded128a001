"""The Durbin-Watson test: are successive residuals correlated?"""

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.fitting.estimates import Outcome
from polars_het.fitting.fit import Fit
from polars_het.fitting.sorted_rows import SAME_GROUP, in_order, per_group, repeated_times


def durbin_watson(fit: Fit, time: str | None) -> Outcome:
    solution, n_groups = fit.solution, fit.n_groups
    keep = [] if time is None else [time]
    table = fit.engine.table(lambda rows: rows.stack(solution.residual(rows)), keep, fit.sound)
    table = in_order(table, time)
    (jumps,) = per_group(table, n_groups, pl.when(SAME_GROUP).then(pl.col("v0").diff() ** 2))
    repeated = np.zeros(n_groups, dtype=bool)
    if time is not None:
        repeated = repeated_times(table, n_groups, time)
    statistic = only(fit.sound & ~repeated, jumps / solution.sse)
    z = (statistic - 2) * np.sqrt(solution.n) / 2
    p_value = distributions.two_sided(z, np.full(n_groups, np.inf))
    status = worst(fit.status, Status.DUPLICATE_TIME.where(repeated))
    return Outcome("durbin_watson", statistic, "normal", p_value, status)
