"""The verbs on Spark. Workers run the same Polars engine on their Arrow batches."""

from typing import Any

from polars_het import _checks
from polars_het.namespace import Het
from polars_het.spark.source import SparkSource


def spark_namespace(
    frame: Any, *, strategy: str | None = None, max_group_rows: int | None = None
) -> Het[Any]:
    options: dict[str, Any] = {}
    if strategy is not None:
        _checks.choice("strategy", strategy, ("auto", "sums", "groups"))
        options["strategy"] = strategy
    if max_group_rows is not None:
        _checks.count("max_group_rows", max_group_rows, 1)
        options["max_group_rows"] = max_group_rows
    return Het(frame, SparkSource(frame, options))
