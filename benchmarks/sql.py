"""The SQL macros beside the Polars verbs: `python -m benchmarks.sql`."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time
from polars_het.sql import install

SHAPES = [
    Shape(5_000_000, 5, 1_000),
    Shape(2_000_000, 3, 100_000),
    Shape(1_000_000, 20, 100),
]
LARGE = Shape(40_000_000, 5, 1_000)
MEMORY_LIMIT = "1GB"


def connect() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    install(connection)
    return connection


def call(macro: str, shape: Shape, x: list[str] | None = None) -> str:
    return f"FROM {macro}('data', 'y', {x or shape.x}, by := {[shape.by] if shape.by else []})"


def by_hand(connection: duckdb.DuckDBPyConnection, shape: Shape) -> Callable[[], object]:
    """The two passes of HC3 for this k, as plain as SQL has them.

    It has no checks, refinement or p-values, and NumPy does its algebra, so it is a floor.
    """
    x, k = ["1e0", *shape.x], shape.regressors + 1
    pairs = [(i, j) for i in range(k) for j in range(i + 1)]
    products = [f"sum({x[i]} * {x[j]})" for i, j in pairs] + [f"sum({each} * y)" for each in x]
    rows, columns = np.array(pairs).T
    q = [" + ".join(f"t{i}_{j} * {x[j]}" for j in range(i + 1)) + f" AS q{i}" for i in range(k)]
    second = f"""
        SELECT g, {", ".join(f"sum(w * q{i} * q{j})" for i, j in pairs)}
        FROM (
            SELECT g, {", ".join(q)}, pow(
                (y - {" - ".join(f"b{i} * {x[i]}" for i in range(k))})
                / (1 - {" - ".join(f"q{i} * q{i}" for i in range(k))}), 2) AS w
            FROM data JOIN solved USING (g))
        GROUP BY g ORDER BY g"""

    def job() -> np.ndarray:
        sums = connection.sql(
            f"SELECT g, {', '.join(products)} FROM data GROUP BY g ORDER BY g"
        ).pl()
        cells, gram = sums[:, 1:].to_numpy(), np.zeros((sums.height, k, k))
        gram[:, rows, columns] = gram[:, columns, rows] = cells[:, :-k]
        t = np.linalg.inv(np.linalg.cholesky(gram))
        b = np.einsum("gji,gjl,gl->gi", t, t, cells[:, -k:])
        solved = {f"t{i}_{j}": t[:, i, j] for i, j in pairs} | {f"b{i}": b[:, i] for i in range(k)}
        connection.register("arrow", pl.DataFrame({"g": sums["g"], **solved}).to_arrow())
        connection.execute("CREATE OR REPLACE TABLE solved AS FROM arrow")
        gram[:, rows, columns] = gram[:, columns, rows] = (
            connection.sql(second).pl()[:, 1:].to_numpy()
        )
        return np.sqrt(np.einsum("gji,gjl,gli->gi", t, gram, t)).ravel()

    return job


def fixed_cost() -> None:
    shape, connection = Shape(1_000, 5, 10), connect()
    connection.register("data", shape.frame().to_arrow())
    header(f"The fixed cost of a call: {shape}", "macro", "time")
    for macro in ("het_ols", "het_robust_se", "het_bp"):
        seconds = median_time(lambda macro=macro: connection.sql(call(macro, shape)).pl())
        line(macro, f"{seconds:.2f} s")


def compare(shape: Shape) -> None:
    """The HC3 table, from a table in memory to a frame."""
    frame, connection = shape.frame(), connect()
    connection.register("frame", frame.to_arrow())
    connection.execute("CREATE TABLE data AS FROM frame")

    def in_polars() -> pl.DataFrame:
        return het.on(frame).robust_se("y", shape.x, by=shape.by)

    def in_sql() -> pl.DataFrame:
        table: pl.DataFrame = connection.sql(call("het_robust_se", shape)).pl()
        return table

    # A p-value far in the tail has the relative error of its statistic times t², and an end of an
    # interval may be a difference near 0.
    got, expected = in_sql(), in_polars()
    derived = ["p_value", "conf_low", "conf_high"]
    assert_frame_equal(got.drop(derived), expected.drop(derived), rel_tol=1e-8, abs_tol=0)
    assert_frame_equal(got.select(derived), expected.select(derived), rel_tol=1e-8, abs_tol=1e-10)

    written = by_hand(connection, shape)
    np.testing.assert_allclose(written(), expected["std_error"], rtol=1e-7)
    in_polars_time, sql_time, floor = (
        median_time(job, budget=8) for job in (in_polars, in_sql, written)
    )
    times = (f"{each:.3f} s" for each in (in_polars_time, sql_time, floor))
    line(shape, *times, f"{sql_time / floor:.1f}×")


def write_parquet(path: Path) -> None:
    """Every slope is 1. `at` is a timestamp, whose sums need the refining passes."""
    regressors = ", ".join(f"random() AS {name}" for name in LARGE.x)
    connect().execute(f"""
        COPY (
            SELECT *, {" + ".join(LARGE.x)} + (1 + x0) * (random() - 0.5) AS y
            FROM (
                SELECT
                    hash(i) % {LARGE.groups} AS g,
                    TIMESTAMP '2024-01-01' + to_seconds(i % 86399) AS "at",
                    {regressors}
                FROM range({LARGE.rows}) AS rows(i))
        ) TO '{path}' (COMPRESSION uncompressed)
    """)


def under_limit(path: Path, query: str) -> tuple[float, float]:
    """The seconds, and the peak memory of this process in MB. Nothing may spill to disk."""
    connection = connect()
    connection.execute(f"SET memory_limit = '{MEMORY_LIMIT}'; SET temp_directory = ''")
    connection.execute(f"CREATE VIEW data AS FROM '{path}'")
    start = time.perf_counter()
    result = connection.sql(query).pl()
    seconds = time.perf_counter() - start

    assert set(result["status"]) == {"ok"}
    assert result.unique("g")["n_obs"].sum() == LARGE.rows
    if "term" in result.columns:
        slopes = result.filter(pl.col("term").is_in(LARGE.x))
        assert ((slopes["estimate"] - 1).abs() < 6 * slopes["std_error"]).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    print(machine("duckdb", "polars"))
    # A process inherits the peak of its parent, so memory is measured while this one is small.
    header(f"{LARGE} from Parquet, memory_limit = '{MEMORY_LIMIT}'", "job", "time", "peak memory")
    jobs = {
        "het_robust_se": call("het_robust_se", LARGE),
        "het_robust_se, and a timestamp": call("het_robust_se", LARGE, [*LARGE.x, "at"]),
        "het_bp": call("het_bp", LARGE),
    }
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with TemporaryDirectory() as folder, pool:
        path = Path(folder) / "data.parquet"
        pool.submit(write_parquet, path).result()
        for name, query in jobs.items():
            seconds, peak = pool.submit(under_limit, path, query).result()
            line(name, f"{seconds:.1f} s", f"{peak:.0f} MB")

    header(
        "The HC3 table", "rows × regressors, groups", "Polars", "SQL", "by hand", "SQL / by hand"
    )
    for shape in SHAPES:
        compare(shape)
    fixed_cost()


if __name__ == "__main__":
    main()
