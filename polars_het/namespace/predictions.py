"""The verbs that give a row for each row, and the one that calibrates them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast, overload

import polars as pl

from polars_het.common import checks
from polars_het.common.refusals import Trait
from polars_het.common.tables import ANOMALIES, AUGMENTED, PREDICTED, Schema
from polars_het.common.types import Dist, NonEstimable
from polars_het.common.warning import warn
from polars_het.covariance import Cov
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference import anomalies, rowwise
from polars_het.model.design import variables_of
from polars_het.model.new_rows import NewRows, responses_in
from polars_het.model.variables import Variable
from polars_het.namespace.base import MEMORY, FrameT, Namespace
from polars_het.sources.across import family_slots
from polars_het.sources.calibrating import HeldOut, calibrated
from polars_het.sources.call import Call
from polars_het.sources.foreign import as_polars
from polars_het.sources.query import Model
from polars_het.sources.runner import Runner
from polars_het.sources.scorer import Scorer

_INTERVALS: dict[str | None, list[Trait]] = {
    None: [],
    "confidence": [Trait.INTERVAL],
    "prediction": [Trait.INTERVAL, Trait.PREDICTION_INTERVAL],
}


class PredictionVerbs(Namespace[FrameT]):
    def augment(self, prefix: str = "") -> FrameT:
        """Every input row and column, in order, with what the fit says of the row.

        The new columns are `fitted`, `residual`, `leverage` h, `std_residual` r = √w·e/(σ√(1 − h)),
        `cooks_d` r²h/(k(1 − h)) and `weight`. They are null where they cannot be computed.

        Examples
        --------
        >>> rows = workers.het.ols("lwage", "educ").het.augment()
        >>> round(rows["leverage"].sum(), 9)
        2.0
        """
        call = self._fit("augment").checked()
        names = _new_columns(call, AUGMENTED, prefix, call.inputs.schema)
        return cast(FrameT, call.runner.augment(call.model, rowwise.augment, names))

    @overload
    def predict(
        self,
        new: pl.LazyFrame,
        interval: Literal["confidence", "prediction"] | None = ...,
        prefix: str = ...,
        *,
        cov: Cov | None = ...,
        level: float = ...,
        dist: Dist = ...,
        non_estimable: NonEstimable = ...,
    ) -> pl.LazyFrame: ...
    @overload
    def predict(
        self,
        new: Any,
        interval: Literal["confidence", "prediction"] | None = ...,
        prefix: str = ...,
        *,
        cov: Cov | None = ...,
        level: float = ...,
        dist: Dist = ...,
        non_estimable: NonEstimable = ...,
    ) -> FrameT: ...
    def predict(
        self,
        new: Any,
        interval: Literal["confidence", "prediction"] | None = None,
        prefix: str = "",
        *,
        cov: Cov | None = None,
        level: float = 0.95,
        dist: Dist = "t",
        non_estimable: NonEstimable = "warn",
    ) -> Any:
        """The rows of `new`, in order, with `fitted` x′b, `std_error` √(x′Vx), `lower` and `upper`.

        A "prediction" interval adds the error variance at the row, from its weight and the
        variance function. It assumes normal errors, unless `calibrate` came first. With no
        `interval` the bounds are null, as is all of a row with a null, an unseen group or an unseen
        level. The result is lazy if the fit or `new` is.

        After `collinear`, the data say nothing of a row outside the span of the fit's rows. It
        gets the prediction of the fit without the dropped term, and a `HetWarning`; or with
        `non_estimable="null"` nulls, and with "keep" no warning.

        Examples
        --------
        >>> fit = workers.het.ols("lwage", "educ")
        >>> fit.het.predict(pl.DataFrame({"educ": [12]}), "confidence").row(0)
        (12, 6.69..., 0.01..., 6.66..., 6.72...)
        """
        checks.choice("interval", interval, tuple(_INTERVALS))
        checks.choice("non_estimable", non_estimable, ("warn", "keep", "null"))
        inference, runner, key = Inference(level, dist), self._own_runner(), None
        if runner and cov is None and type(new) is pl.DataFrame and isinstance(prefix, str):
            key = interval, prefix, level, dist, non_estimable, *new.schema.items()
            if (scorer := runner.scorers.get(key)) is not None:
                return scorer(new)
        call = self._fit("predict").using(cov)
        model, bounded = call.model, interval == "prediction"
        call.checked(*[] if bounded and model.calibrated else _INTERVALS[interval])
        new, schema = call.runner.taking(as_polars(new))
        names = _new_columns(call, PREDICTED, prefix, schema)
        rows = _new_rows(model, schema, "predict(new)", _of_spread(model) if bounded else ())
        bound, design = model.cov, model.design

        def verb(fit: Fit) -> rowwise.RowPlan:
            return rowwise.predict(bound.sandwich(fit), design, interval, inference, non_estimable)

        if runner and key and model.inputs.window is None:
            runner.scorers.clear()
            runner.scorers[key] = scorer = Scorer(runner.plan(model, verb), rows, names)
            return scorer(new)
        return call.runner.predict(model, verb, names, new, rows)

    def _own_runner(self) -> Runner | None:
        """That of an eager fit."""
        memory: Call | None = vars(self._frame).get(MEMORY)
        eager = memory and self._given is None and not memory.runner.is_lazy
        return memory.runner if memory and eager and type(memory.runner) is Runner else None

    def to_sql(
        self,
        source: str,
        *,
        dialect: str = "duckdb",
        table: str | None = None,
        prefix: str = "",
        non_estimable: NonEstimable = "warn",
    ) -> str:
        """A query that adds the `fitted` of `predict` to the table `source`, and needs no macros.

        It has the fit's numbers in its text. With `table` it is a script, which first puts them in
        tables of that name. "duckdb", "postgres", "sqlite" and "spark" are tested, and sqlglot
        translates to its other dialects.

        Examples
        --------
        >>> import duckdb
        >>> query = workers.het.ols("lwage", "educ", by="south").het.to_sql("workers")
        >>> duckdb.sql(query).filter("south = 1 AND educ = 12").pl()["fitted"][0]
        6.5...
        """
        checks.choice("non_estimable", non_estimable, ("warn", "keep", "null"))
        checks.optional_module("sqlglot", extra="sql", purpose="`to_sql`")
        from polars_het.scoring.query import ScoringQuery

        query = ScoringQuery(source, dialect, table)
        call = self._fit("to_sql").checked()
        names = _new_columns(call, PREDICTED[:1], prefix, {})
        if taken := [name for name in names if name in call.inputs.schema]:
            warn(f"the fit's rows have a column {taken[0]!r}; if `source` has, give a `prefix`")
        return query.of(call.runner.solve(call.model), names, non_estimable)

    def calibrate(self, rows: Any = None, *, within: str | Sequence[str] | None = None) -> FrameT:
        """The same fit, whose prediction intervals follow the errors that were seen.

        Those are the errors of the held-out `rows`, or else of its own rows, each left out in turn.
        Each is scored against the spread of its prediction, and an interval's ends are order
        statistics of the scores, so each tail holds its share whatever the errors' shape. A group
        with too few scores for a level borrows those of its family: the groups that share the keys
        `within`.

        Examples
        --------
        >>> fit = workers.het.fgls("wage", "educ").het.calibrate()
        >>> rows = fit.het.predict(workers, "prediction", level=0.9)
        >>> rows.select(below=pl.col("wage") < pl.col("lower")).mean().item()
        0.04...
        """
        call, held = self._fit("calibrate"), None
        own = () if call.model.calibrated else call.model.estimator.when_calibrated
        call.checked(*own, *[Trait.LEFT_OUT] * (rows is None))
        if rows is not None:
            frame, schema = call.runner.taking(as_polars(rows))
            counts = filter(None, [call.model.design.counts])
            held = HeldOut(frame, *_observed(call.model, schema, "calibrate(rows)", *counts))
        return self._coefficients(
            calibrated(call, held, family_slots(call, within)), call.inference
        )

    @overload
    def anomalies(self, new: pl.LazyFrame, *, prefix: str = ...) -> pl.LazyFrame: ...
    @overload
    def anomalies(self, new: Any = ..., *, prefix: str = ...) -> FrameT: ...
    def anomalies(self, new: Any = None, *, prefix: str = "") -> Any:
        """The rows of `new`, in order, with `fitted`, `residual`, `z_score` and `p_value`.

        `z_score` is the residual over the spread of the prediction, and a two-sided `p_value`
        below α puts a row outside its 1 − α prediction interval. So it assumes normal errors,
        unless the fit is calibrated. Without `new`, each of its own rows is left out in turn.

        Examples
        --------
        >>> rows = workers.het.ols("lwage", "educ").het.anomalies().het.adjust()
        >>> rows.filter(pl.col("p_adjusted") < 0.05)["wage"].to_list()
        [115]
        """
        call = self._fit("anomalies")
        design = call.model.design
        if new is None:
            call.checked(Trait.LEFT_OUT, *[Trait.NORMAL_ERRORS] * (not call.model.calibrated))
            names = _new_columns(call, ANOMALIES, prefix, call.inputs.schema)
            return call.runner.augment(call.model, anomalies.of_own_rows, names)
        call.checked(*[Trait.NORMAL_ERRORS, Trait.MODELLED_SPREAD] * (not call.model.calibrated))
        (new, schema), cov = call.runner.taking(as_polars(new)), call.model.cov
        names = _new_columns(call, ANOMALIES, prefix, schema)
        rows, model = _observed(call.model, schema, "anomalies(new)")
        return call.runner.predict(
            model, lambda fit: anomalies.of_new_rows(cov.sandwich(fit), design), names, new, rows
        )


def _new_rows(
    model: Model, schema: Schema, argument: str, more: Sequence[Variable] = ()
) -> NewRows:
    """What a prediction reads of another frame, and some more."""
    design = model.design
    needed = [*variables_of(design.terms), *filter(None, [*design.absorbed, design.offset]), *more]
    if model.inputs.window is not None:
        _require_same_clock(model.inputs.keys[-1], schema)
    return NewRows.of(model.inputs, needed, schema, argument)


def _of_spread(model: Model) -> list[Variable]:
    found = model.estimator.variance_variables() + model.cov.variance_variables()
    return [*found, *filter(None, [model.design.weights])]


def _observed(
    model: Model, schema: Schema, argument: str, *more: Variable
) -> tuple[NewRows, Model]:
    """Rows that also have the response, and the model that finds each of several in them."""
    responses = [model.design.response]
    if (stack := model.inputs.stack) is not None:
        stack = replace(stack, members=responses_in(stack, schema, argument))
        model = replace(model, inputs=replace(model.inputs, stack=stack))
        responses = [stack.members[name] for name in stack.responses]
    return _new_rows(model, schema, argument, [*_of_spread(model), *responses, *more]), model


def _require_same_clock(time: Variable, schema: Schema) -> None:
    for name, dtype in time.reads.items():
        given = schema.get(name, dtype)
        if given != dtype and not (given.is_integer() and dtype == pl.Int64):
            raise TypeError(f"the windows' time {name!r} is {dtype}, and in `new` {given}; cast it")


def _new_columns(call: Call, columns: Sequence[str], prefix: str, schema: Schema) -> list[str]:
    if not isinstance(prefix, str):
        raise TypeError(f"`prefix` must be text; got {prefix!r}")
    stack = call.inputs.stack
    names = [prefix + name for name in (stack.columns(columns) if stack else columns)]
    if taken := [name for name in names if name in schema]:
        raise pl.exceptions.DuplicateError(
            f"`{call.verb}` would add {', '.join(map(repr, taken))}, which the frame already has; "
            "use `prefix=`, as in prefix='het_'"
        )
    return names
