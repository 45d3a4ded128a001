"""What all verbs do first: find their model, and the source of its rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import polars as pl

from polars_het.common.cleanup import on_failure
from polars_het.common.refusals import OF_INSTRUMENTS, refuse
from polars_het.common.tables import Schema, Table
from polars_het.covariance.hc import Classical
from polars_het.covariance.sandwich import Sandwich
from polars_het.estimators.base import LeastSquares
from polars_het.fitting.estimates import Inference
from polars_het.model.inputs import NotNumericError
from polars_het.model.remembering import design_of
from polars_het.model.specification import ModelArguments
from polars_het.pooling.listed import ORIGIN, Origin
from polars_het.sources.base import FrameSource, LazySource, Source
from polars_het.sources.call import Call
from polars_het.sources.query import Model, Query

FrameT = TypeVar("FrameT")

MEMORY = "_het_memory"
_FITS = {"park": "poisson('y ~ x')", **dict.fromkeys(OF_INSTRUMENTS, "iv('y ~ [d ~ z]')")}


class Namespace(Generic[FrameT]):
    def __init__(self, frame: FrameT, source: Source | None = None) -> None:
        self._frame = frame
        self._given = source

    def _data(self) -> Source:
        if self._given is not None:
            return self._given
        if isinstance(self._frame, pl.LazyFrame):
            return LazySource(self._frame)
        return FrameSource(cast(pl.DataFrame, self._frame).clone())

    def _call(self, verb: str, given: ModelArguments) -> Call:
        """The model that the arguments give, or without `y` the remembered one."""
        if given.y is None:
            _require_no_model(verb, given)
            return self._fit(verb, also_on_data=True)
        source = self._data()
        if MEMORY in vars(self._frame):
            _require_response(verb, given.y, source)
        try:
            inputs, design = design_of(source.schema, given)
        except NotNumericError as error:
            raise TypeError(f"{error} {source.explain(error.ref)}".strip()) from None
        if design.endogenous and verb != "iv":
            raise ValueError(f"`{verb}` takes no instruments; use `iv`, and chain on its fit")
        model = Model(inputs, design, LeastSquares(), Classical())
        on_failure(source.release)
        return Call(source.runner(model), model, verb, release=source.release)

    def _fit(self, verb: str, *, also_on_data: bool = False) -> Call:
        memory: Call | None = vars(self._frame).get(MEMORY)
        if memory is None:
            direct = f"give it one, as in df.het.{verb}('y', ['x']), or " if also_on_data else ""
            fit = _FITS.get(verb, "ols('y', ['x'])")
            raise ValueError(
                f"`{verb}` needs a model, and this frame remembers none: {direct}call it straight "
                f"on a fit, as in df.het.{fit}.het.{verb}(). Any other step turns a fit "
                "into a plain frame. To keep the model, use `fit.het.filter(...)` and "
                "`fit.het.collect()`, or beyond this process `fit.het.store()` and `het.restore`."
            )
        runner, model = memory.runner, replace(memory.model, inputs=memory.inputs.fork())
        # Before the verb looks for other columns, or brings an estimator of its own.
        refuse({verb, *runner.traits(model), *model.estimator.traits})
        model.kind.require([verb])
        on_failure(memory.release)
        runner = runner if self._given is None else self._given.configure(runner)
        return replace(memory, runner=runner, model=model, verb=verb)

    def _table(self, call: Call, query: Query) -> FrameT:
        return self._checked_table(call.checked(), query)

    def _checked_table(self, call: Call, query: Query) -> FrameT:
        frame = self._result(call.runner.table(call.model, query))
        if "std_error" in query.columns:
            own, names = call.inputs.own_keys, query.key_names(call.model)
            apart = [name for name, slot in zip(names, call.inputs.by, strict=False) if slot in own]
            setattr(frame, ORIGIN, Origin(apart))
        return frame

    def _from_sandwich(
        self,
        call: Call,
        columns: Schema,
        read: Callable[[Sandwich], Table],
        *,
        names_terms: bool = False,
    ) -> FrameT:
        cov = call.model.cov
        return self._table(
            call, Query(columns, lambda fit: read(cov.sandwich(fit)), cov.ordered, names_terms)
        )

    def _result(self, frame: Any) -> FrameT:
        if self._given is not None and (source := self._given.of_result(frame)) is not None:
            frame.het = type(self)(frame, source)
        return cast(FrameT, frame)

    def _coefficients(self, call: Call, inference: Inference) -> FrameT:
        runner = call.checked().runner.remembering(call.model)
        call = replace(call, runner=runner, inference=inference)
        frame = self._checked_table(call, Query.coefficients(call.model.cov, inference))
        setattr(frame, MEMORY, call)
        return frame


def _require_no_model(verb: str, given: ModelArguments) -> None:
    for name, default in ModelArguments._field_defaults.items():
        value = getattr(given, name)
        if value is not default and not (isinstance(value, list | tuple) and not value):
            raise ValueError(
                f"`{verb}` got `{name}` but no `y`. Give the whole model, as in "
                f"df.het.{verb}('y', ['x'], by='g'), or none of it on a fit."
            )


def _require_response(verb: str, y: object, fit: Source) -> None:
    """On a fit, a first argument that names no column was meant as an option."""
    named = y[0] if isinstance(y, list | tuple) and y else y
    if isinstance(named, str) and "~" not in named and named not in fit.schema:
        raise pl.exceptions.ColumnNotFoundError(
            f"`{verb}` took {y!r} for `y`, a column that this coefficient table does not have. To "
            "work on its model, name the option, as in `robust_se(cov='HC1')` or `bp(z='x')`."
        )
