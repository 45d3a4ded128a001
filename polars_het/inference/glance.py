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
    fit, summary = sandwich.fit, sandwich.fit.summary()
    solution, constant = fit.solution, int(fit.x.constant)
    df_model = only(fit.estimated, solution.rank - constant)
    df_total = solution.n - fit.spans_constant
    # Each slope's orthonormal coordinate is free of the intercept, so the F test is on those.
    slopes = solution.kept & (np.arange(len(fit.x)) >= constant)
    joint = sandwich.joint(
        np.broadcast_to(np.eye(len(fit.x)), fit.bread.shape), fit.coordinates, slopes
    )
    f, df_denom = joint.as_f(df_model, inference)
    return Table(
        {
            "n_obs": fit.n_obs,
            "n_dropped": fit.engine.groups.n_rows - fit.n_obs,
            "df_model": df_model,
            "adj_r_squared": 1 - (1 - summary["r_squared"]) * df_total / summary["df_resid"],
            "sigma": np.sqrt(summary["sse"] / summary["df_resid"]),
            "f_statistic": f,
            "f_p_value": distributions.f_tail(f, df_model, df_denom),
            "cov": sandwich.label,
            "status": worst(sandwich.status, joint.status),
            **summary,
        }
    )


def vcov(sandwich: Sandwich) -> Table:
    fit, estimates = sandwich.fit, sandwich.estimates()
    matrix, k = fit.bread @ sandwich.meat.matrix @ linalg.transpose(fit.bread), len(fit.x)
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
    return mask[:, :, None] & mask[:, None, :]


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
    summed = fit.sound if fit.models_errors else solution.finite & ~solution.negative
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
