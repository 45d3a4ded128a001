"""The column `effects` of a stored fit.

Besides an entry for each level, it has entries with no rows that only predictions read. Those
with the `input` −i are further numbers of a level of the input i, and those with 0 are origins.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.absorbing.estimated import ADDENDS, StoredEffects
from polars_het.fitting.fit import Fit
from polars_het.model.variables import Variable
from polars_het.storage.columns import damaged, ragged, unragged
from polars_het.storage.model_reader import level_values
from polars_het.storage.model_writer import ModelWriter, level_texts

EFFECT = pl.Struct(
    {
        "input": pl.Int64,
        "level": pl.String,
        "estimate": pl.Float64,
        "n_obs": pl.Int64,
        "part": pl.Int64,
    }
)
_ENTRIES = {GROUP: pl.Int64(), **EFFECT.to_schema()}


def _default(addend: str) -> pl.Expr:
    """What a level has if there is no entry."""
    return pl.col("estimate") if addend == "at_origin" else pl.lit(0.0)


def written(fit: Fit, writer: ModelWriter) -> pl.Series:
    levels, further = [], []
    for factor, table in zip(fit.effects.factors, fit.effects.tables, strict=True):
        place = writer.place(factor, "absorbed")
        table = table.with_columns(level=level_texts(table[factor.slot]), input=place)
        levels.append(table)
        further += [
            table.filter(pl.col(name) != _default(name)).with_columns(
                input=-place, estimate=name, n_obs=0, part=part
            )
            for part, name in enumerate(ADDENDS, start=1)
        ]
    origin = np.asarray(fit.effects.origin(fit))
    groups, terms = np.nonzero(origin)
    origins = pl.DataFrame({GROUP: groups, "estimate": origin[groups, terms], "part": terms + 1})
    further.append(origins.with_columns(input=0, level=None, n_obs=0))
    rows = pl.concat(
        each.select(*_ENTRIES).cast(pl.Schema(_ENTRIES)) for each in (*levels, *further)
    )
    rows = rows.filter(fit.estimated[rows[GROUP].to_numpy()]).sort(GROUP, maintain_order=True)
    return ragged(rows.drop(GROUP).to_struct(), rows[GROUP].to_numpy(), fit.n_groups)


def read(column: pl.Series, factors: Mapping[int, Variable], n_terms: int) -> StoredEffects:
    """The factors are given by their places among the inputs."""
    rows, groups = unragged(column)
    entries = rows.struct.unnest().with_columns(pl.Series(GROUP, groups))
    if not entries["estimate"].is_finite().all(ignore_nulls=False):
        raise damaged("'effects' has an estimate that is missing")
    tables = []
    for place, factor in factors.items():
        table = entries.filter(input=place)
        for part, name in enumerate(ADDENDS, start=1):
            own = entries.filter(input=-place, part=part).select(
                GROUP, "level", **{name: "estimate"}
            )
            table = table.join(own, on=[GROUP, "level"], how="left", maintain_order="left")
            table = table.with_columns(pl.col(name).fill_null(_default(name)))
        tables.append(
            table.with_columns(level_values(table["level"], factor.dtype).alias(factor.slot))
        )
    origin, own = np.zeros((len(column), n_terms)), entries.filter(input=0)
    origin[own[GROUP].to_numpy(), own["part"].to_numpy() - 1] = own["estimate"].to_numpy()
    return StoredEffects(list(factors.values()), tables, origin)
