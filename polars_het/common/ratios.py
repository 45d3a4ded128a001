"""Tables of estimates on the scale of ratios."""

import polars as pl

from polars_het.common.tables import Schema

_EXPONENTIATED = ("estimate", "shrunken", "conf_low", "conf_high")


def exponentiated(schema: Schema) -> list[pl.Expr]:
    """The columns that change. What a Float64 cannot hold becomes null."""

    def finite(name: str, value: pl.Expr) -> pl.Expr:
        return pl.when(value.is_finite() & (value > 0)).then(value).alias(name)

    found = {n: pl.col(n).cast(pl.Float64).exp() for n in _EXPONENTIATED if n in schema}
    if "std_error" in schema:
        found["std_error"] = found["estimate"] * pl.col("std_error").cast(pl.Float64)
    return [finite(name, value) for name, value in found.items()]


def are_ratios(table: pl.DataFrame, marked: bool = False) -> pl.Series:
    """Whether each row was exponentiated, by its test or else by the skew of its interval.

    A row that shows neither is like all the others, or is a ratio if the table is `marked`.
    """

    def column(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64) if name in table.columns else pl.lit(None, pl.Float64)

    def verdict(in_logs: pl.Expr, plain: pl.Expr, share: float) -> pl.Expr:
        """From how badly each scale fits."""
        in_logs, plain = in_logs.abs().fill_nan(float("inf")), plain.abs()
        known = pl.when((in_logs < share * plain) & (plain > 1e-12)).then(True)
        return known.when(plain <= share * in_logs).then(False)

    is_ranked = "shrunken" in table.columns  # Then its test is against another value.
    middle = column("shrunken" if is_ranked else "estimate")
    low, high = column("conf_low") / middle, column("conf_high") / middle
    reach = column("statistic") * column("std_error") / middle
    verdicts = [verdict(reach - middle.log(), reach - 1, 0.05)] * (not is_ranked)
    verdicts.append(verdict((low * high).log(), low + high - 2, 1e-3))
    own = pl.when(middle <= 0).then(False).otherwise(pl.coalesce(verdicts))
    found = table.with_columns(own.alias("estimate"))["estimate"]
    return found.fill_null(marked or (found.count() > 0 and found.all()))
