"""Where the rows are: in a DataFrame, behind a LazyFrame, or, in a subclass, elsewhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.tables import Schema
from polars_het.engine.recounting import Recounts
from polars_het.engine.seam.base import Step
from polars_het.model.dtypes import is_text
from polars_het.model.numeric_text import parsing_advice
from polars_het.model.variables import Ref
from polars_het.sources.batches import deferred
from polars_het.sources.fitters.base import Fitter
from polars_het.sources.fitters.responses import FrameFitter, ResponseFitter
from polars_het.sources.query import Model
from polars_het.sources.reading.fitter import ReadingFitter
from polars_het.sources.reading.shelf import Shelf, Stream
from polars_het.sources.runner import Runner
from polars_het.sources.windows.fitter import WindowFitter


class Source(ABC):
    @property
    @abstractmethod
    def schema(self) -> Schema: ...

    @property
    def release(self) -> Callable[[], None] | None:
        """What ends the readings that a failed verb left open."""
        return None

    @abstractmethod
    def runner(self, model: Model) -> Runner: ...

    @abstractmethod
    def with_column(self, name: str, step: Step) -> Any:
        """Its own frame, with a Float64 column that a step makes from all its rows."""

    @abstractmethod
    def gathered(self, change: Callable[[pl.DataFrame], pl.DataFrame], schema: Schema) -> Any:
        """Its own kind of frame, which is made from all its rows in memory."""

    def explain(self, ref: Ref | None) -> str:
        """What keeps a column of text from being numbers."""
        return (
            "Remove thousands separators, units and markers such as 'NA', and then use a strict "
            "`.cast(pl.Float64)`, which drops no value."
        )

    def configure(self, runner: Runner) -> Runner:
        """An earlier verb's runner, with the options that `het.on` was given for this frame."""
        return runner

    def of_result(self, result: Any) -> "Source | None":
        """The source of a result's rows, if its kind of frame has no `.het` of its own."""
        return None


@dataclass(frozen=True, eq=False)
class FrameSource(Source):
    frame: pl.DataFrame

    @property
    def schema(self) -> Schema:
        return self.frame.schema

    def runner(self, model: Model) -> Runner:
        if model.inputs.window is not None:
            return Runner(WindowFitter(self.frame))
        return Runner((ResponseFitter if model.inputs.stack else FrameFitter)(self.frame))

    def with_column(self, name: str, step: Step) -> pl.DataFrame:
        return collect(step(self.frame.lazy()), "in-memory")

    def gathered(self, change: Callable[[pl.DataFrame], pl.DataFrame], schema: Schema) -> Any:
        return change(self.frame)

    def explain(self, ref: Ref | None) -> str:
        if ref is None or not is_text(ref.dtype):
            return ""
        values = (
            self.frame.get_column(ref.name)
            if ref.expr is None
            else self.frame.select(ref.expr).to_series()
        )
        return parsing_advice(ref.name, values)


@dataclass(frozen=True, eq=False)
class LazySource(Source):
    frame: pl.LazyFrame

    @cached_property
    def schema(self) -> Schema:
        return self.frame.collect_schema()

    def runner(self, model: Model) -> Runner:
        return Runner(lazy_fitter(Stream(self.frame), model), is_lazy=True)

    def with_column(self, name: str, step: Step) -> pl.LazyFrame:
        return step(self.frame)

    def gathered(self, change: Callable[[pl.DataFrame], pl.DataFrame], schema: Schema) -> Any:
        return deferred(lambda *_: [change(collect(self.frame))], schema)


def lazy_fitter(source: Stream, model: Model, recounts: Recounts | None = None) -> Fitter:
    """The fitter that holds what the budget allows, unless the model needs all rows together."""
    if model.inputs.window is not None:
        return WindowFitter(source.frame, recounts)
    if model.inputs.stack is not None and model.design.absorbed:
        return ResponseFitter(source.frame, recounts)
    return ReadingFitter(Shelf(source))
