"""From estimates and test statistics to the rows of the two main result tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_het.common import checks, distributions
from polars_het.common.tables import Labels, Table, only
from polars_het.common.types import Array, Dist


@dataclass(frozen=True)
class Inference:
    """How intervals and p-values are made."""

    level: float = 0.95
    dist: Dist = "t"

    def __post_init__(self) -> None:
        checks.number("level", self.level, 0, 1)
        checks.choice("dist", self.dist, ("t", "normal"))

    def df(self, df: Array) -> Array:
        return df.astype(np.float64) if self.dist == "t" else np.full(df.shape, np.inf)


class Figure(NamedTuple):
    """A number of each group that only some fits have, for reports."""

    name: str
    values: Sequence[Array]  # none, one or several for each group
    decimals: int | None = None  # by default those of shares, such as R²
    terms: Sequence[str] = ()  # that several values are of


@dataclass(frozen=True)
class Estimates:
    names: Sequence[str]
    values: Array  # (groups, p)
    variances: Array  # (groups, p)
    df: Array  # (groups,) or (groups, p)
    n_obs: Array
    cov: str
    status: Array
    shown: Array  # (groups, p)

    @staticmethod
    def without_errors(values: dict[str, Array], n_obs: Array, status: Array) -> "Estimates":
        table = np.column_stack(list(values.values()))
        blank, shown = np.full(table.shape, np.nan), np.ones(table.shape, dtype=bool)
        return Estimates(list(values), table, blank, blank[:, 0], n_obs, "classical", status, shown)

    def table(self, inference: Inference) -> Table:
        df = inference.df(self.df if self.df.ndim == 2 else self.df[:, None])
        std_error = only(np.isfinite(self.values), np.sqrt(self.variances))
        statistic = self.values / std_error
        margin = distributions.critical_value(inference.level, df) * std_error
        columns = {
            "estimate": self.values,
            "std_error": std_error,
            "statistic": statistic,
            "p_value": distributions.two_sided(statistic, df),
            "conf_low": self.values - margin,
            "conf_high": self.values + margin,
            "df": np.where(np.isfinite(std_error), df, np.nan),
            "n_obs": self.n_obs,
            "status": self.status,
        }
        term = Labels(self.names, np.arange(len(self.names))[None])
        return Table({"term": term, "cov": self.cov, **columns}, self.shown)


@dataclass(frozen=True)
class Outcome:
    """A test in each group. Where `statistic` is NaN, so is everything else."""

    test: str
    statistic: Array
    distribution: str | Labels
    p_value: Array
    status: Array
    df: Array | None = None
    df_denom: Array | None = None

    def table(self, n_obs: Array) -> Table:
        done = np.isfinite(self.statistic)
        numbers = {
            name: np.where(done, np.nan if values is None else values, np.nan)
            for name in ("statistic", "df", "df_denom", "p_value")
            for values in [getattr(self, name)]
        }
        labels = {"test": self.test, "distribution": self.distribution}
        return Table({**labels, **numbers, "n_obs": n_obs, "status": self.status})
