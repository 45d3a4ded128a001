"""The same jobs in other libraries. Each gives a table: g, term, estimate, std_error."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import polars as pl
import polars_ds
import polars_ols
import polars_statistics
import pyfixest
import statsmodels.api as sm
from statsmodels.stats.diagnostic import het_white

from benchmarks.harness import Shape


def _per_group(frame: pl.DataFrame, shape: Shape, report: pl.Expr) -> pl.DataFrame:
    if shape.by is None:
        table = frame.select(report.alias("report"), g=0)
    else:
        table = frame.group_by("g").agg(report.alias("report"))
    while isinstance(table.schema["report"], pl.List):
        table = table.explode("report")
    return table.unnest("report")


def with_polars_ds(frame: pl.DataFrame, shape: Shape, std_err: str = "hc3") -> pl.DataFrame:
    report = polars_ds.lin_reg_report(*shape.x, target="y", add_bias=True, std_err=std_err)
    table = _per_group(frame, shape, report)
    term = pl.col("features").replace("__bias__", "Intercept")
    error = "std_err" if std_err == "se" else "hc3_se"
    return table.select("g", term=term, estimate="beta", std_error=error)


def with_polars_statistics(frame: pl.DataFrame, shape: Shape) -> pl.DataFrame:
    table = _per_group(frame, shape, polars_statistics.ols_summary("y", *shape.x, hc_type="hc3"))
    names = {"intercept": "Intercept"} | {f"x{i + 1}": name for i, name in enumerate(shape.x)}
    return table.select("g", pl.col("term").replace(names), "estimate", "std_error")


def _arrays(frame: pl.DataFrame, shape: Shape) -> Iterator[tuple[object, np.ndarray, np.ndarray]]:
    """NumPy arrays for each group, which statsmodels fits faster than pandas frames."""
    for part in frame.partition_by("g") if shape.by else [frame]:
        x = part.select(pl.lit(1.0), *shape.x).to_numpy()
        yield part["g"][0], part["y"].to_numpy(), x


def _table(shape: Shape, rows: list[tuple]) -> pl.DataFrame:
    keys, estimates, errors, *_ = zip(*rows, strict=True)
    terms = ["Intercept", *shape.x]
    return pl.DataFrame(
        {
            "g": np.repeat(keys, len(terms)),
            "term": terms * len(keys),
            "estimate": np.concatenate(estimates),
            "std_error": np.concatenate(errors),
        }
    )


def split(frame: pl.DataFrame, shape: Shape) -> list[tuple[object, np.ndarray, np.ndarray]]:
    return list(_arrays(frame, shape))


def with_polars_ols(frame: pl.DataFrame, shape: Shape) -> pl.DataFrame:
    """Coefficients alone, as it has no robust errors."""
    fit = polars_ols.compute_least_squares("y", *shape.x, add_intercept=True, mode="coefficients")
    table = _per_group(frame, shape, fit).rename({"const": "Intercept"})
    return table.unpivot(index="g", variable_name="term", value_name="estimate")


def with_statsmodels(arrays: list[tuple], shape: Shape) -> pl.DataFrame:
    """On arrays that were `split` beforehand."""
    fits = ((g, sm.OLS(y, x).fit(cov_type="HC3", use_t=True)) for g, y, x in arrays)
    return _table(shape, [(g, f.params, f.bse, f.pvalues, f.conf_int()) for g, f in fits])


def fgls_with_statsmodels(frame: pl.DataFrame, shape: Shape) -> pl.DataFrame:
    rows = []
    for g, y, x in _arrays(frame, shape):
        log_variance = sm.OLS(np.log(sm.OLS(y, x).fit().resid ** 2), x).fit().fittedvalues
        fit = sm.WLS(y, x, weights=np.exp(-log_variance)).fit()
        rows.append((g, fit.params, fit.bse, fit.pvalues, fit.conf_int()))
    return _table(shape, rows)


def white_with_statsmodels(frame: pl.DataFrame, shape: Shape) -> pl.DataFrame:
    rows = [(g, het_white(sm.OLS(y, x).fit().resid, x)[0]) for g, y, x in _arrays(frame, shape)]
    return pl.DataFrame(rows, ["g", "statistic"], orient="row")


def with_pyfixest(frame: pd.DataFrame, shape: Shape) -> pl.DataFrame:
    formula, plain = f"y ~ {' + '.join(shape.x)}", pyfixest.ssc(k_adj=False, G_adj=False)
    fits = pyfixest.feols(formula, frame, vcov="HC3", ssc=plain, split=shape.by)
    if shape.by is None:
        return _table(shape, [(0, fits.coef(), fits.se())])
    return _table(shape, [(f._sample_split_value, f.coef(), f.se()) for f in fits.to_list()])
