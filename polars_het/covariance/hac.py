"""Errors that are correlated over time: Newey-West, and Driscoll-Kraay for panels."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import polars as pl

from polars_het.common import checks
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.types import Array, OneColumn
from polars_het.common.warning import warn
from polars_het.covariance.sandwich import Covariance, Meat
from polars_het.covariance.small_samples import remembered
from polars_het.engine.memory import over_table
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Summands
from polars_het.fitting.fit import Fit
from polars_het.fitting.sorted_rows import SAME_GROUP, in_order, of_group, per_group, repeated_times
from polars_het.model.inputs import Inputs
from polars_het.model.time_steps import in_steps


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
    adjusted: bool = True
    ordered = True

    @property
    def unadjusted(self) -> Covariance:
        return replace(self, adjusted=False)

    @property
    def label(self) -> str:
        return "driscoll_kraay" if self.panel else "newey_west"

    @property
    def traits(self) -> Collection[str]:
        return [Trait.DRISCOLL_KRAAY if self.panel else Trait.NEWEY_WEST]

    def meat(self, fit: Fit) -> Meat:
        solution, n_groups = fit.solution, fit.n_groups
        gather = fit.engine.subtotals if self.panel else fit.engine.table
        scores = in_order(gather(fit.score, [self.time], fit.sound), self.time)
        (periods,) = per_group(scores, n_groups, pl.lit(1.0))
        lags = np.floor(4 * (periods / 100) ** (2 / 9))
        if self.lags is not None:
            lags.fill(self.lags)
        matrix = _bartlett_sum(scores, self.position, lags + 1)
        if self.adjusted:
            matrix *= (solution.n / solution.df_resid)[:, None, None]
        unusable = Status.UNUSABLE_LAGS.where(self._unusable(scores, periods, lags))
        if self.panel:
            failure = worst(Status.TOO_FEW_CLUSTERS.where(periods < 2), unusable)
            meat = Meat(
                matrix, periods - 1, failure, max_rank=periods - 1, n_blocks=periods / (lags + 1)
            )
            return meat._replace(remembered=remembered(fit, [self.time]))
        failure = Status.DUPLICATE_TIME.where(repeated_times(scores, n_groups, self.time))
        return Meat(matrix, fit.df, worst(failure, unusable), n_blocks=periods / (lags + 1))

    def _unusable(self, scores: pl.DataFrame, periods: Array, lags: Array) -> Array:
        """The groups whose lags connect no two periods, or are longer than the whole series.

        The first would be HC1 under another name. In the second all scores get nearly one weight,
        and as they sum to zero, so does the variance.
        """
        gap = pl.when(SAME_GROUP).then(pl.col("at").diff())
        placed = scores.select(GROUP, self.time, at=self.position)
        near, span = per_group(placed, len(lags), gap < of_group(placed, lags + _NEARLY_ONE), gap)
        several = (periods > 1) & (lags > 0)
        apart, short = several & (near == 0), several & (span + 1 - lags < 1 - _NEARLY_ONE)
        if (apart | short).any():
            first = int((apart | short).argmax())
            times = placed.filter(pl.col(GROUP) == first).get_column(self.time)
            fault = "connect no two rows" if apart[first] else "outrun the series"
            warn(
                f"the lags of {self.label} {fault} in some groups, which get the status "
                f"'unusable_lags'. The first has {len(times)} times, with a step of "
                f"{_least_step(times)} or more, and the call has lags={lags[first]:.0f} and "
                f"step={self.step!r}. ('1m' is a minute, and '1mo' a month.)"
            )
        return np.asarray(apart | short)


_NEARLY_ONE = 1 - 1e-9


def _least_step(times: pl.Series) -> str:
    if isinstance(times.dtype, pl.Enum):
        return "one level"
    return str(times.unique().sort().diff().min()).removesuffix(", 0:00:00")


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
    return gram / width[:, None, None]
