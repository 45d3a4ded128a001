"""The result tables: their columns, stated once, and their assembly from arrays."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_het.common.cautions import Cautions
from polars_het.common.status import Status
from polars_het.common.types import Array

Schema: TypeAlias = Mapping[str, pl.DataType]

_TEXT = {"term", "other_term", "test", "distribution", "cov", "advice", "status", "factor", "level"}
_COUNTS = {
    "n_obs",
    "n_dropped",
    "iterations",
    "reps",
    "n_absorbed",
    "n_singletons",
    "n_groups",
    "rank",
}
_LISTS = {
    "terms": pl.List(pl.String),
    "xty": pl.List(pl.Float64),
    "xtx": pl.List(pl.List(pl.Float64)),
    "meat": pl.List(pl.List(pl.Float64)),
}


def _schema(names: str) -> Schema:
    def dtype(name: str) -> pl.DataType:
        if name in _TEXT:
            return pl.String()
        return pl.Int64() if name in _COUNTS else _LISTS.get(name, pl.Float64())

    return {name: dtype(name) for name in names.split()}


COEFFICIENTS = _schema(
    "term estimate std_error statistic p_value conf_low conf_high df n_obs cov status"
)
TEST = _schema("test statistic distribution df df_denom p_value n_obs status")
BOXCOX = _schema("power conf_low conf_high ladder_power log_likelihood p_value n_obs status")
DIAGNOSIS = _schema(
    "koenker_p_value koenker_p_adjusted white_p_value kurtosis max_leverage max_se_ratio "
    "ladder_power variance_r_squared advice n_obs status"
)
GLANCE = _schema(
    "n_obs n_dropped df_model df_resid r_squared adj_r_squared sigma sse f_statistic f_p_value "
    "log_likelihood aic bic iterations cov status"
)
MOMENTS = _schema("terms xtx xty yty meat n_obs status")
EFFECTS = _schema("factor level estimate n_obs status")
WITHIN = _schema("r_squared_within n_absorbed n_singletons iterations status")
BOOTSTRAP = _schema("term estimate statistic p_value conf_low conf_high reps n_obs status")
POOLED = _schema(
    "term estimate std_error statistic p_value conf_low conf_high tau i_squared q q_p_value "
    "n_groups status"
)
RANKED = _schema(
    "rank estimate std_error shrunken conf_low conf_high shrinkage statistic p_value p_adjusted "
    "n_obs status"
)
FIRST_STAGE = _schema(
    "term partial_r_squared f_statistic f_p_value effective_f conditional_f n_obs status"
)
ANDERSON_RUBIN = _schema("statistic p_value conf_low conf_high n_obs status")
CHECKS = _schema(
    "max_vif max_leverage max_cooks_d max_studentized reset_p_value loo_rmse n_obs status"
)
STABILITY = _schema("statistic p_value break_at n_obs status")
PARK = _schema("power std_error conf_low conf_high n_obs status")
VCOV = _schema("term other_term covariance")
AUGMENTED = ("fitted", "residual", "leverage", "std_residual", "cooks_d", "weight")
ANOMALIES = ("fitted", "residual", "z_score", "p_value")
PREDICTED = ("fitted", "std_error", "lower", "upper")


class Labels(NamedTuple):
    """Text that varies: `codes` index `names`."""

    names: Sequence[str | None]
    codes: Array


Values: TypeAlias = Array | Labels | pl.Series | str


@dataclass(frozen=True)
class Table:
    """A result before it is a frame. NaN and infinity stand for null.

    With no `shown` there is a row per group. Otherwise there is a row per true cell of `shown`,
    which is (groups, p), and a column is (groups,), (groups, p) or (1, p).
    """

    columns: Mapping[str, Values]
    shown: Array | None = None
    keys: pl.DataFrame | None = None  # if its rows are not for the fit's groups
    height: int | None = None  # of those keys, if they have no columns and are not one row
    cautions: Cautions = field(default_factory=dict)

    @property
    def has_p_value(self) -> Array:
        """The groups with a test or an interval."""
        values = np.asarray(self.columns.get("p_value", self.columns.get("f_p_value")))
        return np.asarray(np.isfinite(values if values.ndim == 2 else values[:, None]).any(axis=1))

    def frame(self, keys: pl.DataFrame, n_groups: int, schema: Schema) -> pl.DataFrame:
        shown = np.ones((n_groups, 1), dtype=bool) if self.shown is None else self.shown
        whole = bool(shown.all())

        def cells(values: Array) -> Array:
            spread = values[:, None] if values.ndim == 1 else values
            for axis, size in enumerate(shown.shape):
                spread = spread if spread.shape[axis] == size else spread.repeat(size, axis)
            return spread.ravel() if whole else spread[shown]

        group = cells(np.arange(n_groups, dtype=np.uint32))
        places = pl.Series(group) if keys.width else None

        def series(name: str, dtype: pl.DataType) -> pl.Series:
            values = self.columns[name]
            if isinstance(values, pl.Series):
                return values.alias(name)
            if isinstance(values, str):
                return _texts(name, (values,)).new_from_index(0, len(group))
            if name == "status" and not isinstance(values, Labels):
                values = Labels(_STATUS_LABELS, values)
            if isinstance(values, Labels):
                return _labels(name, values.names, cells(values.codes.astype(np.uint32)))
            if dtype == pl.Int64:
                return pl.Series(name, cells(values.astype(np.int64)))
            return floats(name, cells(values))

        return pl.DataFrame(
            ([] if places is None else [key.gather(places) for key in keys.get_columns()])
            + [series(name, dtype) for name, dtype in schema.items()]
        )


_STATUS_LABELS = [status.label for status in Status]
_FEW_ROWS = 1_000


@lru_cache(maxsize=32)
def _texts(name: str, values: tuple[str | None, ...]) -> pl.Series:
    return pl.Series(name, values, dtype=pl.String)


def _labels(name: str, names: Sequence[str | None], codes: Array) -> pl.Series:
    if len(codes) < _FEW_ROWS:  # Then a list is quicker than starting Polars' engine.
        return _texts(name, tuple(names[code] for code in codes.tolist())).clone()
    return pl.Series(name, names, dtype=pl.String).gather(pl.Series(codes))


def floats(name: str, values: Array) -> pl.Series:
    """A Float64 column with nulls for whatever is not finite."""
    values = values.astype(np.float64, copy=False)
    finite = np.isfinite(values)
    if finite.all():
        return pl.Series(name, values)
    return pl.Series(name, np.where(finite, values, np.nan), nan_to_null=True)


def only(where: Array, values: Array) -> Array:
    """Blank the values outside `where`, whose axes are the leading ones of `values`."""
    return np.where(where.reshape(where.shape + (1,) * (values.ndim - where.ndim)), values, np.nan)


def key_names(by: Sequence[str], schema: Collection[str], *, fold: bool = False) -> list[str]:
    """Name the `by` columns of a result, adding `_by` to those that the table also has.

    With `fold`, as in DuckDB, letter case does not tell names apart.
    """
    names = list(by)
    for i, name in enumerate(by):
        if (name.lower() if fold else name) in schema:
            while name in schema or name in names:
                name += "_by"
            names[i] = name
    return names
