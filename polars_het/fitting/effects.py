"""The estimates of absorbed effects, and how a row finds its own."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import polars as pl

from polars_het.common.caching import cached_property
from polars_het.engine.seam.groups import GROUP, join_groups
from polars_het.model.dtypes import is_text
from polars_het.model.inputs import PREFIX
from polars_het.model.variables import Variable

EFFECT = f"{PREFIX}effect"
"""The slot of the sum of a row's effects."""


@dataclass(frozen=True, eq=False)
class Effects:
    keys: pl.DataFrame
    factors: Sequence[Variable]
    build: Sequence[pl.DataFrame] | Callable[[], Sequence[pl.DataFrame]]

    @cached_property
    def tables(self) -> Sequence[pl.DataFrame]:
        """For each factor: GROUP, its slot, estimate, n_obs, and `part`, the connected set."""
        return self.build() if callable(self.build) else self.build

    def attach(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Add EFFECT. It is null for an unseen level, and for levels that no rows connect."""
        names = [f"{EFFECT}{i}" for i in range(len(self.factors))]
        for name, factor, table in zip(names, self.factors, self.tables, strict=True):
            level, label = table[factor.slot], pl.col(factor.slot)
            if is_text(level.dtype):
                level, label = level.cast(pl.String), label.cast(pl.String)
            side = pl.DataFrame(
                [key.gather(table[GROUP]) for key in self.keys.get_columns()]
                + [
                    level.alias(f"{name}level"),
                    table["estimate"].alias(name),
                    table["part"].alias(f"{name}part"),
                ]
            )
            frame = join_groups(
                frame.with_columns(label.alias(f"{name}level")), side, side.columns[:-2]
            )
        connected = pl.all_horizontal(
            pl.col(f"{n}part") == pl.col(f"{names[0]}part") for n in names
        )
        total = pl.when(connected).then(reduce(operator.add, map(pl.col, names)))
        return frame.with_columns(total.alias(EFFECT)).drop(
            n + end for n in names for end in ("", "level", "part")
        )
