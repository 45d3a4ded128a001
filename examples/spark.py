"""Both shapes of big data on Spark: one large regression, and many small ones."""

import os
import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as f

import polars_het as het

# The workers need polars_het too, so they use this interpreter.
os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
spark = SparkSession.builder.config("spark.ui.enabled", "false").getOrCreate()

readings = (
    spark.range(200_000, numPartitions=4)
    .select((f.col("id") % 2_000).alias("sensor"), (1 + 4 * f.rand(1)).alias("load"))
    .withColumn("drift", 3 + 2 * f.col("load") + f.col("load") * f.randn(2))
)

# One regression: each partition is summed where it is, and only the sums travel.
pooled = het.on(readings).robust_se("drift", "load", cov=het.Cluster("sensor"))
pooled.select("term", "estimate", "std_error", "n_obs").show()
pooled.het.bp().select("test", "statistic", "p_value").show()

# 2,000 regressions: the rows are shuffled once, and a task fits many sensors at a time.
advice = het.on(readings).diagnose("drift", "load", by="sensor")
advice.groupBy("advice").count().orderBy("advice").show()
