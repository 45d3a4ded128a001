"""Jobs at the edges of the design, each beside a peer or a plainer call of our own.

python -m benchmarks.edges [relation] [expanding] [few_rows_a_cluster] [leverages] [spline]
"""

import warnings
from collections.abc import Callable
from functools import partial

import duckdb
import numpy as np
import polars as pl
from polars.testing import assert_frame_equal
from scipy.interpolate import BSpline

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time, run_parts

WindowFitter = Callable[[], object]
LARGE = Shape(5_000_000, 5, 1_000)


def race(label: str, ours: WindowFitter, rival: str, theirs: WindowFitter) -> None:
    mine, its = (median_time(job, repeats=5, budget=15.0) for job in (ours, theirs))
    line(label, f"{mine:.3g}", rival, f"{its:.3g}", f"{mine / its:.2f}×")


def relation() -> None:
    connection = duckdb.connect()
    het.sql.install(connection)
    connection.from_arrow(LARGE.frame().to_arrow()).create("t")

    def ours() -> pl.DataFrame:
        return het.on(connection.table("t")).robust_se("y", LARGE.x, by="g")

    def macro() -> pl.DataFrame:
        return connection.sql(f"FROM het_robust_se('t', 'y', {LARGE.x}, by := ['g'])").pl()

    assert_frame_equal(ours(), macro())
    race(f"A DuckDB relation, {LARGE}", ours, "the macro", macro)


def expanding() -> None:
    for n in (30_000, 300_000):
        t = pl.int_range(pl.len())
        rows = Shape(n, 2, 1).frame().with_columns(t=t, kind=pl.format("kind {}", t.hash() % 5))
        fit = partial(rows.het.ols, "y", by=het.Window("t"))
        text, plain = partial(fit, ["x0", "x1", "kind"]), partial(fit, ["x0", "x1"])
        race(f"Expanding windows with a text regressor, {n:,} rows", text, "without it", plain)


def panel(n: int, units: int, periods: int) -> Callable[..., pl.DataFrame]:
    shape, draw = Shape(n, 5, 1), np.random.default_rng(1).integers
    rows = shape.frame().with_columns(unit=draw(0, units, n), period=draw(0, periods, n))
    return partial(rows.het.robust_se, "y", shape.x, absorb=["unit", "period"])


def few_rows_a_cluster() -> None:
    for n in (100_000, 1_000_000):
        fit = panel(n, n // 10, 50)
        cr2, cr1 = (partial(fit, cov=het.Cluster("unit", kind=kind)) for kind in ("CR2", "CR1"))
        race(f"CR2 by unit, {n:,} rows, {n // 10:,} × 50 levels", cr2, "CR1", cr1)


def leverages() -> None:
    fit = panel(1_000_000, 100_000, 5_000)
    race("HC3, 1M rows, 100,000 × 5,000 levels", fit, "HC1", partial(fit, cov="HC1"))


def spline() -> None:
    def with_basis(rows: pl.DataFrame) -> pl.DataFrame:
        x = rows["x0"].to_numpy()
        knots = np.pad(np.quantile(x, [0, 1 / 3, 2 / 3, 1]), 3, mode="edge")
        basis = BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
        return rows.with_columns(**dict(zip(LARGE.x, basis.T, strict=True)))

    rows = LARGE.frame().with_row_index()
    made = pl.concat(map(with_basis, rows.partition_by("g"))).sort("index")
    ours = partial(rows.het.robust_se, "y ~ bs(x0, df=5)", by="g")
    plain = partial(made.het.robust_se, "y", LARGE.x, by="g")
    assert_frame_equal(ours().drop("term"), plain().drop("term"))
    race("`bs(x, df=5)`, 5M rows, 1,000 groups", ours, "its columns made beforehand", plain)


if __name__ == "__main__":
    warnings.simplefilter("ignore", het.HetWarning)
    print(machine("polars", "numpy", "duckdb"))
    header("In seconds", "job", "ours", "beside", "its time", "ratio")
    run_parts(relation, expanding, few_rows_a_cluster, leverages, spline)
