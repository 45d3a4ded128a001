"""What all verbs do first: find their model, and the source of its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import polars as pl

from polars_het.common.cleanup import on_failure
from polars_het.common.refusals import refuse
from polars_het.common.types import ManyColumns, OneColumn
from polars_het.covariance.hc import Classical
from polars_het.estimators.base import LeastSquares
from polars_het.fitting.estimates import Inference
from polars_het.model.frequency import Frequency
from polars_het.model.inputs import NotNumericError
from polars_het.model.responses import Responses
from polars_het.model.specification import make_design
from polars_het.model.window import Window
from polars_het.sources.base import Source
from polars_het.sources.call import Call
from polars_het.sources.eager import EagerSource
from polars_het.sources.foreign.source import StreamedSource
from polars_het.sources.lazy import LazySource
from polars_het.sources.query import Model, Query
from polars_het.sources.responses import EachResponse
from polars_het.sources.watch import Watch
from polars_het.sources.windows.source import WindowedSource

FrameT = TypeVar("FrameT")

MEMORY = "_het_memory"
Response: TypeAlias = ManyColumns | Responses | None
Weights: TypeAlias = OneColumn | Frequency | None

Keys: TypeAlias = OneColumn | Window | Sequence[OneColumn | Window] | None


class ModelArguments(NamedTuple):
    y: Response
    x: ManyColumns = ()
    by: Keys = None
    weights: Weights = None
    intercept: bool = True
    absorb: ManyColumns | None = None
    endogenous: ManyColumns | None = None
    instruments: ManyColumns | None = None


class Namespace(Generic[FrameT]):
    def __init__(self, frame: FrameT, source: Source | None = None) -> None:
        self._frame = frame
        self._given = source

    def _data(self) -> Source:
        if self._given is not None:
            return self._given
        if isinstance(self._frame, pl.LazyFrame):
            return LazySource(self._frame)
        return EagerSource(cast(pl.DataFrame, self._frame).clone())

    def _call(self, verb: str, *arguments: Any) -> Call:
        """The model that the `ModelArguments` give, or without `y` the remembered one."""
        given = ModelArguments(*arguments)
        if given.y is not None:
            source = self._data()
            named = given.y[0] if isinstance(given.y, list | tuple) and given.y else given.y
            if (
                MEMORY in vars(self._frame)
                and isinstance(named, str)
                and "~" not in named
                and named not in source.schema
            ):
                raise pl.exceptions.ColumnNotFoundError(
                    f"`{verb}` took {given.y!r} for `y`, a column that this coefficient table "
                    "does not have. To work on its model, name the option, as in "
                    "`robust_se(cov='HC1')` or `bp(z='x')`."
                )
            try:
                inputs, design = make_design(source.schema, *given)
            except NotNumericError as error:
                raise TypeError(f"{error} {source.explain(error.ref)}".strip()) from None
            if design.endogenous and verb != "iv":
                raise ValueError(f"`{verb}` takes no instruments; use `iv`, and chain on its fit")
            watch = release = None
            if isinstance(source, StreamedSource):
                watch, release = Watch(), source.scan.release
                on_failure(release)
            if inputs.window is not None and isinstance(source, EagerSource | LazySource):
                source = WindowedSource(source.frame, watch=watch)
            elif inputs.stack is not None and (
                isinstance(source, EagerSource)
                or (isinstance(source, LazySource) and design.absorbed)
            ):
                source = EachResponse(source.frame, watch=watch)
            return Call(
                source, Model(inputs, design, LeastSquares(), Classical()), verb, release=release
            )
        defaults = ModelArguments._field_defaults
        for name, value in list(given._asdict().items())[1:]:
            if value is not defaults[name] and not (isinstance(value, list | tuple) and not value):
                raise ValueError(
                    f"`{verb}` got `{name}` but no `y`. Give the whole model, as in "
                    f"df.het.{verb}('y', ['x'], by='g'), or none of it on a fit."
                )
        return self._fit(verb, also_on_data=True)

    def _fit(self, verb: str, *, also_on_data: bool = False) -> Call:
        memory: Call | None = vars(self._frame).get(MEMORY)
        if memory is None:
            direct = f"give it one, as in df.het.{verb}('y', ['x']), or " if also_on_data else ""
            raise ValueError(
                f"`{verb}` needs a model, and this frame remembers none: {direct}call it straight "
                f"on a fit, as in df.het.ols('y', ['x']).het.{verb}(). Any other step turns a fit "
                "into a plain frame. To keep the model, use `fit.het.filter(...)` and "
                "`fit.het.collect()`, or beyond this process `fit.het.store()` and `het.restore`."
            )
        # Before the verb looks for other columns, or brings an estimator of its own.
        refuse({verb, *memory.source.traits(memory.model), *memory.model.estimator.traits})
        memory.model.kind.require([verb])
        source = memory.source if self._given is None else memory.source.configured(self._given)
        model = replace(memory.model, inputs=memory.inputs.fork())
        on_failure(memory.release)
        return replace(memory, source=source, model=model, verb=verb)

    def _table(self, call: Call, query: Query) -> FrameT:
        return self._result(call.checked().source.table(call.model, query), call.source)

    def _result(self, frame: Any, origin: Source) -> FrameT:
        if (source := origin.of_result(frame)) is not None:
            frame.het = type(self)(frame, source)
        return cast(FrameT, frame)

    def _coefficients(self, call: Call, inference: Inference) -> FrameT:
        cov = call.model.cov
        call = replace(
            call.checked(), source=call.source.remembering(call.model), inference=inference
        )
        frame = self._table(call, Query.coefficients(cov, inference))
        setattr(frame, MEMORY, call)
        return frame
