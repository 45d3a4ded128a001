"""Scoring from a stored fit, and adding a day to a year: `python -m benchmarks.storage`."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time
from benchmarks.memory import peak_megabytes
from benchmarks.sql import connect

NEW, DAY = Shape(10_000_000, 5, 1_000), Shape(20_000, 3, 100)


def scoring(folder: Path) -> None:
    new = NEW.frame()
    fit = new.het.robust_se("y", NEW.x, by="g")
    restored, wide = het.restore(fit.het.store()), fit.pivot("term", index="g", values="estimate")
    wide = wide.rename({name: f"b_{name}" for name in NEW.x})
    dot = " + ".join(["Intercept", *(f"b_{name} * {name}" for name in NEW.x)])
    connection = connect()
    for name, frame in {"new": new, "model": fit.het.store(), "wide": wide}.items():
        connection.register("arrow", frame.to_arrow())
        connection.execute(f"CREATE TABLE {name} AS FROM arrow")

    def joined() -> pl.DataFrame:
        rows = new.lazy().join(wide.lazy(), on="g", how="left", maintain_order="left")
        return rows.select(*new.columns, fitted=pl.sql_expr(dot)).collect()

    def in_sql(query: str) -> pl.DataFrame:
        return connection.sql(f"SELECT g, y, {', '.join(NEW.x)}, fitted FROM ({query})").pl()

    score = f"FROM het_score('model', 'new', {NEW.x}, by := ['g']"
    by_hand = f"SELECT *, {dot} AS fitted FROM new LEFT JOIN wide USING (g)"
    query = restored.het.to_sql("new")
    header(f"Scoring {NEW}, in seconds", "engine", "polars_het", "join and dot product", "ratio")
    for label, ours, theirs in [
        ("Polars", lambda: restored.het.predict(new), joined),
        (
            "SQL, `ordered := false`",
            lambda: in_sql(f"{score}, ordered := false)"),
            lambda: in_sql(by_hand),
        ),
        ("SQL", lambda: in_sql(f"{score})"), lambda: in_sql(by_hand)),
        ("`to_sql`", lambda: in_sql(query), lambda: in_sql(by_hand)),
    ]:
        np.testing.assert_allclose(ours()["fitted"].sort(), theirs()["fitted"].sort(), atol=1e-9)
        times = median_time(ours), median_time(theirs)
        line(label, *(f"{each:.3f}" for each in times), f"{times[0] / times[1]:.1f}×")

    new.write_parquet(folder / "new.parquet")
    fit.het.store().write_parquet(folder / "model.parquet")
    command = [sys.executable, "-m", "benchmarks.storage", str(folder)]
    peaks = [float(subprocess.check_output([*command, copies])) for copies in ("1", "4")]
    print(f"\nLazy scoring peaks at {peaks[0]:.0f} MB for 10M rows, and {peaks[1]:.0f} MB for 40M")


def richer_models() -> None:
    connection = connect()
    header(
        "Scoring 500,000 rows in DuckDB", "model", "groups", "`to_sql`", "its query", "by tables"
    )
    for groups in (100, 1_000):
        rows = (
            Shape(500_000, 2, groups).frame().with_columns(k=pl.format("k{}", pl.row_index() % 12))
        )
        connection.register("arrow", rows.to_arrow())
        connection.execute("CREATE OR REPLACE TABLE new AS FROM arrow")
        for formula in ("y ~ x0 + k", "y ~ bs(x0, df=5) + x1", "y ~ x0 | k"):
            fit = rows.het.ols(formula, by="g")
            *script, by_tables = fit.het.to_sql("new", table="numbers").split(";\n")
            connection.execute(";".join(script))
            query = fit.het.to_sql("new")
            jobs = [
                partial(fit.het.to_sql, "new"),
                *(lambda text=text: connection.sql(text).pl() for text in (query, by_tables)),
            ]
            line(formula.replace("|", "\\|"), groups, *(f"{median_time(job):.2f}" for job in jobs))


def one_row() -> None:
    header("`predict` of one row from a restored fit", "groups", "ms")
    for groups in (10, 1_000, 100_000):
        rows = (shape := Shape(20 * groups, 3, groups)).frame()
        fit = het.restore(rows.het.robust_se("y", shape.x, by="g").het.store())
        line(groups, f"{1e3 * median_time(partial(fit.het.predict, rows.head(1)), 200):.2f}")


def stream(folder: str, copies: str) -> None:
    fit = het.restore(pl.read_parquet(f"{folder}/model.parquet"))
    rows = fit.het.predict(pl.scan_parquet([f"{folder}/new.parquet"] * int(copies)))
    rows.select(pl.col("fitted", "std_error").sum()).collect(engine="streaming")
    print(peak_megabytes())


def merging(folder: Path) -> None:
    model = {"y": "y", "x": DAY.x, "by": "g"}
    days = [DAY.frame(seed) for seed in range(366)]
    for number, day in enumerate(days):
        day.write_parquet(folder / f"day{number}.parquet")
    parts = pl.concat(day.het.partial(**model) for day in days[:-1])
    parts.write_parquet(folder / "parts.parquet")
    het.combine(parts).het.partial().write_parquet(folder / "history.parquet")

    def add_to(name: str) -> pl.DataFrame:
        today = pl.read_parquet(folder / "day365.parquet").het.partial(**model)
        return het.combine([pl.read_parquet(folder / name), today], cov="HC1")

    def refit() -> pl.DataFrame:
        return pl.scan_parquet(folder / "day*.parquet").het.ols(**model, cov="HC1").collect()

    header(f"The HC1 table after one more day of {DAY}, from Parquet", "way", "seconds", "gain")
    expected, whole = refit(), median_time(refit)
    line("Refit 366 days", f"{whole:.3f}", "")
    for label, name in [("Add it to the merged year", "history"), ("Add it to 365 parts", "parts")]:
        np.testing.assert_allclose(
            add_to(f"{name}.parquet")["std_error"], expected["std_error"], 1e-9
        )
        seconds = median_time(lambda name=name: add_to(f"{name}.parquet"))
        line(label, f"{seconds:.3f}", f"{whole / seconds:.0f}×")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        stream(*sys.argv[1:])
    else:
        print(machine("polars", "duckdb"))
        with TemporaryDirectory() as temporary:
            scoring(Path(temporary))
            richer_models()
            one_row()
            merging(Path(temporary))
