"""A log link, and a variance that is a power of the mean (Wedderburn 1974, Jørgensen 1987)."""

from dataclasses import dataclass, replace

import numpy as np

from polars_het.common.caching import cached_property
from polars_het.common.capabilities import Capability as Can
from polars_het.common.cautions import MATERIAL_BIAS, MISSES, Cautions
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Summands
from polars_het.estimators.glm.families import GLM_KIND, Family, Local, largest_z
from polars_het.fitting import links
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind, SmallSamples

KIND = replace(
    GLM_KIND,
    id="Tweedie",
    can=GLM_KIND.can | {Can.VARIANCE_POWER, Can.CALIBRATION},
    parameters={"power": 2.0},
    link=links.LOG,
    small_samples=SmallSamples(
        further_df={"HC0": 55, "HC1": 55, "HC2": 45, "HC5": 45},
        further_df_if_normal={"classical": 8, "cluster": 10, "CR0": 10},
        by_events=True,
        pooled_bias=1.0,
    ),
    first_format=3,
)
_SMALL_LEVELS = (
    "the levels have so few rows that the standard errors are too small, and a wrong `power` "
    f"biases the slopes, {MISSES}; use `poisson`, which has neither fault"
)
_SKEWED = (
    f"there are too few rows for a `power` above 2 with errors so large, {MISSES}; use power=2"
)


@dataclass(frozen=True, eq=False)
class Tweedie(Family):
    """With the power p, a row's score is yμ^(1 − p) − μ^(2 − p): its `_pull` less its `_push`."""

    power: float
    longest_step = 4.0  # A row far below its mean has next to no curvature.

    @cached_property
    def kind(self) -> FitKind:  # type: ignore[override]
        return replace(KIND, parameters={"power": self.power})

    @property
    def takes_zero(self) -> bool:  # type: ignore[override]
        return self.power < 2

    @property
    def concave(self) -> Family:
        return self if self.power <= 2 else Tweedie(2.0)

    def _pull(self, rows: Rows, y: Column, index: Column) -> Column:
        return rows.where(y > 0, y * _exp(rows, 1 - self.power, index), 0.0)

    def _push(self, rows: Rows, index: Column) -> Column:
        push = _exp(rows, 2 - self.power, index)
        return links.floored(rows, push) if self.takes_zero else push

    def local(self, rows: Rows, y: Column, index: Column) -> Local:
        """Above the power 2, the curvature is the `_pull`, which in the mean is the true one."""
        p, pull, push = self.power, self._pull(rows, y, index), self._push(rows, index)
        gain = _integral(rows, 1 - p, index, y, pull)
        return Local(
            pull - push,
            (p - 1) * pull + (2 - p) * push if p < 2 else pull,
            _integral(rows, 2 - p, index, 1.0, push) - rows.where(y > 0, gain, 0.0),
        )

    def information(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        push = self._push(rows, index) + 0 * y
        return push, self._pull(rows, y, index) - push

    def convexity(self, rows: Rows, y: Column, index: Column) -> Column:
        return (self.power - 2) * (self._push(rows, index) - self._pull(rows, y, index))

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        """The nearer the power is to 2, the more a small response counts on its own."""
        share = max(2 - self.power, 0.0) / 2
        return rows.apply("log", (1 - share) * y + share * rows.where(typical > 0, typical, 1.0))

    def first_step(self, rows: Rows, y: Column, guess: Column) -> tuple[Column, Column]:
        return self.information(rows, y, guess) if self.takes_zero else (1 + 0 * y, 0.0)

    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        """A quasi-likelihood has a deviance, but no value."""
        p, log_y = self.power, rows.apply("log", rows.where(y > 0, y, 1.0))
        gap = index - log_y
        half = _exp(rows, 2 - p, log_y) * (_rise(rows, 2 - p, gap) - _rise(rows, 1 - p, gap))
        if self.takes_zero:
            half = rows.where(y > 0, half, _exp(rows, 2 - p, index) / (2 - p))
        return 2 * half, np.nan

    def cautions(self, fit: Fit, weighted: bool) -> Cautions:
        """A weight that follows the mean also follows the errors that a level's effect took in."""
        p, solution, found = self.power, fit.solution, {}
        if p > 2:
            found[_SKEWED] = fit.df + solution.n_parameters < 250 * (p - 2) * _relative_variance(
                fit
            )
        if p > 1 and (fit.effects.factors or fit.x.levels):
            spent = solution.n_parameters - fit.x.constant
            leaning = (p - 1) * _relative_variance(fit) * spent / fit.df
            bias = 1.2 * leaning * largest_z(fit) / np.sqrt(fit.error_variance)
            found[_SMALL_LEVELS] = ((p - 1) * leaning > 0.14) | (bias > MATERIAL_BIAS)
        return found

    def bias(self, fit: Fit) -> Array | None:
        """To the first order, as in Cordeiro and McCullagh (1991)."""
        project, weight = fit.solution.project, fit.weight
        if self.power == 1 or weight is None or fit.fading:
            return None

        def kernel(rows: Rows) -> Summands:
            q, _ = project(rows)
            return Summands(totals=q * (rows.dot(q, q) / weight(rows) ** 0.5))

        sums = fit.engine.sum(kernel, fit.sound).totals * fit.error_variance[:, None]
        return np.asarray(np.einsum("gij,gj->gi", fit.bread, sums) / -2)


def _relative_variance(fit: Fit) -> Array:
    """The weighted mean of (y/μ − 1)²."""
    weight, total = fit.weight, fit.solution.pivots[:, 0]
    if weight is not None and not fit.x.constant:
        sums = fit.engine.sum(lambda rows: Summands(totals=rows.stack(weight(rows))), fit.sound)
        total = sums.totals[:, 0]
    return fit.solution.sse / total


def _exp(rows: Rows, rate: float, index: Column) -> Column:
    return rows.apply("exp", rate * index) if rate else 1.0


def _rise(rows: Rows, rate: float, index: Column) -> Column:
    """The integral of exp(rate · t) from 0 to the index."""
    return rows.apply("expm1", rate * index) / rate if rate else index


def _integral(rows: Rows, rate: float, index: Column, factor: Column, value: Column) -> Column:
    """An integral of `value`, which is factor · exp(rate · index), that has no large constant."""
    return value / rate if abs(rate) > 0.01 else factor * _rise(rows, rate, index)
