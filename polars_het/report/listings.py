"""A plain table of estimates, such as the result of `delta`, for charts and comparisons."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.queries import collect
from polars_het.common.ratios import are_ratios
from polars_het.common.tables import COEFFICIENTS, RANKED
from polars_het.engine.seam.groups import factorise
from polars_het.pooling.listed import ORIGIN
from polars_het.sources.foreign import as_polars

NEEDED = ("term", "estimate", "conf_low", "conf_high")


_COLUMNS = {**COEFFICIENTS, "p_adjusted": pl.Float64(), "rank": pl.Int64()}


def _of_ranks(frame: pl.DataFrame, n_keys: int) -> pl.DataFrame:
    """A row for a group's own estimate, which has the test, and one for the shrunken."""
    own, shared = frame[:, n_keys:], ["n_obs", "status", "rank"]
    tested = own[["estimate", "std_error", "statistic", "p_value", "p_adjusted", *shared]]
    shrunken = own.select("conf_low", "conf_high", *shared, estimate="shrunken")
    parts = [
        frame[:, :n_keys].hstack(part.select(pl.lit(term).alias("term"), pl.all()))
        for term, part in [("estimate", tested), ("shrunken", shrunken)]
    ]
    return pl.concat(parts, how="diagonal")


class Listing(NamedTuple):
    table: pl.DataFrame  # with the columns of a coefficient table, `p_adjusted` and `rank`
    keys: pl.DataFrame  # of its groups, under the names "0", "1"…
    names: list[str]  # of those keys
    groups: pl.Series  # of its rows
    ratios: pl.Series  # whether each row was exponentiated
    ranked: bool  # whether it is from `rank`
    adjusted: bool  # whether it has `p_adjusted`

    @staticmethod
    def of(frame: Any) -> "Listing | None":
        """The listing, if it has the `NEEDED` columns. Those before `term` are its keys."""
        origin = getattr(frame, "__dict__", {}).get(ORIGIN)
        frame = pl.DataFrame(frame.toArrow()) if hasattr(frame, "toArrow") else as_polars(frame)
        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            return None
        columns = frame.collect_schema().names()
        if not ((ranked := set(RANKED) <= set(columns)) or set(NEEDED) <= set(columns)):
            return None
        frame, names = collect(frame.lazy()), columns[: columns.index("rank" if ranked else "term")]
        ratios, slots = (
            are_ratios(frame, bool(origin and origin.ratios)),
            [str(i) for i in range(len(names))],
        )
        frame = frame[[*names, *(n for n in columns[len(names) :] if n in (*_COLUMNS, "shrunken"))]]
        frame.columns = [*slots, *frame.columns[len(names) :]]
        frame = _of_ranks(frame, len(names)) if ranked else frame.drop("rank", strict=False)
        table = frame.with_columns(**{n: None for n in _COLUMNS if n not in frame.columns})
        table = table.select(pl.col(name).cast(dtype) for name, dtype in _COLUMNS.items())
        keys, ids = factorise(frame[slots]) if names else (frame[slots], np.zeros(len(table), int))
        if table.select("term", group=pl.Series(ids)).is_duplicated().any():
            raise ValueError(
                "the table has a term twice in one group; put the columns that tell those rows "
                "apart before `term`"
            )
        groups, ratios = pl.Series(ids, dtype=pl.Int64), pl.concat([ratios] * (1 + ranked))
        return Listing(table, keys, names, groups, ratios, ranked, "p_adjusted" in columns)

    @property
    def level(self) -> float | None:
        """The level of its intervals, if they have one."""
        logs = pl.col("estimate", "conf_high").log(), pl.col("std_error") / pl.col("estimate")
        parts = self.table.filter(~self.ratios), self.table.filter(self.ratios).with_columns(logs)
        table = pl.concat(parts).drop_nulls(["conf_high", "std_error"])
        if not np.allclose(table["statistic"] * table["std_error"], table["estimate"]):
            return None  # Some of its columns were rescaled.
        reach = ((table["conf_high"] - table["estimate"]) / table["std_error"]).to_numpy()
        levels = 1 - distributions.two_sided(reach, table["df"].fill_null(np.inf).to_numpy())
        distinct = np.unique(levels.round(4))
        return float(distinct[0]) if len(distinct) == 1 and 0 < distinct[0] < 1 else None
