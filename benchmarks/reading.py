"""A verb on a file or a relation, beside collecting first: `python -m benchmarks.reading`."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import duckdb
import polars as pl

import polars_het as het
from benchmarks.harness import Shape, header, line, machine, median_time

ROWS = Shape(2_000_000, 5, 1_000)
VERBS = {"robust_se": "y", "poisson": "count", "fgls": "y", "diagnose": "y"}


def main(folder: Path) -> None:
    rows = ROWS.frame().with_columns(count=pl.col("y").abs().round())
    rows.write_parquet(folder / "rows.parquet")
    rows.write_csv(folder / "rows.csv")
    connection = duckdb.connect()
    connection.read_parquet(str(folder / "rows.parquet")).create("t")
    sources = {
        "Parquet": pl.scan_parquet(folder / "rows.parquet"),
        "CSV": pl.scan_csv(folder / "rows.csv"),
        "A DuckDB table": connection.table("t"),
    }
    columns = "lazy", "collected first", "ratio", "beyond the budget"
    header(f"{ROWS}, in seconds", "source", "verb", *columns)
    for label, source in sources.items():
        for verb, y in VERBS.items():

            def fitted(data: object, verb: str = verb, y: str = y) -> pl.DataFrame:
                return getattr(het.on(data), verb)(y, ROWS.x, by="g").lazy().collect()

            def collected(source: object = source, y: str = y) -> pl.DataFrame:
                needed = source.select("g", y, *ROWS.x)
                return fitted(needed.collect() if isinstance(needed, pl.LazyFrame) else needed.pl())

            collected()
            lazy, eager = median_time(lambda source=source: fitted(source)), median_time(collected)
            with mock.patch.dict(os.environ, POLARS_HET_MEMORY="0"):
                beyond = median_time(lambda source=source: fitted(source), repeats=2)
            line(label, verb, f"{lazy:.2f}", f"{eager:.2f}", f"{lazy / eager:.2f}", f"{beyond:.2f}")


if __name__ == "__main__":
    print(machine("polars", "duckdb"))
    with TemporaryDirectory() as temporary:
        main(Path(temporary))
