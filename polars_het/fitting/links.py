"""How the mean of a count or a share follows from its index η = x′b + offset."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows

_LEAST_VARIANCE = 1e-100  # so that a residual can be divided by it, and squared


class Local(NamedTuple):
    """A row's likelihood around an index."""

    residual: Column  # y − μ, its slope
    variance: Column  # its curvature
    loss: Column  # its negative, but for a part that only y decides


class Link(ABC):
    """A canonical link, under which the variance is also the slope of the mean."""

    label: str
    most: float  # of the response, whose least is 0
    weighs_trials = False  # whether a row's weight is its number of trials
    pooled_bias = 1.0  # of a mean of groups, over its shift under the square roots of its weights

    def further_df(self, label: str, normal: bool) -> int:
        """As `Fit.further_df`."""
        return 0

    @abstractmethod
    def mean(self, rows: Rows, index: Column) -> Column: ...

    @abstractmethod
    def variance(self, rows: Rows, index: Column) -> Column: ...

    @abstractmethod
    def local(self, rows: Rows, y: Column, index: Column) -> Local: ...

    @abstractmethod
    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        """A first index, from a row's response and its group's mean."""

    @abstractmethod
    def index_of(self, means: Array) -> Array: ...

    @abstractmethod
    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        """A row's deviance, and its log-likelihood."""

    def side(self, rows: Rows, y: Column) -> Column:
        """The way that the index can go for ever while the row's fit improves: −1, 1, or 0."""
        return rows.indicator(y == self.most) - rows.indicator(y == 0)


def _floored(rows: Rows, variance: Column) -> Column:
    return rows.where(variance < _LEAST_VARIANCE, _LEAST_VARIANCE, variance)


def _times_log(rows: Rows, value: Column) -> Column:
    return value * rows.apply("log", rows.where(value > 0, value, 1.0))


class _Log(Link):
    label, most = "Poisson", np.inf

    def further_df(self, label: str, normal: bool) -> int:
        """A few rows with large means carry much of the fit."""
        if label in ("HC0", "HC1", "HC2", "HC5"):
            return 35 if label in ("HC0", "HC1") else 15
        return 10 * (normal and label in ("cluster", "CR0"))

    def mean(self, rows: Rows, index: Column) -> Column:
        return rows.apply("exp", index)

    def variance(self, rows: Rows, index: Column) -> Column:
        return _floored(rows, self.mean(rows, index))

    def local(self, rows: Rows, y: Column, index: Column) -> Local:
        mean = self.mean(rows, index)
        return Local(y - mean, _floored(rows, mean), mean - y * index)

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        return rows.apply("log", (y + rows.where(typical > 0, typical, 1.0)) / 2)

    def index_of(self, means: Array) -> Array:
        return np.log(means)

    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        gap = index - rows.apply("log", rows.where(y > 0, y, 1.0))
        half = rows.where(y > 0, y * (rows.apply("expm1", gap) - gap), self.mean(rows, index))
        # y ln y − y − ln y!, by Stirling's series for (y + 10)!, in which nothing large cancels.
        n, shares = y + 10, 1.0
        for i in range(1, 10):
            shares = shares * ((y + i) / n)
        r = 1 / (n * n)
        series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / n
        ratio = y * rows.apply("log1p", 10 / rows.where(y > 1e-300, y, 1.0))
        rest = rows.apply("log", shares) - rows.apply("log", 2 * np.pi * n) / 2
        return 2 * half, 10 - ratio + rest - series - half


class _Logit(Link):
    label, most, weighs_trials = "logit", 1.0, True
    pooled_bias = 0.4  # Each estimate leans away from 0, and the weights towards it.

    def _lesser(self, rows: Rows, index: Column) -> tuple[Column, Column]:
        """The odds and the probability of the less likely outcome, which lose no digits."""
        odds = rows.apply("exp", -abs(index))
        return odds, odds / (1 + odds)

    def mean(self, rows: Rows, index: Column) -> Column:
        _, lesser = self._lesser(rows, index)
        return rows.where(index > 0, 1 - lesser, lesser)

    def variance(self, rows: Rows, index: Column) -> Column:
        odds, lesser = self._lesser(rows, index)
        return _floored(rows, lesser / (1 + odds))

    def local(self, rows: Rows, y: Column, index: Column) -> Local:
        odds, lesser = self._lesser(rows, index)
        return Local(
            rows.where(index > 0, y - 1 + lesser, y - lesser),
            _floored(rows, lesser / (1 + odds)),
            rows.where(index > 0, 1 - y, -y) * index + rows.apply("log1p", odds),
        )

    def guess(self, rows: Rows, y: Column, typical: Column) -> Column:
        return rows.apply("log", (y + 0.5) / (1.5 - y))

    def index_of(self, means: Array) -> Array:
        return np.asarray(np.log(means / (1 - means)))

    def fit_of(self, rows: Rows, y: Column, index: Column) -> tuple[Column, Column]:
        loss = self.local(rows, y, index).loss
        return 2 * (loss + _times_log(rows, y) + _times_log(rows, 1 - y)), -loss


LOG, LOGIT = _Log(), _Logit()
LINKS = {link.label: link for link in (LOG, LOGIT)}
