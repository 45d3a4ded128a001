"""P-values adjusted for the other tests of their family, as by R's `p.adjust`."""

from collections.abc import Sequence

import polars as pl

METHODS = ("bh", "by", "holm", "bonferroni")


def with_adjusted(table: pl.LazyFrame, method: str, within: Sequence[pl.Expr]) -> pl.LazyFrame:
    """`p_adjusted`, from `p_value`."""

    def checked(values: pl.Series) -> pl.Series:
        if len(odd := values.filter(~values.fill_nan(None).is_between(0, 1))):
            raise ValueError(f"a p-value lies between 0 and 1, but `p_value` has {odd[0]}")
        return values

    p = pl.col("p_value").cast(pl.Float64).map_batches(checked, pl.Float64, is_elementwise=True)
    table = table.with_columns(p_adjusted=p)
    return table.with_columns(p_adjusted=adjusted("p_adjusted", method, within))


def adjusted(name: str, method: str, within: Sequence[str | pl.Expr] = ()) -> pl.Expr:
    """Null and NaN are not counted as tests."""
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
