"""What a fit says of its absorbed effects."""

import numpy as np
import polars as pl

from polars_het.common.tables import Table
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.fit import Fit


def effects(fit: Fit) -> Table:
    """A group with no estimates keeps a row for each factor."""
    assert fit.effects is not None
    lacking, pieces = pl.Series(GROUP, np.flatnonzero(~fit.estimated)), []
    for factor, table in zip(fit.effects.factors, fit.effects.tables, strict=True):
        level = table[factor.slot]
        text = level_text(level).alias("level")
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


def level_text(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Binary:
        return values.bin.encode("hex")
    return values.dt.to_string() if values.dtype == pl.Duration else values.cast(pl.String)


def within_summary(fit: Fit) -> Table:
    return Table(
        {
            "r_squared_within": fit.summary["r_squared_within"],
            "n_absorbed": np.broadcast_to(fit.solution.absorbed, fit.n_groups),
            "n_singletons": fit.summary["n_singletons"],
            "iterations": fit.summary["sweeps"],
            "status": fit.status,
        }
    )
