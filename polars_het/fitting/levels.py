"""The levels of a categorical regressor: their order, their codes, and which groups have them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.engine.seam.base import Engine, check_size
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.shape import Shape
from polars_het.model.dtypes import category_of, is_text
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.numeric_text import judge_levels
from polars_het.model.variables import Variable


@dataclass(frozen=True, eq=False)
class Levels:
    variable: Variable
    values: pl.Series
    present: Array  # (groups, levels)

    @staticmethod
    def of(engine: Engine, variable: Variable, inputs: Inputs) -> "Levels":
        counts = engine.tally(variable.slot).filter(pl.col("count") > 0)
        if (values := inputs.levels.get(variable.slot)) is None:
            values = sorted_levels(variable, counts, inputs.whole)
        n_groups = len(engine.groups)
        check_size(n_groups, Shape(len(values), len(values), 0, 0))
        levels = Levels(variable, values, np.zeros((n_groups, len(values)), dtype=bool))
        codes = levels.encode(counts.lazy()).select(GROUP, pl.col(levels.slot).cast(pl.Int64))
        group, code = collect(codes).get_columns()
        levels.present[group.to_numpy(), code.to_numpy()] = True
        return levels

    @property
    def slot(self) -> str:
        return code_slot(self.variable.slot)

    def encode(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Add each row's place among the levels, or −1."""
        value, values = pl.col(self.variable.slot), self.values
        if is_text(values.dtype):
            value, values = value.cast(pl.String), values.cast(pl.String)
        codes = pl.Series(np.arange(len(values), dtype=np.float64))
        code = value.replace_strict(values, codes, default=-1.0, return_dtype=pl.Float64)
        return frame.with_columns((code if len(values) else pl.lit(-1.0)).alias(self.slot))

    def base(self, group: int) -> object:
        if self.values.dtype == pl.Boolean:
            return False
        return self.values[int(self.present[group].argmax())] if self.present[group].any() else None

    def warn_of_other_bases(self, groups: Array) -> None:
        """Warn if some of these groups lack the first level, and so compare with another."""
        if self.variable.ref.base is not None or self.values.dtype == pl.Boolean:
            return
        if len(
            others := np.flatnonzero(
                groups & ~self.present[:, :1].any(axis=1) & self.present.any(axis=1)
            )
        ):
            name, first = self.variable.ref.name, self.values[0]
            commonest = self.values[int(self.present[groups].sum(axis=0).argmax())]
            column = name.removeprefix("C(").removesuffix(")") if name.startswith("C(") else name
            warn(
                f"some groups lack the level {first!r} of {name!r}, and take another as their "
                f"base, such as {self.base(others[0])!r}. So one term's name means different "
                f"things in different groups. For one base in all, write C({column}, "
                f"Treatment({commonest!r})) in a formula; a group that lacks it is then "
                "`collinear`."
            )

    def dummies(self, all_levels: bool) -> list[tuple[str, int, Array]]:
        """The name and code of each dummy, and the groups that have it."""
        name, included = self.variable.ref.name, self.present
        if self.values.dtype == pl.Boolean:  # Its term stays, as it does outside a formula.
            included = np.ones_like(included)
        if not all_levels and self.variable.ref.base is not None:
            included = included & (np.arange(len(self.values)) > 0)  # No other may stand in.
        elif not all_levels:
            included = included & (included.cumsum(axis=1) > 1)
        return [
            (f"{name}[{'' if all_levels else 'T.'}{value}]", code, included[:, code])
            for code, value in enumerate(self.values)
            if all_levels or code
        ]


def code_slot(slot: str) -> str:
    return f"{slot}_code"


def base_first(variable: Variable, levels: pl.Series, whole: bool = True) -> pl.Series:
    """Rows that are not the `whole` data may lack a chosen base. It is a level all the same."""
    base, listed = variable.ref.base, levels.to_list()
    if base is None or not listed:
        return levels
    base = variable.spellings.get(base, base) if isinstance(base, str) else base
    if (base := category_of(base, variable.dtype)) not in listed:
        own = pl.Series(levels.name, [base]).cast(levels.dtype, strict=False)
        if not whole and own.item() == base:
            return pl.concat([own, levels])
        raise ValueError(
            f"no usable row has the base level of {variable.ref.name!r}, but only {listed[:20]}"
        )
    return levels.gather(sorted(range(len(listed)), key=lambda i: listed[i] != base))


def sorted_levels(variable: Variable, counts: pl.DataFrame, whole: bool) -> pl.Series:
    """The distinct values of a tally, if they can be meant as levels."""
    values, name = counts.get_column(variable.slot), variable.ref.name
    if values.dtype == pl.Boolean:
        return pl.Series(values.name, [False, True])
    doubt = None
    if variable.ref.dtype == pl.String:
        doubt = judge_levels(name, values, counts.get_column("count"))
    distinct = values.unique().sort()
    if variable.spellings:
        places = {spelled: place for place, spelled in enumerate(variable.spellings)}
        distinct = distinct.gather(np.argsort([places.get(each, -1) for each in distinct]))
    levels = base_first(variable, distinct, whole)
    way_out = "merge rare levels, or move the column to `by`" + (
        f". Also, {doubt}" if doubt else ""
    )
    check_term_count(len(levels), f"the categorical {name!r}", way_out)
    if doubt:
        warn(doubt)
    return levels
