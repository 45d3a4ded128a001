"""Rolling windows, and residuals as an expression: `python -m benchmarks.windows`."""

import time
from collections.abc import Callable

import numpy as np
import polars as pl
import polars_ds
import polars_ols
import statsmodels.api as sm
from statsmodels.regression.rolling import RollingOLS

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time

SERIES, DAYS, WINDOW, TIMED_SERIES = 500, 2_500, 250, 25


def once(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def rolling() -> None:
    shape = Shape(SERIES * DAYS, 3, SERIES)
    rows = shape.frame().with_columns(g=pl.int_range(pl.len()) // DAYS)
    rows = rows.with_columns(day=pl.int_range(pl.len()) % DAYS)
    by = ["g", het.Window("day", rows=WINDOW, min_rows=WINDOW)]
    some = rows.head(TIMED_SERIES * DAYS).partition_by("g")

    def peer(part: pl.DataFrame, cov: str) -> np.ndarray:
        model = RollingOLS(part["y"].to_numpy(), sm.add_constant(part[shape.x].to_numpy()), WINDOW)
        return model.fit(cov_type=cov.replace("classical", "nonrobust")).bse

    title = f"{SERIES} series of {DAYS:,} days, 3 regressors, {WINDOW}-day windows, in seconds"
    header(title, "table", "polars_het", "RollingOLS (scaled)", "lead")
    for cov in ("classical", "HC0"):
        first = some[0].het.ols("y", shape.x, by=by, cov=cov)["std_error"].to_numpy()
        np.testing.assert_allclose(first, peer(some[0], cov).ravel(), 1e-8)
        ours = median_time(lambda cov=cov: rows.het.ols("y", shape.x, by=by, cov=cov), 3, 30)
        theirs = once(lambda cov=cov: [peer(part, cov) for part in some]) * SERIES / TIMED_SERIES
        line(cov, f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.1f}×")
    options = {"add_intercept": True, "mode": "coefficients", "window_size": WINDOW}
    plugins = {
        "polars-ols": pl.col("y").least_squares.rolling_ols(*shape.x, **options),
        "polars-ds": polars_ds.rolling_lin_reg(
            *shape.x, target="y", window_size=WINDOW, add_bias=True
        ),
    }
    columns = {"polars_het": pl.col("y").het.coefficients(shape.x, by=by)}
    columns |= {name: column.over("g") for name, column in plugins.items()}
    ours, theirs = (rows.select(columns[name]).item(-1, 0) for name in ("polars_het", "polars-ols"))
    np.testing.assert_allclose(sorted(ours.values()), sorted(theirs.values()), 1e-8)
    header("The coefficients alone, as an expression", "library", "seconds")
    for name, column in columns.items():
        line(name, f"{median_time(lambda column=column: rows.select(column), budget=8):.2f}")


def residuals() -> None:
    shape = Shape(5_000_000, 5, 1_000)
    rows, y = shape.frame(), pl.col("y")
    columns = {
        "polars_het": y.het.residual(shape.x, by="g"),
        "polars-ols": polars_ols.compute_least_squares(
            y, *shape.x, add_intercept=True, mode="residuals"
        ).over("g"),
        "polars-ds": polars_ds.lin_reg(*shape.x, target="y", add_bias=True, return_pred=True)
        .over("g")
        .struct.field("resid"),
    }
    header(f"Residuals of {shape}", "library", "seconds")
    expected = rows.select(columns["polars_het"]).to_series()
    for name, column in columns.items():
        np.testing.assert_allclose(rows.select(column).to_series(), expected, atol=1e-8)
        line(name, f"{median_time(lambda column=column: rows.select(column)):.2f}")


if __name__ == "__main__":
    print(machine("polars", "polars-ds", "polars-ols", "statsmodels"))
    rolling()
    residuals()
