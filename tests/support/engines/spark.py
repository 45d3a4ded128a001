"""Run a chain on a Spark cluster of two executor processes, by either strategy."""

import functools
import os
import sys
import tempfile
from pathlib import Path

import polars as pl
import pytest

import polars_het as het
from tests.support import ROOT

QUICK_START = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"


@functools.cache
def session():
    import pyspark
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_HOME=str(Path(pyspark.__file__).parent),
        SPARK_LOCAL_IP="127.0.0.1",
        PYSPARK_PYTHON=sys.executable,
    )
    options = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": tempfile.mkdtemp(),
        "spark.locality.wait": "0",
        # The jobs are tiny, so compiling them takes longer than running them.
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.codegen.wholeStage": "false",
        "spark.driver.extraJavaOptions": QUICK_START,
        "spark.executor.extraJavaOptions": QUICK_START,
        "spark.task.maxFailures": "2",
        "spark.python.unix.domain.socket.enabled": "true",
        "spark.python.daemon.module": "quick_daemon",
        "spark.executorEnv.PYTHONPATH": str(ROOT / "tests" / "spark" / "workers"),
        "spark.executorEnv.POLARS_MAX_THREADS": "1",
        "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
    }
    spark = SparkSession.builder.master("local-cluster[2,1,2048]").config(map=options).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    return spark


def _spark_has(dtype):
    if isinstance(dtype, pl.Datetime):
        return dtype.time_unit == "us" and dtype.time_zone in (None, "UTC")
    if isinstance(dtype, pl.Duration):
        return dtype.time_unit == "us"
    lacks = (pl.Int128, pl.Enum, pl.Categorical, pl.Time, pl.Null)
    return not (isinstance(dtype, lacks) or dtype.is_unsigned_integer())


def to_spark(data):
    """In two partitions, in order."""
    from polars_het.sources.spark.arrow import to_spark

    if lacking := [dtype for dtype in data.dtypes if not _spark_has(dtype)]:
        pytest.skip(f"Spark has no {lacking[0]}")
    return to_spark(session(), data)


def to_polars(frame):
    return pl.DataFrame(frame.toArrow())


def _runner(strategy):
    def run(data, calls):
        frame = to_spark(data)
        for verb, args, options in calls:
            options = options | {n: to_spark(options[n]) for n in ("new", "rows") if n in options}
            try:
                frame = getattr(het.on(frame, strategy=strategy), verb)(*args, **options)
            except ValueError as error:
                if "cannot use strategy='sums'" in str(error):
                    pytest.skip("it needs a group's rows together")
                raise
        return to_polars(frame)

    return run


sums = _runner("sums")
groups = _runner("groups")
