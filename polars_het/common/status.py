"""What can be said of a group's result. Of two statuses, the later one here is reported."""

from enum import IntEnum

import numpy as np

from polars_het.common.types import Array


class Status(IntEnum):
    OK = 0
    COLLINEAR = 1
    LEVERAGE_ONE = 2
    WEAK_INSTRUMENTS = 3
    SPARSE = 4
    NO_INTERVAL = 5
    NOT_CONVERGED = 6
    NO_VARIATION = 7
    TOO_FEW_CLUSTERS = 8
    NONPOSITIVE_VARIANCE = 9
    UNUSABLE_LAGS = 10
    DUPLICATE_TIME = 11
    NONPOSITIVE_RESPONSE = 12
    THIN_TAIL = 13
    PERFECT_FIT = 14
    NOT_IDENTIFIED = 15
    TOO_FEW_ROWS = 16
    SEPARATED = 17
    POOLED = 18
    OTHER_BASE = 19
    TOO_FEW_GROUPS = 20
    RESPONSE_OUT_OF_RANGE = 21
    NON_FINITE = 22
    FRACTIONAL_COUNT = 23
    NEGATIVE_WEIGHT = 24

    @property
    def label(self) -> str:
        return self.name.lower()

    def where(self, condition: Array | np.bool_) -> Array:
        """This status for the groups that meet the condition, and OK for the others."""
        return np.asarray(condition) * np.int8(self)


def worst(*statuses: Array) -> Array:
    return np.asarray(np.maximum.reduce(statuses))


MEANINGS = {
    Status.OK: "no caveat",
    Status.COLLINEAR: "a term is a combination of earlier ones, and was left out",
    Status.LEVERAGE_ONE: "a row is fitted exactly, so terms that rest on it have no std_error",
    Status.WEAK_INSTRUMENTS: "the first stage has an F below 10, so the estimates may be biased",
    Status.SPARSE: "the family's groups have so few events or rows that pooling them is biased",
    Status.NO_INTERVAL: "the test accepts no single bounded interval, or the errors are unknown",
    Status.NOT_CONVERGED: "the iteration limit was reached; this is the last iterate",
    Status.NO_VARIATION: "there is nothing to test",
    Status.TOO_FEW_CLUSTERS: "there are too few clusters or periods for this covariance",
    Status.NONPOSITIVE_VARIANCE: "an estimated variance is zero or negative",
    Status.UNUSABLE_LAGS: "the lags connect no two rows, or reach beyond all of them",
    Status.DUPLICATE_TIME: "a time occurs twice, so the rows have no order",
    Status.NONPOSITIVE_RESPONSE: "the response is zero or negative, so it has no power transform",
    Status.THIN_TAIL: "under 5 rows are expected beyond the quantile, so its numbers are unsure",
    Status.PERFECT_FIT: "the residuals are only rounding noise",
    Status.NOT_IDENTIFIED: "the instruments cannot tell the endogenous terms from the others",
    Status.TOO_FEW_ROWS: "there are too few usable rows",
    Status.SEPARATED: "rows that are predicted perfectly were left out, with their terms",
    Status.POOLED: "a term had no usable estimate, and has its family's mean",
    Status.OTHER_BASE: "a term has another base level than in its family, and is not pooled",
    Status.TOO_FEW_GROUPS: "fewer than 3 groups of the family have a usable estimate of a term",
    Status.RESPONSE_OUT_OF_RANGE: "a response is outside the range that the model allows",
    Status.NON_FINITE: "a value is infinite or undefined, or too large or small to be squared",
    Status.FRACTIONAL_COUNT: "a frequency is not a whole number",
    Status.NEGATIVE_WEIGHT: "a weight is negative",
}
