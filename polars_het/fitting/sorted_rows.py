"""Helpers for the few statistics that need a group's rows in memory and in order."""

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP

SAME_GROUP = (pl.col(GROUP) == pl.col(GROUP).shift()).fill_null(False)
"""In a sorted table: whether the row before belongs to the same group."""


def in_order(table: pl.DataFrame, time: str | None) -> pl.DataFrame:
    """Sort by group and time. Ties, and all rows without `time`, stay in input order."""
    return table.sort(GROUP, *([] if time is None else [time]), maintain_order=True)


def per_group(table: pl.DataFrame, n_groups: int, *values: pl.Expr) -> list[Array]:
    """The sum of each expression in each group."""
    group = table.get_column(GROUP).to_numpy()
    named = (value.cast(pl.Float64).fill_null(0.0).alias(str(i)) for i, value in enumerate(values))
    return [
        np.bincount(group, column.to_numpy(), n_groups).astype(np.float64)
        for column in table.with_columns(named)[:, table.width :]
    ]


def repeated_times(table: pl.DataFrame, n_groups: int, time: str) -> Array:
    """The groups of a sorted table in which a time occurs twice."""
    (repeats,) = per_group(table, n_groups, SAME_GROUP & (pl.col(time) == pl.col(time).shift()))
    return repeats > 0


def of_group(table: pl.DataFrame, values: Array) -> pl.Expr:
    """A per-group array as a column of the table."""
    return pl.lit(pl.Series(values[table.get_column(GROUP).to_numpy()]))
