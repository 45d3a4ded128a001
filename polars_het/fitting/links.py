"""How a row's mean follows from its index η = x′b + offset."""

from polars_het.engine.seam.rows import Column, Rows

_LEAST_SLOPE = 1e-100  # so that a residual can be divided by it, and squared


class Link:
    """The identity. A subclass gives another mean, which rises with the index."""

    is_linear = True  # whether means can be taken of centred rows, which keeps their digits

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


class _Log(Link):
    is_linear = False

    def mean(self, rows: Rows, index: Column) -> Column:
        return rows.apply("exp", index)

    def slope(self, rows: Rows, index: Column) -> Column:
        return floored(rows, self.mean(rows, index))


class _Logit(Link):
    is_linear = False

    def mean(self, rows: Rows, index: Column) -> Column:
        _, lesser = lesser_outcome(rows, index)
        return rows.where(index > 0, 1 - lesser, lesser)

    def slope(self, rows: Rows, index: Column) -> Column:
        odds, lesser = lesser_outcome(rows, index)
        return floored(rows, lesser / (1 + odds))


IDENTITY, LOG, LOGIT = Link(), _Log(), _Logit()
