"""A Spark DataFrame, with the options that `het.on` was given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import polars as pl

from polars_het.common import checks
from polars_het.common.caching import cached_property
from polars_het.common.tables import Schema
from polars_het.engine.seam.base import Step
from polars_het.sources.base import Source
from polars_het.sources.query import Model
from polars_het.sources.runner import Runner
from polars_het.sources.spark import buckets
from polars_het.sources.spark.arrow import Reader, SparkFrame, by_position, polars_schema, to_spark
from polars_het.sources.spark.buckets import Sizes
from polars_het.sources.spark.fitter import SparkFitter
from polars_het.sources.spark.runner import SparkRunner


@dataclass(frozen=True, eq=False)
class SparkSource(Source):
    frame: SparkFrame
    options: Mapping[str, Any]

    @staticmethod
    def of(
        frame: SparkFrame, *, strategy: str | None = None, max_group_rows: int | None = None
    ) -> "SparkSource":
        options: dict[str, Any] = {}
        if strategy is not None:
            checks.choice("strategy", strategy, ("auto", "sums", "groups"))
            options["strategy"] = strategy
        if max_group_rows is not None:
            checks.count("max_group_rows", max_group_rows, 1)
            options["max_group_rows"] = max_group_rows
        return SparkSource(frame, options)

    @cached_property
    def schema(self) -> Schema:
        return polars_schema(self.frame)

    def runner(self, model: Model) -> Runner:
        return SparkRunner(SparkFitter(self.frame, self.schema, self.options))

    def configure(self, runner: Runner) -> Runner:
        fitter = cast(SparkFitter, runner.fitter)
        return replace(runner, fitter=replace(fitter, options={**fitter.options, **self.options}))

    def of_result(self, result: SparkFrame) -> "SparkSource":
        return SparkSource(result, self.options)

    def with_column(self, name: str, step: Step) -> SparkFrame:
        reader = Reader.of(self.schema, lambda frame: step(frame).select(name))

        def columns(rows: pl.DataFrame) -> Sequence[pl.Series]:
            return [step(rows.lazy()).select(name).collect().to_series()]

        frame = buckets.together(buckets.numbered(by_position(self.frame)))
        frame = buckets.augment(frame, Sizes(0, 1, 0), reader, columns, 1)
        sources = {own: f"c{i}" for i, own in enumerate(self.schema)} | {name: "new0"}
        return frame.select(*sources.values()).toDF(*sources)

    def gathered(self, change: Callable[[pl.DataFrame], pl.DataFrame], schema: Schema) -> Any:
        places = {name: f"c{i}" for i, name in enumerate(self.schema)}
        rows = Reader(self.schema, places)(by_position(self.frame).toArrow())
        return to_spark(self.frame.sparkSession, change(rows))
