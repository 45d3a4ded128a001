"""How a row's mean follows from its index η = x′b + offset."""

import math

from polars_het.engine.seam.rows import Column, Rows

_LEAST_SLOPE = 1e-100  # so that a residual can be divided by it, and squared


class Link:
    """The identity. A subclass gives another mean, which rises with the index."""

    is_linear = True  # whether means can be taken of centred rows, which keeps their digits
    least = -math.inf  # of a mean

    def mean(self, rows: Rows, index: Column) -> Column:
        return index

    def slope(self, rows: Rows, index: Column) -> Column:
        return 1.0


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


class _Logit(Link):
    is_linear, least = False, 0.0

    def mean(self, rows: Rows, index: Column) -> Column:
        _, lesser = lesser_outcome(rows, index)
        return rows.where(index > 0, 1 - lesser, lesser)

    def slope(self, rows: Rows, index: Column) -> Column:
        odds, lesser = lesser_outcome(rows, index)
        return floored(rows, lesser / (1 + odds))


IDENTITY, LOG, LOGIT = Link(), _Log(), _Logit()
