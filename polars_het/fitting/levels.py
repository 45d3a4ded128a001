"""The levels of a categorical regressor: their order, their codes, and which groups have them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, check_size
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.shape import Shape
from polars_het.model.design import check_term_count
from polars_het.model.variables import Variable, is_text

# Digits with a sign, currency, separators, an exponent or a percent sign.
_NUMBER = r"^\s*[-+(]?\s*\p{Sc}?\s*[-+]?[.,]?\d[\d.,_'\s]*([eE][-+]?\d+)?\s*[%\p{Sc}]?\)?\s*$"


@dataclass(frozen=True, eq=False)
class Levels:
    variable: Variable
    values: pl.Series
    present: Array  # (groups, levels)

    @staticmethod
    def of(engine: Engine, variable: Variable, known: pl.Series | None) -> "Levels":
        counts = engine.tally(variable.slot)
        values = sorted_levels(variable, counts) if known is None else known
        n_groups = len(engine.groups)
        check_size(n_groups, Shape(len(values), len(values), 0, 0))
        levels = Levels(variable, values, np.zeros((n_groups, len(values)), dtype=bool))
        codes = levels.encode(counts.lazy()).select(GROUP, pl.col(levels.slot).cast(pl.Int64))
        group, code = codes.collect().get_columns()
        levels.present[group.to_numpy(), code.to_numpy()] = True
        return levels

    @property
    def slot(self) -> str:
        return f"{self.variable.slot}_code"

    def encode(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Add each row's place among the levels, or −1."""
        value, values = pl.col(self.variable.slot), self.values
        if is_text(values.dtype):
            value, values = value.cast(pl.String), values.cast(pl.String)
        elif values.dtype.is_numeric():  # New rows may have another dtype, and 2.5 is not 2.
            same = value.cast(values.dtype, strict=False)
            value = pl.when(same == value).then(same)
        codes = pl.Series(np.arange(len(values), dtype=np.float64))
        code = value.replace_strict(values, codes, default=-1.0, return_dtype=pl.Float64)
        return frame.with_columns((code if len(values) else pl.lit(-1.0)).alias(self.slot))

    def base(self, group: int) -> object:
        return self.values[int(self.present[group].argmax())] if self.present[group].any() else None

    def dummies(self, all_levels: bool) -> list[tuple[str, int, Array]]:
        """The name and code of each dummy, and the groups that have it."""
        name, included = self.variable.ref.name, self.present
        if not all_levels:
            included = included & (included.cumsum(axis=1) > 1)
        return [
            (f"{name}[{'' if all_levels else 'T.'}{value}]", code, included[:, code])
            for code, value in enumerate(self.values)
            if all_levels or code
        ]


def sorted_levels(variable: Variable, counts: pl.DataFrame) -> pl.Series:
    """The distinct values of a tally, if they can be meant as levels."""
    values, name = counts.get_column(variable.slot), variable.ref.name
    if variable.ref.dtype == pl.String:
        numeric = values.str.contains(_NUMBER)
        weights = counts.get_column("count")
        if 2 * weights.filter(numeric).sum() > weights.sum():
            raise pl.exceptions.ComputeError(
                f"the regressor {name!r} was read as text, but most of its values look like "
                f"numbers, such as {values.filter(numeric).min()!r}. Parse it, as with "
                "`.cast(pl.Float64, strict=False)`, or cast it to Categorical if dummies are meant."
            )
    levels = values.unique().sort()
    check_term_count(
        len(levels), f"the categorical {name!r}", "merge rare levels, or move the column to `by`"
    )
    return levels
