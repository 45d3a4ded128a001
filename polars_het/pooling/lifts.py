"""Lifts, which are pooled as ln(1 + lift).

A lift's standard error grows with it, so on their own scale the low ones would get most weight.
"""

import polars as pl

from polars_het.common.warning import warn

PREFIX = "lift("


def _where(chosen: pl.Expr, changed: dict[str, pl.Expr], table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(
        pl.when(chosen).then(value).otherwise(name).alias(name)
        for name, value in changed.items()
        if name in table.columns
    )


def as_logarithms(table: pl.DataFrame) -> pl.DataFrame:
    lifts, lift = pl.col("term").cast(pl.String).str.starts_with(PREFIX), pl.col("estimate")
    if lost := table.filter(lifts, lift <= -1).height:
        warn(
            f"{lost:,} lifts are -100% or less, and have no logarithm. They have no say, so the "
            "pooled lift may be too high; pool the effects themselves, or use larger groups"
        )
    ratio = pl.when(lift > -1).then(1 + lift)
    return _where(lifts, {"estimate": ratio.log(), "std_error": pl.col("std_error") / ratio}, table)


def as_lifts(result: pl.DataFrame) -> pl.DataFrame:
    """A result with no `term` is of a lift."""
    lifts = pl.col("term").str.starts_with(PREFIX) if "term" in result.columns else pl.lit(True)
    changed = {n: pl.col(n).exp() - 1 for n in ("estimate", "shrunken", "conf_low", "conf_high")}
    changed |= {name: pl.col(name) * pl.col("estimate").exp() for name in ("std_error", "tau")}
    return _where(lifts, changed, result)
