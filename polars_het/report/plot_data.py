"""The few rows that a chart draws, however many the fit has, and the words that say so."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Vector
from polars_het.estimators.boxcox import boxcox
from polars_het.estimators.power_profile import Profile
from polars_het.estimators.reweighting import Limits, two_step
from polars_het.estimators.variance_functions import FUNCTIONS
from polars_het.fitting.fit import Fit
from polars_het.model.dtypes import as_number, is_quantity
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable
from polars_het.report.labels import counted, key_labels, printable

MAX_POINTS = 4_500  # Altair refuses more than 5,000 rows.
_LONG_LABEL = 32
_GRID = 41


# Altair writes a chart into a <script> as it is, where these would end or derail it.
_MARKUP = "(?i)<(/script|!--)"
# Vega keeps values as keys of JavaScript's objects, all of which already have these.
_INHERITED = (
    "^(constructor|to(?:Locale)?String|valueOf|hasOwnProperty|isPrototypeOf|propertyIsEnumerable"
    "|__proto__|__(?:define|lookup)[GS]etter__)$"
)


class Drawn(NamedTuple):
    data: pl.DataFrame
    notes: list[str]

    @staticmethod
    def of(data: pl.DataFrame, notes: list[str]) -> "Drawn":
        text = pl.col(pl.String).str.replace_all(_MARKUP, "<\u200b$1")
        return Drawn(data.with_columns(text.str.replace(_INHERITED, "$1\u200b")), notes)


def inert(text: str) -> str:
    """It looks the same, and stays text in a chart's HTML."""
    return re.sub(_INHERITED, "\\1\u200b", re.sub(_MARKUP, "<\u200b\\1", text))


_NO_GROUP = "the data has no rows, or no group has these keys"


def nothing_to_draw(n_groups: int) -> ValueError:
    why = "no group could be fitted; see its `status`" if n_groups else _NO_GROUP
    return ValueError(f"there is nothing to draw: {why}")


def first_groups(able: Array, most: int) -> tuple[Array, list[str]]:
    if not able.any():
        raise nothing_to_draw(len(able))
    chosen = able & (able.cumsum() <= most)
    notes = []
    if chosen.sum() < able.sum():
        notes.append(f"The first {most} of {counted(int(able.sum()), 'group')}.")
    if not able.all():
        notes.append(f"Left out by status: {counted(int((~able).sum()), 'group')}.")
    return chosen, notes


def names_of(keys: pl.DataFrame, inputs: Inputs) -> list[str]:
    return [key.ref.name for key in inputs.keys if key.slot in keys.columns]


def labelled(table: pl.DataFrame, keys: pl.DataFrame, names: list[str], notes: list[str]) -> Drawn:
    """The rows with the label `group` for GROUP. Long labels leave their names to a note."""
    groups = table[GROUP].unique().sort().to_list()
    labels = key_labels(keys[groups], names) if names else [""] * len(groups)
    if len(labels) > 1 and max(map(len, labels)) > _LONG_LABEL:
        labels = key_labels(keys[groups], None)
        notes = [f"By {', '.join(map(printable, names))}.", *notes]
    if len(set(labels)) < len(labels):
        labels = [f"{text} ({number + 1})" for text, number in zip(labels, groups, strict=True)]
    label = pl.col(GROUP).replace_strict(groups, labels, return_dtype=pl.String)
    return Drawn.of(
        table.sort(GROUP, maintain_order=True).with_columns(group=label).drop(GROUP), notes
    )


def on_axis(variable: Variable) -> pl.Expr:
    """A variable as text, a time on its own wall clock, or a finite number, such as of seconds."""
    x, dtype = pl.col(variable.slot), variable.ref.dtype
    if dtype == pl.Boolean or not is_quantity(dtype):
        return x.cast(pl.String)
    if isinstance(dtype, pl.Date | pl.Datetime):
        return x.dt.replace_time_zone(None) if getattr(dtype, "time_zone", None) else x
    x = as_number(x, dtype) if dtype.is_temporal() else x.cast(pl.Float64)
    return pl.when(x.is_finite()).then(x)


def residuals(fit: Fit, against: Variable, max_groups: int, *, with_scale: bool) -> Drawn:
    """A sample of rows: `x`, `residual` and, with the scale, the fitted `sd`."""
    chosen, notes = first_groups(fit.sound, max_groups)
    fit = replace(fit, estimated=chosen, engine=fit.providing([against])).with_effects()
    modelled = fit
    if with_scale and fit.weight is None and not fit.models_errors:
        modelled, _ = two_step(fit, FUNCTIONS["exp"], None, Limits(1, math.inf))
    variance = np.where(modelled.sound, modelled.error_variance, np.nan)

    def kernel(rows: Rows) -> Vector:
        residual = fit.deviation(rows)
        if not with_scale:
            return rows.stack(fit.solution.weighted(rows, residual), np.nan)
        weight = 1.0 if modelled.weight is None else modelled.weight(rows)
        return rows.stack(residual, rows.apply("sqrt", rows.lookup(variance) / weight))

    n_rows = int(fit.n_obs[chosen].sum())
    shares = np.where(
        chosen, 1.0 if n_rows <= MAX_POINTS else MAX_POINTS / chosen.sum() / fit.n_obs, 0.0
    )
    table = modelled.engine.sample(kernel, [against.slot], shares).head(5_000)
    if table.height < n_rows:
        notes.append(f"A random sample of {table.height:,} of {counted(n_rows, 'row')}.")
    if dropped := int((fit.engine.groups.n_rows - fit.n_obs)[chosen].sum()):
        notes.append(f"Incomplete, and left out: {counted(dropped, 'row')}.")
    table = table.select(GROUP, x=on_axis(against), residual="v0", sd=pl.col("v1").fill_nan(None))
    return labelled(
        table.drop_nulls("x"), keys := fit.engine.groups.keys, names_of(keys, fit.inputs), notes
    )


def profile(fit: Fit, level: float, max_groups: int) -> Drawn:
    """The log-likelihood below its maximum, around the interval and the ladder power."""
    positive = Profile.of(fit)
    if fit.sound.any() and not positive.active.any():
        raise ValueError("Box-Cox needs y > 0, and every group has a value of 0 or less")
    chosen, notes = first_groups(positive.active, min(max_groups, MAX_POINTS // _GRID))
    result = boxcox(replace(fit, estimated=chosen), level).columns
    power, low, high, ladder, top = (
        np.asarray(result[name], dtype=np.float64)
        for name in ("power", "conf_low", "conf_high", "ladder_power", "log_likelihood")
    )
    margin = np.nan_to_num(high - low, nan=1.0) / 2
    start, stop = np.fmin(low, ladder) - margin, np.fmax(high, ladder) + margin
    powers = np.linspace(start, stop, _GRID, axis=1)
    below = positive.log_likelihood(positive.sse(powers, chosen)) - top[:, None]
    group, point = np.nonzero(np.isfinite(below))
    table = pl.DataFrame(
        {
            GROUP: group,
            "power": powers[group, point],
            "log_likelihood": below[group, point],
            "estimate": power[group],
            "conf_low": low[group],
            "conf_high": high[group],
        },
        nan_to_null=True,
    )
    return labelled(table, keys := fit.engine.groups.keys, names_of(keys, fit.inputs), notes)
