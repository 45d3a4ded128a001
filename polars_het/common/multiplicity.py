"""P-values adjusted for the other tests of their family, as by R's `p.adjust`."""

from collections.abc import Sequence
from functools import partial

import polars as pl

from polars_het.common.warning import warn

METHODS = ("bh", "by", "holm", "bonferroni")


def with_adjusted(
    table: pl.LazyFrame, method: str, within: Sequence[pl.Expr], *, chosen: bool
) -> pl.LazyFrame:
    """`p_adjusted`, from `p_value`.

    If no family has two tests, then all are one, unless the user has `chosen` the families.
    """

    def checked(values: pl.Series) -> pl.Series:
        if len(odd := values.filter(~values.fill_nan(None).is_between(0, 1))):
            raise ValueError(f"a p-value lies between 0 and 1, but `p_value` has {odd[0]}")
        return values

    p = pl.col("p_value").cast(pl.Float64).map_batches(checked, pl.Float64, is_elementwise=True)
    table = table.with_columns(p_adjusted=p)
    values, count = adjusted("p_adjusted", method, within), pl.col("p_adjusted").is_not_nan().sum()
    if within:
        singles = ((count.over(*within) == 1) & pl.col("p_adjusted").is_not_nan()).sum()
        merges = pl.struct(singles=singles, count=count).map_batches(
            partial(_are_merged, chosen), pl.Boolean, is_elementwise=True
        )
        values = pl.when(merges).then(adjusted("p_adjusted", method)).otherwise(values)
    return table.with_columns(p_adjusted=values)


def _are_merged(chosen: bool, census: pl.Series) -> pl.Series:
    """Whether all tests become one family. If not, it warns where most are alone in theirs."""
    singles, count = census.struct.unnest()
    merged = (singles == count) & (not chosen)
    if ((2 * singles > count) & (count > 1) & ~merged).any():
        warn(
            f"{singles[0]:,} of {count[0]:,} tests are alone in their family, so `adjust` does not "
            "change them; name fewer columns in `within`, or pass within=[] for one family of all"
        )
    return merged


def adjusted(name: str, method: str, within: Sequence[str | pl.Expr] = ()) -> pl.Expr:
    """The adjusted p-values. Null and NaN are not counted as tests."""
    p = pl.col(name).cast(pl.Float64).fill_nan(None)
    n, order = p.count().cast(pl.Float64), p.arg_sort(nulls_last=True)
    if method == "bonferroni":
        values = p * n
    elif method == "holm":
        values = (p * (n + 1 - p.rank("min"))).gather(order).cum_max().gather(order.arg_sort())
    else:
        scaled = p * n / p.rank("max")
        if method == "by":
            scaled = scaled * (1 / p.rank("ordinal")).sum()
        values = scaled.gather(order).cum_min(reverse=True).gather(order.arg_sort())
    return (values.over(*within) if within else values).clip(upper_bound=1.0)
