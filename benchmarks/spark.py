"""Spark on two local executors beside plain Polars: time, reads of the source, bytes shuffled.

python -m benchmarks.spark     (after `make test-spark`, which installs what it needs)
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import pyspark
from polars.testing import assert_frame_equal
from pyspark.sql import SparkSession

import polars_het as het
from benchmarks.harness import Shape, header, line, machine

FILES = 4
PART = Shape(2_500_000, 5, 50_000)
X = PART.x

JOBS: list[tuple[str, str, Callable]] = [
    ("sums", "`ols`", lambda on: on.ols("y", X)),
    ("sums", "`robust_se`", lambda on: on.robust_se("y", X)),
    ("sums", "`robust_se`, 50,000 clusters", lambda on: on.robust_se("y", X, cov=het.Cluster("g"))),
    ("sums", "`bp`", lambda on: on.bp("y", X)),
    ("sums", "`white`", lambda on: on.white("y", X)),
    ("sums", "`fgls`", lambda on: on.fgls("y", X)),
    ("sums", "`boxcox`", lambda on: on.boxcox((pl.col("y") / 4).exp(), X)),
    ("sums", "`augment`", lambda on: on.ols("y", X).het.augment()),
    ("groups", "`robust_se`", lambda on: on.robust_se("y", X, by="g")),
    ("groups", "`fgls`", lambda on: on.fgls("y", X, by="g")),
    ("groups", "`goldfeld_quandt`", lambda on: on.goldfeld_quandt("y", X, by="g")),
    ("groups", "`augment`", lambda on: on.ols("y", X, by="g").het.augment()),
]


def start() -> SparkSession:
    home = str(Path(pyspark.__file__).parent)
    os.environ.update(SPARK_HOME=home, SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    options = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.executor.memory": "2g",
        "spark.sql.shuffle.partitions": "8",
        "spark.executorEnv.POLARS_MAX_THREADS": "1",
        "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
    }
    spark = SparkSession.builder.master("local-cluster[2,1,2048]").config(map=options).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def traffic(spark: SparkSession) -> tuple[int, int]:
    """The rows read from files and the bytes written to shuffles, so far."""
    context = spark.sparkContext
    engine = context._jsc.sc()
    engine.listenerBus().waitUntilEmpty()
    no_quantiles = context._gateway.new_array(context._jvm.double, 0)
    found = engine.statusStore().stageList(None, False, False, no_quantiles, None)
    stages = [found.apply(i) for i in range(found.size())]
    return sum(s.inputRecords() for s in stages), sum(s.shuffleWriteBytes() for s in stages)


def main(folder: Path) -> None:
    source, n_rows = folder / "source", FILES * PART.rows
    source.mkdir()
    for seed in range(FILES):
        PART.frame(seed).write_parquet(source / f"{seed}.parquet")
    spark = start()
    frame = spark.read.parquet(str(source))
    het.on(frame).robust_se("y", X).collect()  # The first job also starts the workers.

    print(machine("polars", "pyspark"))
    columns = "strategy", "verb", "reads", "shuffled MB", "Spark s", "Polars s", "ratio"
    header(f"{n_rows:,} rows and 5 regressors, from Parquet to Parquet", *columns)
    for strategy, label, job in JOBS:
        before, began = traffic(spark), time.perf_counter()
        job(het.on(frame)).write.mode("overwrite").parquet(str(folder / "spark"))
        on_spark = time.perf_counter() - began
        read, shuffled = (now - then for now, then in zip(traffic(spark), before, strict=True))
        began = time.perf_counter()
        job(pl.scan_parquet(source).het).sink_parquet(folder / "polars.parquet")
        on_polars = time.perf_counter() - began
        if label != "`augment`":
            ours, theirs = (
                pl.read_parquet(folder / f) for f in ("spark/*.parquet", "polars.parquet")
            )
            assert_frame_equal(ours, theirs, rel_tol=1e-7)
        times = f"{on_spark:.1f}", f"{on_polars:.1f}", f"{on_spark / on_polars:.1f}"
        line(strategy, label, round(read / n_rows), f"{shuffled / 1e6:.0f}", *times)
    spark.stop()


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        main(Path(temporary))
