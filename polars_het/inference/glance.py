"""One row for each group's fit: its summary statistics, its sums and its covariance."""

import numpy as np
import polars as pl

from polars_het.common import distributions, linalg
from polars_het.common.status import worst
from polars_het.common.tables import Labels, Table, floats, only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit


def glance(sandwich: Sandwich, inference: Inference) -> Table:
    fit = sandwich.fit
    solution, errors, constant = fit.solution, fit.errors, int(fit.x.constant)
    n, sse = solution.n, only(fit.estimated, solution.sse)
    df_model = only(fit.estimated, solution.rank - constant)
    df_resid = only(fit.estimated, solution.df_resid)
    explained, coordinates = solution.explained(skip=constant), solution.effects
    if errors.departure is not None:
        explained = explained - linalg.inner(errors.departure, errors.departure)
        coordinates = coordinates + errors.departure
    # A response that does not vary has no R².
    size = solution.explained(skip=0)
    if solution.offset is not None:
        size = size + solution.offset[:, -1] ** 2 * solution.pivots[:, 0]
    r_squared = only(fit.sound | (explained > 1e-28 * size), explained / (explained + sse))

    # Each slope's orthonormal coordinate is free of the intercept, so the F test is on those.
    slopes = solution.kept & (np.arange(len(fit.x)) >= constant)
    axes = np.broadcast_to(np.eye(len(fit.x)), solution.loadings.shape)
    joint = sandwich.joint(axes, coordinates, slopes)
    f, df_denom = joint.as_f(df_model, inference)

    log_likelihood = -n / 2 * (np.log(2 * np.pi * sse / n) + 1)
    log_likelihood += (solution.log_weight - errors.log_determinant) / 2
    log_likelihood, parameters = (
        only(fit.sound, log_likelihood),
        solution.n_parameters + errors.parameters,
    )
    return Table(
        {
            "n_obs": fit.n_obs,
            "n_dropped": fit.engine.groups.n_rows - fit.n_obs,
            "df_model": df_model,
            "df_resid": df_resid,
            "r_squared": only(df_resid > 0, r_squared),
            "adj_r_squared": only(df_resid > 0, 1 - (1 - r_squared) * (n - constant) / df_resid),
            "sigma": np.sqrt(sse / df_resid),
            "sse": sse,
            "f_statistic": f,
            "f_p_value": distributions.f_tail(f, df_model, df_denom),
            "log_likelihood": log_likelihood,
            "aic": -2 * log_likelihood + 2 * parameters,
            "bic": -2 * log_likelihood + np.log(n) * parameters,
            "iterations": np.broadcast_to(errors.iterations, n.shape),
            "cov": sandwich.label,
            "status": worst(sandwich.status, joint.status),
            **fit.summary,
        }
    )


def vcov(sandwich: Sandwich) -> Table:
    fit, estimates = sandwich.fit, sandwich.estimates()
    loadings, k = fit.solution.loadings, len(fit.x)
    matrix = loadings @ sandwich.meat.matrix @ linalg.transpose(loadings)
    matrix = (matrix + linalg.transpose(matrix)) / 2
    term, other = np.indices((k, k)).reshape(2, 1, -1)
    return Table(
        {
            "term": Labels(fit.x.names, term),
            "other_term": Labels(fit.x.names, other),
            "covariance": only(_pairs(np.isfinite(estimates.variances)), matrix).reshape(-1, k * k),
        },
        _pairs(estimates.shown).reshape(-1, k * k),
    )


def _pairs(mask: Array) -> Array:
    result: Array = mask[:, :, None] & mask[:, None, :]
    return result


def moments(fit: Fit) -> Table:
    solution, shown = fit.solution, fit.x.shown(fit.n_groups)
    origin, k = solution.problem.origin, len(fit.x)

    def kernel(rows: Rows) -> Summands:
        variables = solution.problem.variables(rows)
        if origin is not None:
            variables = variables + rows.lookup(origin) * variables[0]
        variables, e = solution.weighted(rows, variables), solution.residual(rows)
        return Summands(variables, other=rows.stack(variables, variables[:-1] * (e * e)))

    # Sums exist for a group with too few rows, and the meat only where there are residuals.
    summed = fit.sound if fit.errors.modelled else solution.finite & ~solution.negative
    gram = fit.engine.sum(kernel, summed).gram
    summed = summed & np.isfinite(gram[:, :, : k + 1]).all(axis=(1, 2))
    meat = gram[:, :k, k + 1 :]
    has_meat = fit.sound & np.isfinite(meat).all(axis=(1, 2))

    sizes = shown.sum(axis=1)
    names = pl.Series(fit.x.names).gather(np.nonzero(shown)[1])

    def matrices(values: Array, known: Array) -> pl.Series:
        lines = _lists(floats("", values[_pairs(shown)]), np.repeat(sizes, sizes))
        return _lists(lines, sizes, known)

    return Table(
        {
            "terms": _lists(names, sizes),
            "xtx": matrices(gram[:, :k, :k], summed),
            "xty": _lists(floats("", gram[:, :k, k][shown]), sizes, summed),
            "yty": only(summed, gram[:, k, k]),
            "meat": matrices(meat, has_meat),
            "n_obs": fit.n_obs,
            "status": fit.status,
        }
    )


def _lists(values: pl.Series, sizes: Array, known: Array | None = None) -> pl.Series:
    """Cut a series into consecutive lists, which are null where not `known`."""
    owner = pl.Series("owner", np.repeat(np.arange(len(sizes)), sizes))
    lists = (
        pl.DataFrame([owner, values.alias("item")])
        .group_by("owner", maintain_order=True)
        .agg("item")
    )
    if known is None:
        return lists.get_column("item")
    return lists.select(pl.when(pl.lit(pl.Series(known))).then(pl.col("item"))).to_series()
