"""Rows that stand for several."""

from dataclasses import dataclass

from polars_het.common.types import OneColumn


@dataclass(frozen=True, eq=False)
class Frequency:
    """A `weights` for counted rows: each stands for so many equal ones.

    The result is that of the repeated rows, so n is the sum of the counts, and a row's leverage
    is that of one copy. A count that is not a whole number gives the status `fractional_count`.

    Examples
    --------
    >>> counted = workers.group_by("educ", "wage").len()
    >>> counted.het.robust_se("wage", "educ", weights=het.Frequency("len"))["n_obs"][0]
    935
    """

    column: OneColumn
