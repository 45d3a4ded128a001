"""How a row's mean follows from its index η = x′b + offset."""

import math

from polars_het.engine.seam.rows import Column, Rows

_LEAST_SLOPE = 1e-100  # so that a residual can be divided by it, and squared


class Link:
    """The identity. A subclass gives another mean, which rises with the index."""

    is_linear = True  # whether means can be taken of centred rows, which keeps their digits
    least = -math.inf  # of a mean
    has_pole = False  # whether it is undefined at an index of 0

    def mean(self, rows: Rows, index: Column) -> Column:
        return index

    def slope(self, rows: Rows, index: Column) -> Column:
        return 1.0

    def bend(self, rows: Rows, index: Column) -> Column:
        """The second derivative."""
        return 0.0

    def sign(self, rows: Rows, index: Column) -> Column:
        """The side of its pole that an index is on."""
        return 1.0

    @property
    def logarithm(self) -> "Link":
        """The logarithm of its mean's size, as a function of the index."""
        return _Logarithm()


class _Logarithm(Link):
    is_linear, has_pole = False, True

    def mean(self, rows: Rows, index: Column) -> Column:
        return rows.apply("log", abs(index))

    def slope(self, rows: Rows, index: Column) -> Column:
        return 1 / index

    def bend(self, rows: Rows, index: Column) -> Column:
        return -1 / (index * index)

    def sign(self, rows: Rows, index: Column) -> Column:
        return rows.indicator(index > 0) - rows.indicator(index < 0)


def floored(rows: Rows, slope: Column) -> Column:
    return rows.where(slope < _LEAST_SLOPE, _LEAST_SLOPE, slope)


def lesser_outcome(rows: Rows, index: Column) -> tuple[Column, Column]:
    """The odds and the probability of a logit's less likely outcome, which lose no digits."""
    odds = rows.apply("exp", -abs(index))
    return odds, odds / (1 + odds)


def mean_without(rows: Rows, pull: Column) -> Column:
    """The share of a positive mean that is left without a row, whose residual raised it by `pull`.

    That is exact for the mean of a level, until it comes near 0.
    """
    return rows.where(pull < 0.8, 1 - pull, 0.2 * rows.apply("exp", -rows.minimum(pull - 0.8, 10)))


class _Log(Link):
    is_linear, least = False, 0.0

    def mean(self, rows: Rows, index: Column) -> Column:
        return rows.apply("exp", index)

    def slope(self, rows: Rows, index: Column) -> Column:
        return floored(rows, self.mean(rows, index))

    def bend(self, rows: Rows, index: Column) -> Column:
        return self.mean(rows, index)

    @property
    def logarithm(self) -> Link:
        return IDENTITY


class _Logit(Link):
    is_linear, least = False, 0.0

    def mean(self, rows: Rows, index: Column) -> Column:
        _, lesser = lesser_outcome(rows, index)
        return rows.where(index > 0, 1 - lesser, lesser)

    def slope(self, rows: Rows, index: Column) -> Column:
        odds, lesser = lesser_outcome(rows, index)
        return floored(rows, lesser / (1 + odds))

    def bend(self, rows: Rows, index: Column) -> Column:
        return self.slope(rows, index) * (1 - 2 * self.mean(rows, index))

    @property
    def logarithm(self) -> Link:
        return _LogOfLogit()


class _LogOfLogit(Link):
    is_linear = False

    def mean(self, rows: Rows, index: Column) -> Column:
        return rows.minimum(index, 0.0) - rows.apply("log1p", lesser_outcome(rows, index)[0])

    def slope(self, rows: Rows, index: Column) -> Column:
        return LOGIT.mean(rows, -index)

    def bend(self, rows: Rows, index: Column) -> Column:
        return -LOGIT.slope(rows, index)


IDENTITY, LOG, LOGIT = Link(), _Log(), _Logit()
