"""What a fit says of its absorbed effects."""

import numpy as np
import polars as pl

from polars_het.common.tables import Table
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.absorbing.estimated import EstimatedEffects
from polars_het.fitting.fit import Fit
from polars_het.model.dtypes import as_text


def _determined(fit: Fit) -> Array:
    """The groups whose effects hold nothing of a term that separation left with no estimate."""
    if (lost := fit.undetermined) is None:
        return np.ones(fit.n_groups, dtype=bool)
    assert isinstance(fit.effects, EstimatedEffects)
    entangled = np.asarray((lost & (fit.effects.origin(fit) != 0)).any(axis=1))
    for table in fit.effects.tables:
        entangled[table.filter(pl.col("related") != 0)[GROUP].to_numpy()] = True
    return ~(entangled & lost.any(axis=1))


def effects(fit: Fit) -> Table:
    """A group with no estimates keeps a row for each factor."""
    lacking, pieces = pl.Series(GROUP, np.flatnonzero(~fit.estimated)), []
    known = _determined(fit)
    for factor, table in zip(fit.effects.factors, fit.effects.tables, strict=True):
        table = table.with_columns(pl.when(pl.lit(known[table[GROUP].to_numpy()])).then("estimate"))
        table = table.filter(fit.estimated[table[GROUP].to_numpy()])
        text = as_text(pl.col(factor.slot), table.schema[factor.slot]).alias("level")
        rows = table.select(pl.col(GROUP).cast(pl.Int64), text, "estimate", "n_obs")
        blank = lacking.to_frame().with_columns(n_obs=pl.lit(0, pl.Int64))
        pieces.append(
            pl.concat([rows, blank], how="diagonal").with_columns(factor=pl.lit(factor.ref.name))
        )
    rows = pl.concat(pieces).sort(GROUP, maintain_order=True)
    groups, keys = rows[GROUP].to_numpy(), fit.engine.groups.keys
    columns = {name: rows[name] for name in ("factor", "level", "estimate", "n_obs")}
    return Table(
        {**columns, "status": fit.status[groups]},
        keys=keys[groups] if keys.width else keys,
        height=rows.height,
    )


def within_summary(fit: Fit) -> Table:
    summary = fit.summary()
    return Table(
        {
            "r_squared_within": summary["r_squared_within"],
            "n_absorbed": np.broadcast_to(fit.solution.absorbed, fit.n_groups),
            "n_singletons": summary["n_singletons"],
            "iterations": summary["sweeps"],
            "status": fit.status,
        }
    )
