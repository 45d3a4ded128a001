"""Estimates of absorbed effects, and how a row finds its own."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Step
from polars_het.engine.seam.groups import GROUP, join_groups
from polars_het.engine.seam.rows import Column, Rows
from polars_het.fitting.absorbing.identification import ON_RELATION, PROBES
from polars_het.fitting.core import FitCore
from polars_het.fitting.effects import Effects
from polars_het.fitting.solution import Solution
from polars_het.model.dtypes import is_text
from polars_het.model.variables import PREFIX, Variable

RELATIONS = [f"relation{i}" for i in range(PROBES)]
ADDENDS = ["at_origin", "related", *RELATIONS]
"""The columns of a level's numbers that a row adds up over its factors.

`at_origin` is the effect when the regressors are measured from their `origin`, `related` that in
the relation of the dropped terms, and the others those in random relations among the levels.
"""

_ADDED = _EFFECT, _RELATED, _RARITY = [PREFIX + name for name in ("effect", "related", "rarity")]
_LEVEL = f"{PREFIX}level"


def dropped_relation(solution: Solution, collinear: Array, slack: Array) -> Array:
    """(groups, k) one combination of the relations of all dropped terms, in which none is lost.

    Each is scaled to its slack, and then by a number that no data could cancel.
    """
    relations = solution.basis[:, :-1, :-1]
    noise = linalg.times(linalg.transpose(np.abs(relations)), slack)
    irregular = 1 + np.sqrt(np.pi * np.arange(1, slack.shape[1] + 1)) % 1
    shares = irregular * np.where(noise > 0, 1e-8 / noise, 1.0)
    return linalg.times(relations, np.where(collinear, shares, 0.0))


class EstimatedEffects(Effects):
    """A table has GROUP, the factor's slot, estimate, n_obs, the connected `part` and ADDENDS."""

    def steps(self, fit: FitCore) -> Sequence[Step]:
        return [partial(_attach, fit.engine.groups.keys, self.factors, self.tables)]

    def predicted(self, fit: FitCore, rows: Rows) -> Column:
        x = fit.x.problem.less(rows, self.origin(fit))
        return rows.dot(x, rows.lookup(fit.solution.slopes)) + rows.column(_EFFECT)

    def level(self, fit: FitCore, rows: Rows) -> Column:
        return rows.column(_EFFECT)

    def is_known(self, rows: Rows) -> Column:
        return abs(rows.column(_EFFECT)) < np.inf

    def rarity(self, rows: Rows) -> Column:
        return rows.column(_RARITY)

    def rise(self, fit: FitCore, rows: Rows) -> Column:
        return self.predicted(fit, rows)

    def relations(self, fit: FitCore) -> Array:
        assert fit.x.slack is not None
        return dropped_relation(fit.solution, fit.collinear, fit.x.slack)[:, :, None]

    def related(self, rows: Rows) -> Column:
        return rows.column(_RELATED)


@dataclass(frozen=True, eq=False)
class StoredEffects(EstimatedEffects):
    """Absorbed effects as a stored table has them."""

    variables: Sequence[Variable]
    levels: Sequence[pl.DataFrame]
    centre: Array

    @property
    def factors(self) -> Sequence[Variable]:
        return self.variables

    @property
    def tables(self) -> Sequence[pl.DataFrame]:
        return self.levels

    def origin(self, fit: FitCore) -> Array:
        return self.centre

    def degrees(self) -> Array:
        """Of one or two factors. A second has one level that says nothing in each connected set."""
        first, *second = (table.select(GROUP, "part") for table in self.levels)
        repeated = (table.filter(~pl.struct(pl.all()).is_first_distinct()) for table in second)
        return np.bincount(pl.concat([first, *repeated])[GROUP], minlength=len(self.centre))


def addends(factors: Sequence[Variable], tables: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """Each factor's groups and levels, with the numbers that `added` reads."""
    needed = ["part", "at_origin"]
    needed += [name for name in ADDENDS[1:] if any((table[name] != 0).any() for table in tables)]
    return [
        table.select(GROUP, factor.slot, *needed, rarity=1 / pl.col("n_obs"))
        for factor, table in zip(factors, tables, strict=True)
    ]


def added(
    levels: Sequence[Mapping[str, Column]],
    only_if: Callable[[Column, Column], Column],
    constant: Callable[[float], Column],
) -> dict[str, Column]:
    """A row's slots, from its levels' numbers. Levels that no rows tie give no effect."""
    totals = {name: reduce(operator.add, (each[name] for each in levels)) for name in levels[0]}
    tied = [each["part"] == levels[0]["part"] for each in levels[1:]]
    tied += [abs(totals[name]) <= ON_RELATION for name in RELATIONS if name in totals]
    effect = totals["at_origin"]
    effect = only_if(reduce(operator.and_, tied), effect) if tied else effect
    related = totals["related"] if "related" in totals else constant(0.0)
    return dict(zip(_ADDED, (effect, related, totals["rarity"]), strict=True))


def _attach(
    keys: pl.DataFrame,
    factors: Sequence[Variable],
    tables: Sequence[pl.DataFrame],
    frame: pl.LazyFrame,
) -> pl.LazyFrame:
    """A row's effect is null for an unseen level."""
    kept, levels = [name for name in frame.collect_schema() if name not in _ADDED], []
    for i, (factor, table) in enumerate(zip(factors, addends(factors, tables), strict=True)):
        level, label = table[factor.slot], pl.col(factor.slot)
        if is_text(level.dtype):
            level, label = level.cast(pl.String), label.cast(pl.String)
        on = [*(key.gather(table[GROUP]) for key in keys.get_columns()), level.alias(_LEVEL)]
        slots = {name: f"{PREFIX}{name}{i}" for name in table.columns[2:]}
        side = pl.DataFrame([*on, *(table[name].alias(slot) for name, slot in slots.items())])
        frame = join_groups(frame.with_columns(label.alias(_LEVEL)), side, side.columns[: len(on)])
        levels.append({name: pl.col(slot) for name, slot in slots.items()})
    return frame.select(*kept, **added(levels, lambda tied, v: pl.when(tied).then(v), pl.lit))
