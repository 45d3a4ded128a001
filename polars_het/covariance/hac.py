"""Errors that are correlated over time: Newey-West, and Driscoll-Kraay for panels."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.status import Status
from polars_het.common.types import Array, OneColumn
from polars_het.covariance.sandwich import Covariance, Meat
from polars_het.engine.memory import over_table
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Summands
from polars_het.fitting.fit import Fit
from polars_het.fitting.ordered import in_order, of_group, per_group, repeated_times
from polars_het.model.clock import in_steps
from polars_het.model.inputs import Inputs


@dataclass(frozen=True, eq=False)
class _OverTime:
    time: OneColumn
    lags: int | None = None
    step: float | str | timedelta | None = None

    def __post_init__(self) -> None:
        if self.lags is not None:
            checks.count("lags", self.lags, 0)

    def _bind(self, inputs: Inputs) -> Covariance:
        time = inputs.ordering("time", self.time)
        position = pl.int_range(pl.len()).over(GROUP).cast(pl.Float64)
        if self.step is not None:
            position = in_steps(time, self.step, GROUP)
        return _Bartlett(isinstance(self, DriscollKraay), time.slot, self.lags, self.step, position)


class NeweyWest(_OverTime):
    """A `cov` for one time series per group (Newey and West 1987).

    Products of scores l lags apart get the weight 1 − l/(L + 1), and the sum is multiplied by
    n/(n − k). `lags` is L, by default ⌊4(n/100)^(2/9)⌋. Lags count rows in `time` order; with a
    `step` such as 1 or "1mo" they count time, so that gaps matter.

    Examples
    --------
    >>> series = workers.with_row_index("t")
    >>> series.het.ols("lwage", "educ", cov=het.NeweyWest("t", lags=4))["cov"][0]
    'newey_west'
    """


class DriscollKraay(_OverTime):
    """A `cov` for panels whose units share shocks (Driscoll and Kraay 1998).

    It is `NeweyWest` on the scores summed for each of the T periods, with t(T − 1).

    Examples
    --------
    >>> workers.het.ols("lwage", "educ", cov=het.DriscollKraay("age"))["df"][0]
    10.0
    """


@dataclass(frozen=True)
class _Bartlett(Covariance):
    panel: bool
    time: str
    lags: int | None
    step: object
    position: pl.Expr = field(compare=False)
    ordered = True

    @property
    def label(self) -> str:
        return "driscoll_kraay" if self.panel else "newey_west"

    def meat(self, fit: Fit) -> Meat:
        solution, n_groups = fit.solution, fit.n_groups
        gather = fit.engine.subtotals if self.panel else fit.engine.table
        scores = in_order(gather(fit.score, [self.time], fit.sound), self.time)
        (periods,) = per_group(scores, n_groups, pl.lit(1.0))
        lags = np.floor(4 * (periods / 100) ** (2 / 9))
        if self.lags is not None:
            lags.fill(self.lags)
        matrix = _bartlett_sum(scores, self.position, lags + 1)
        matrix *= (solution.n / solution.df_resid)[:, None, None]
        if self.panel:
            failure = Status.TOO_FEW_CLUSTERS.where(periods < 2)
            return Meat(matrix, periods - 1, failure, max_rank=periods - 1)
        failure = Status.DUPLICATE_TIME.where(repeated_times(scores, n_groups, self.time))
        return Meat(matrix, solution.df_resid, failure)


def _bartlett_sum(scores: pl.DataFrame, position: pl.Expr, width: Array) -> Array:
    """ΣΣ (1 − |tᵢ − tⱼ|/width)₊ sᵢsⱼ′, at a cost that does not grow with the width.

    That weight is the share of windows over one score that also cover the other. So the sum is
    the Gram matrix of a moving window's total, which changes only when a score enters or leaves.
    """
    names, at = value_names(scores), pl.col("at")
    enter = scores.select(GROUP, position.alias("at"), *names)
    leave = enter.with_columns(at + of_group(enter, width), -pl.col(names))
    windows = in_order(pl.concat([enter, leave]), "at").with_columns(
        pl.col(names).cum_sum().over(GROUP), lasts=(at.shift(-1) - at).over(GROUP).fill_null(0.0)
    )
    engine = over_table(windows.filter(pl.col("lasts") != 0), len(width))
    gram = engine.sum(lambda rows: Summands(rows.columns(names), rows.column("lasts"))).gram
    result: Array = gram / width[:, None, None]
    return result
