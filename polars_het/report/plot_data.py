"""The few rows that a chart draws, however many the fit has, and the words that say so."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.tables import COEFFICIENTS
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.covariance.sandwich import Covariance
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Rows, Vector
from polars_het.estimators.boxcox import boxcox
from polars_het.estimators.power_profile import Profile
from polars_het.estimators.reweighting import Limits, two_step
from polars_het.estimators.variance_functions import FUNCTIONS
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.hypotheses import unknown_term
from polars_het.model.dtypes import is_quantity
from polars_het.model.variables import Variable
from polars_het.report.labels import counted, group_labels, printable

MAX_POINTS = 4_500  # Altair refuses more than 5,000 rows.
_MAX_TERMS = 12
_GRID = 41


class Drawn(NamedTuple):
    data: pl.DataFrame
    notes: list[str]


def _first_groups(fit: Fit, able: Array, most: int) -> tuple[Array, list[str]]:
    if not able.any():
        raise ValueError("there is nothing to draw: no group could be fitted; see its `status`")
    chosen = able & (able.cumsum() <= most)
    notes = []
    if chosen.sum() < able.sum():
        notes.append(f"The first {most} of {counted(int(able.sum()), 'group')}.")
    if not able.all():
        notes.append(f"Left out by status: {counted(int((~able).sum()), 'group')}.")
    return chosen, notes


def _labelled(table: pl.DataFrame, fit: Fit) -> pl.DataFrame:
    groups = table[GROUP].unique().sort().to_list()
    labels = group_labels(fit, groups)
    short = [text if len(text) <= 40 else f"{text[:18]}…{text[-21:]}" for text in labels]
    if len(set(short)) < len(short):
        short = [f"{text} ({number + 1})" for text, number in zip(short, groups, strict=True)]
    label = pl.col(GROUP).replace_strict(groups, short, return_dtype=pl.String)
    return table.sort(GROUP, maintain_order=True).with_columns(group=label).drop(GROUP)


def residuals(fit: Fit, against: Variable, max_groups: int, *, with_scale: bool) -> Drawn:
    """A sample of rows: `x`, `residual` and, with the scale, the fitted `sd`."""
    chosen, notes = _first_groups(fit, fit.sound, max_groups)
    fit = replace(fit, estimated=chosen, engine=fit.providing([against])).with_effects()
    modelled = fit
    if with_scale and fit.weight is None and not fit.errors.modelled and fit.absorbed is None:
        modelled, _ = two_step(fit, FUNCTIONS["exp"], None, Limits(1, math.inf))
    variance = np.where(modelled.sound, modelled.solution.mse * modelled.errors.inflation, np.nan)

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
    table = fit.engine.sample(kernel, [against.slot], shares).head(5_000)
    if table.height < n_rows:
        notes.append(f"A random sample of {table.height:,} of {counted(n_rows, 'row')}.")
    if dropped := int((fit.engine.groups.n_rows - fit.n_obs)[chosen].sum()):
        notes.append(f"Incomplete, and left out: {counted(dropped, 'row')}.")
    x, dtype = pl.col(against.slot), against.ref.dtype
    if dtype == pl.Boolean or not is_quantity(dtype):
        x = x.cast(pl.String)
    elif not isinstance(dtype, pl.Date | pl.Datetime):
        x = x.to_physical() if dtype.is_temporal() else x
        x = pl.when(x.cast(pl.Float64).is_finite()).then(x.cast(pl.Float64))
    table = table.select(GROUP, x=x, residual="v0", sd=pl.col("v1").fill_nan(None))
    return Drawn(_labelled(table.drop_nulls("x"), fit), notes)


def coefficients(
    fit: Fit, robust: Covariance, terms: Sequence[str] | None, level: float, max_groups: int
) -> Drawn:
    """The same groups for each term: if they are many, spread evenly over the first's estimates."""
    names = fit.x.names
    for term in terms or ():
        if not any(term in (column.name, column.term) for column in fit.x.columns):
            raise unknown_term(term, names)
    if terms is not None:
        terms = [c.name for c in fit.x.columns if c.name in terms or c.term in terms]
    _, notes = _first_groups(fit, fit.estimated, fit.n_groups)
    if terms is None:
        terms = names[1:] if fit.x.constant and len(names) > 1 else names
        if len(terms) > _MAX_TERMS and fit.n_groups > 1:
            notes.append(f"The first {_MAX_TERMS} of {len(terms)} terms; choose with `terms`.")
            terms = terms[:_MAX_TERMS]
    numbers = pl.DataFrame({GROUP: np.arange(fit.n_groups)})
    both = pl.concat(
        cov.sandwich(fit)
        .estimates()
        .table(Inference(level))
        .frame(numbers, fit.n_groups, COEFFICIENTS)
        for cov in (Classical(), robust)
    ).filter(pl.col("term").is_in(list(terms)), pl.col("estimate").is_not_null())

    most = max(2, min(max_groups, MAX_POINTS // (2 * len(terms))))
    ranked = (
        both.filter(cov="classical")
        .sort(pl.col("term").replace_strict(list(terms), range(len(terms))), "estimate")[GROUP]
        .unique(maintain_order=True)
    )
    places = np.linspace(0, len(ranked) - 1, min(most, len(ranked))).round().astype(np.int64)
    table = both.filter(pl.col(GROUP).is_in(ranked.gather(places).implode()))
    if table.height < both.height:
        total = counted(int(fit.estimated.sum()), "group")
        notes.append(f"{most} of {total}, evenly spaced over the first term's estimates.")
    if table["conf_low"].has_nulls():
        notes.append("A point with no line has no interval.")
    if any(len(np.unique(each.present[fit.estimated].argmax(axis=1))) > 1 for each in fit.x.levels):
        notes.append("The base level of a categorical differs between groups.")
    shown = pl.col("term").replace_strict(list(terms), [printable(term) for term in terms])
    table = table.select(GROUP, shown, "cov", "estimate", "conf_low", "conf_high")
    return Drawn(_labelled(table, fit), notes)


def profile(fit: Fit, level: float, max_groups: int) -> Drawn:
    """The log-likelihood below its maximum, around the interval and the ladder power."""
    positive = Profile.of(fit)
    if fit.sound.any() and not positive.active.any():
        raise ValueError("Box-Cox needs y > 0, and every group has a value of 0 or less")
    chosen, notes = _first_groups(fit, positive.active, min(max_groups, MAX_POINTS // _GRID))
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
    return Drawn(_labelled(table, fit), notes)
