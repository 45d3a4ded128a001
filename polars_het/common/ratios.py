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


def are_ratios(table: pl.DataFrame) -> bool:
    """Whether it was exponentiated: its intervals are symmetric in logarithms, and only there."""
    names = ["conf_low", "shrunken" if "shrunken" in table.columns else "estimate", "conf_high"]
    if not set(names) <= set(table.columns):
        return False
    low, middle, high = table[names].cast(pl.Float64).drop_nulls().get_columns()
    if low.is_empty() or (low <= 0).any():
        return False
    skew = ((low + high) / middle - 2).abs()
    in_logs = (low.log() + high.log() - 2 * middle.log()).abs()
    return bool((skew > 1e-12).any() and (in_logs <= 1e-3 * skew + 1e-13).all())
