"""What a likelihood tells Newton's method, and those of a count and a share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.capabilities import Capability as Can
from polars_het.common.cautions import MATERIAL_BIAS, MISSES, Cautions
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows
from polars_het.fitting import links
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import NOT_SUMS, USUAL, FitKind, SmallSamples, Words
from polars_het.fitting.links import floored, lesser_outcome

GLM_KIND = (
    FitKind(
        "",
        "`poisson`, `logit` or `tweedie` fit",
        USUAL | {Can.OFFSET, Can.EXTENSION},
        loss="deviance",
        words=Words(
            "Pseudo R²",
            "Deviance",
            "Dispersion",
            "weighted residual",
            "null, NaN, weight 0 or separated",
        ),
        first_format=2,
    )
    .lacking(
        [Can.VARIANCE_MODEL, Can.POWER, Can.KNOWN_ERRORS],
        "it needs a model of the variance around a linear mean. Here the variance changes with "
        "the mean by nature, which robust standard errors allow for.",
    )
    .lacking(
        [Can.NEW_ERROR],
        "its errors are not normal. After `poisson` or `tweedie`, call `calibrate` first.",
    )
    .lacking([Can.ADDING, Can.MOMENTS, Can.BOOTSTRAP], NOT_SUMS)
)
_INCIDENTAL = (
    "the absorbed levels have so few rows that the logit's slopes are biased away from 0, "
    f"{MISSES}; use `robust_se` or `poisson`, which have no such bias"
)


class Local(NamedTuple):
    """A row's likelihood around an index."""

    score: Column  # its slope
    curvature: Column  # above 0, and exact if the likelihood is concave
    loss: Column  # its negative, but for a part that only y decides


class Family(ABC):
    """A likelihood, or a quasi-likelihood, of a response that is not below 0."""

    kind: FitKind
    most: float = np.inf  # of the response
    takes_zero = True
    longest_step = np.inf  # of a row's index, to which a step that failed is cut at once

    @property
    def concave(self) -> "Family":
        """Itself, or if it may have several maxima, a concave one of the same mean."""
        return self

    @abstractmethod
    def local(self, rows: Rows, y: Column, index: Column) -> Local: ...

    def information(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        """The expected curvature, and the score."""
        score, curvature, _ = self.local(rows, y, index)
        return curvature, score

    def convexity(self, rows: Rows, y: Column, index: Column) -> Column:
        """By how much the `curvature` of `local` exceeds the true one."""
        return 0.0

    @abstractmethod
    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        """A first index, from a row's response and its group's mean."""

    def first_step(self, rows: Rows, y: Column, guess: Column) -> tuple[Column, Column]:
        """A row's weight and score in the step from that."""
        return self.information(rows, y, guess)

    def index_of(self, means: Array) -> Array:
        return np.log(means)

    @abstractmethod
    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        """A row's deviance, and its log-likelihood."""

    def cautions(self, fit: Fit, weighted: bool) -> Cautions:
        """Its own reasons to doubt the intervals of a fit, which the user may have weighted."""
        return {}

    def bias(self, fit: Fit) -> Array | None:
        return None

    def side(self, rows: Rows, y: Column) -> Column:
        """The way that the index can go for ever while the row's fit improves: −1, 1, or 0."""
        return rows.indicator(y == self.most) - rows.indicator(y == 0)


def largest_z(fit: Fit) -> Array:
    """The most standard errors that a slope lies from 0, if the dispersion were 1."""
    z = np.abs(fit.solution.coefficients) / np.sqrt(linalg.inner(fit.bread, fit.bread))
    return np.asarray(np.fmax.reduce(z[:, int(fit.x.constant) :], axis=1, initial=0.0))


def _times_log(rows: Rows, value: Column) -> Column:
    return value * rows.apply("log", rows.where(value > 0, value, 1.0))


class _Poisson(Family):
    kind = replace(
        GLM_KIND,
        id="Poisson",
        can=GLM_KIND.can | {Can.VARIANCE_POWER, Can.CALIBRATION},
        link=links.LOG,
        small_samples=SmallSamples(  # A few rows with large means carry much of the fit.
            further_df={"HC0": 35, "HC1": 35, "HC2": 15, "HC5": 15},
            further_df_if_normal={"cluster": 10, "CR0": 10},
            known_variance=True,
            by_events=True,
            pooled_bias=1.0,
        ),
    )

    def local(self, rows: Rows, y: Column, index: Column) -> Local:
        mean = links.LOG.mean(rows, index)
        return Local(y - mean, floored(rows, mean), mean - y * index)

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        return rows.apply("log", (y + rows.where(typical > 0, typical, 1.0)) / 2)

    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        gap = index - rows.apply("log", rows.where(y > 0, y, 1.0))
        half = rows.where(y > 0, y * (rows.apply("expm1", gap) - gap), links.LOG.mean(rows, index))
        # y ln y − y − ln y!, by Stirling's series for (y + 10)!, in which nothing large cancels.
        n, shares = y + 10, 1.0
        for i in range(1, 10):
            shares = shares * ((y + i) / n)
        r = 1 / (n * n)
        series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / n
        ratio = y * rows.apply("log1p", 10 / rows.where(y > 1e-300, y, 1.0))
        rest = rows.apply("log", shares) - rows.apply("log", 2 * np.pi * n) / 2
        return 2 * half, 10 - ratio + rest - series - half


class _Binomial(Family):
    most = 1.0
    kind = replace(
        GLM_KIND,
        id="logit",
        link=links.LOGIT,
        weighs_trials=True,
        # Each estimate leans away from 0, and the weights towards it.
        small_samples=SmallSamples(known_variance=True, by_events=True, pooled_bias=0.4),
    )

    def local(self, rows: Rows, y: Column, index: Column) -> Local:
        odds, lesser = lesser_outcome(rows, index)
        return Local(
            rows.where(index > 0, y - 1 + lesser, y - lesser),
            floored(rows, lesser / (1 + odds)),
            rows.where(index > 0, 1 - y, -y) * index + rows.apply("log1p", odds),
        )

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        return rows.apply("log", (y + 0.5) / (1.5 - y))

    def index_of(self, means: Array) -> Array:
        return np.asarray(np.log(means / (1 - means)))

    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        loss = self.local(rows, y, index).loss
        return 2 * (loss + _times_log(rows, y) + _times_log(rows, 1 - y)), -loss

    def cautions(self, fit: Fit, weighted: bool) -> Cautions:
        """Each slope is too large by about the share of the rows that the effects take."""
        if not fit.effects.factors or weighted:
            return {}
        solution = fit.solution
        bias = largest_z(fit) * np.sqrt(solution.mse) * solution.absorbed / solution.n
        return {_INCIDENTAL: bias > MATERIAL_BIAS}


POISSON, BINOMIAL = _Poisson(), _Binomial()
