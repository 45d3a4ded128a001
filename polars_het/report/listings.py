"""A plain table of estimates, such as the result of `delta`, for charts and comparisons."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.queries import collect
from polars_het.common.tables import COEFFICIENTS, RANKED
from polars_het.engine.seam.groups import factorise
from polars_het.sources.foreign import as_polars

NEEDED = ("term", "estimate", "conf_low", "conf_high")


class Listing(NamedTuple):
    table: pl.DataFrame  # with the columns of a coefficient table, and no others
    keys: pl.DataFrame  # of its groups, under the names "0", "1"…
    names: list[str]  # of those keys
    groups: pl.Series  # of its rows

    @staticmethod
    def of(frame: Any) -> "Listing | None":
        """The listing, if it has the `NEEDED` columns. Those before `term` are its keys."""
        frame = pl.DataFrame(frame.toArrow()) if hasattr(frame, "toArrow") else as_polars(frame)
        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            return None
        if not set(columns := frame.collect_schema().names()) >= set(NEEDED):
            return None
        if set(RANKED) <= set(columns):  # Its interval and its p-value are not its estimate's.
            return None
        frame, names = collect(frame.lazy()), columns[: columns.index("term")]
        own = frame[[name for name in COEFFICIENTS if name in columns[len(names) :]]]
        table = own.with_columns(**{n: None for n in COEFFICIENTS if n not in own.columns})
        table = table.select(pl.col(name).cast(dtype) for name, dtype in COEFFICIENTS.items())
        keys = pl.DataFrame({str(i): frame.to_series(i) for i in range(len(names))})
        keys, ids = factorise(keys) if names else (keys, np.zeros(table.height, dtype=np.intp))
        if table.select("term", group=pl.Series(ids)).is_duplicated().any():
            raise ValueError(
                "the table has a term twice in one group; put the columns that tell those rows "
                "apart before `term`"
            )
        return Listing(table, keys, names, pl.Series(ids, dtype=pl.Int64))

    @property
    def level(self) -> float | None:
        """The level of its intervals, if they have one."""
        table = self.table.drop_nulls(["conf_high", "std_error"])
        if not np.allclose(table["statistic"] * table["std_error"], table["estimate"]):
            return None  # Some of its columns were rescaled.
        reach = ((table["conf_high"] - table["estimate"]) / table["std_error"]).to_numpy()
        levels = 1 - distributions.two_sided(reach, table["df"].fill_null(np.inf).to_numpy())
        distinct = np.unique(levels.round(4))
        return float(distinct[0]) if len(distinct) == 1 and 0 < distinct[0] < 1 else None
