"""The verbs that give a row for each row: `augment` and `predict`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.tables import floats, only
from polars_het.common.warning import warn
from polars_het.covariance.hc import LEVERAGE_ONE
from polars_het.covariance.sandwich import RELIANCE, Sandwich
from polars_het.engine.layout import Pass
from polars_het.engine.memory import evaluated
from polars_het.engine.seam.base import Step
from polars_het.engine.seam.groups import locate
from polars_het.engine.seam.rows import Column, Rows, Vector, VectorKernel
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.model.new_rows import STRANGER
from polars_het.model.responses import Stack
from polars_het.model.variables import USABLE


@dataclass(frozen=True, eq=False)
class RowPlan:
    """How to compute new columns, a batch at a time. NaN, or no value, stands for null."""

    keys: pl.DataFrame
    steps: Sequence[Step]
    kernel: VectorKernel
    doubt: str | None = None  # a warning about the rows whose last value, no column, is 1

    def extend(self, prepared: pl.LazyFrame) -> pl.LazyFrame:
        for step in self.steps:
            prepared = step(prepared)
        return prepared

    def of_frame(self, prepared: pl.LazyFrame, names: Sequence[str]) -> list[pl.Series]:
        """The new columns, for prepared rows that fit in memory."""
        return self.columns(collect(self.extend(prepared), "in-memory"), names)

    @cached_property
    def _pass(self) -> Pass:
        return Pass(self.kernel)

    def columns(
        self, batch: pl.DataFrame, names: Sequence[str], work: float = 0
    ) -> list[pl.Series]:
        """The new columns for a batch of the extended frame, in a job on `work` rows."""
        ids = locate(batch, self.keys) if self.keys.width else None
        if ids is not None and STRANGER in batch.columns:
            ids = np.where(batch.get_column(STRANGER).to_numpy(), -1, ids)
        values = evaluated(batch, self.keys, ids, self._pass, work)
        if self.doubt is not None:
            if (values[-1] == 1).any():
                warn(self.doubt)
            values = values[:-1]
        blank = pl.Series([None], dtype=pl.Float64).new_from_index(0, batch.height)
        return [
            floats(name, values[i]) if i < len(values) else blank.alias(name)
            for i, name in enumerate(names)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class ByResponse(RowPlan):
    """The plan for wide rows, which gives the columns of one response after another."""

    stack: Stack
    plans: Sequence[RowPlan]

    @staticmethod
    def of(stack: Stack, plans: Sequence[RowPlan]) -> "ByResponse":
        return ByResponse(plans[0].keys, (), plans[0].kernel, stack=stack, plans=plans)

    def columns(
        self, batch: pl.DataFrame, names: Sequence[str], work: float = 0
    ) -> list[pl.Series]:
        found: list[pl.Series] = []
        stack, one = self.stack, self.stack.apart(batch)
        for response, plan, own in zip(stack.names, self.plans, stack.split(names), strict=True):
            rows = collect(plan.extend(one(response).lazy()), "in-memory")
            found += plan.columns(rows, own, work)
        return found


RowVerb = Callable[[Fit], RowPlan]


def _blank_unless(rows: Rows, condition: Column, value: Column) -> Column:
    return rows.where(condition, value, np.nan)


def _if_seen(rows: Rows, levels: Sequence[Levels], value: Column) -> Column:
    """Blank the rows with a level that their group did not have."""
    for each in levels:
        code = rows.column(each.slot)
        seen = rows.stack(*(rows.indicator(code == i) for i in range(len(each.values))))
        value = _blank_unless(rows, rows.dot(seen, rows.lookup(each.present)) > 0, value)
    return value


def _fitted(rows: Rows, fit: Fit) -> Column:
    value = _if_seen(rows, fit.x.levels, fit.predicted(rows))
    if fit.undetermined is not None and fit.collinear.any():
        whole = rows.lookup(np.asarray(~fit.undetermined.any(axis=1)))
        value = _blank_unless(rows, whole | fit.effects.is_estimable(fit, rows), value)
    return _blank_unless(rows, rows.lookup(fit.estimated) & (abs(value) < np.inf), value)


def residuals(fit: Fit) -> RowPlan:
    """The first two columns of `augment`."""
    fit = fit.with_effects()

    def kernel(rows: Rows) -> Vector:
        fitted = _fitted(rows, fit)
        return rows.stack(fitted, _blank_unless(rows, fitted == fitted, fit.deviation(rows)))

    return RowPlan(fit.engine.groups.keys, fit.engine.steps, kernel)


def augment(fit: Fit) -> RowPlan:
    fit, solution = fit.with_effects(), fit.solution
    engine, leverage = fit.leverages() if fit.has_leverage else (fit.engine, None)
    sigma = only(fit.sound, np.sqrt(solution.mse))
    weighted = fit.sound if fit.models_errors else fit.estimated
    given = [variable.slot for variable in fit.inputs.variables if variable.role == "weight"]

    def kernel(rows: Rows) -> Vector:
        deviation, fitted = fit.deviation(rows), _fitted(rows, fit)
        used = (rows.column(USABLE) > 0) & rows.lookup(weighted)
        used = used if fit.kind.loss == "squares" else used & (fitted == fitted)  # separation
        _, e = rows.once(solution.project)
        h = _blank_unless(rows, used, leverage(rows) if leverage else np.nan)
        room = _blank_unless(rows, 1 - h > LEVERAGE_ONE, 1 - h)
        standardised = e / (rows.lookup(sigma) * rows.apply("sqrt", room))
        weight = 1.0 if fit.weight is None else rows.once(fit.weight)
        left_out = bool(given) and rows.column(given[0]) == 0
        return rows.stack(
            fitted,
            _blank_unless(rows, fitted == fitted, deviation),
            rows.where(1 - h <= LEVERAGE_ONE, 1.0, h),
            standardised,
            standardised**2 * h / (room * rows.lookup(solution.n_parameters)),
            rows.where(left_out, 0.0, _blank_unless(rows, used, weight)),
        )

    return RowPlan(fit.engine.groups.keys, engine.steps, kernel)


NON_ESTIMABLE = (
    "a term was dropped as collinear, and some new rows break the relation that made it so. Their "
    "predictions depend on which term was dropped, and so on the order of `x`. Pass "
    "non_estimable='null' to get nulls for them, or 'keep' to accept them."
)


def predict(
    sandwich: Sandwich, interval: str | None, inference: Inference, non_estimable: str
) -> RowPlan:
    fit, effects = sandwich.fit, sandwich.fit.effects
    doubtful = bool(fit.collinear.any()) and non_estimable != "keep"
    # Absorbed effects have no errors, so neither has a prediction.
    with_errors = _errors(sandwich, interval, inference) if not effects.factors else None

    def kernel(rows: Rows) -> Vector:
        fitted, flags = _fitted(rows, fit), []
        if doubtful and non_estimable == "null":
            fitted = _blank_unless(rows, effects.is_estimable(fit, rows), fitted)
        elif doubtful:
            flags = [rows.indicator(~effects.is_estimable(fit, rows) & (fitted == fitted))]
        return rows.stack(fitted, *(with_errors(rows, fitted) if with_errors else ()), *flags)

    weighing = fit.variance_function if interval == "prediction" else None
    steps = [*fit.x.steps, *effects.steps(fit), *(weighing.steps if weighing else ())]
    doubt = NON_ESTIMABLE if doubtful and non_estimable == "warn" else None
    return RowPlan(fit.engine.groups.keys, steps, kernel, doubt)


def _errors(
    sandwich: Sandwich, interval: str | None, inference: Inference
) -> Callable[[Rows, Column], list[Column]]:
    """A function from a row's prediction to its standard error and its interval's ends."""
    fit, blind, known = sandwich.fit, sandwich.meat.blind, sandwich.meat.known
    meat, scale = only(sandwich.valid, sandwich.meat.matrix), fit.error_variance
    critical = distributions.critical_value(inference.level, inference.df(sandwich.df))

    def error_variance(rows: Rows) -> Column:
        if known is not None:
            return rows.lookup(known.scale) * rows.column(known.omega.slot)
        weight = 1.0 if fit.weight is None else fit.weight(rows)
        levels = fit.variance_function.levels if fit.variance_function else ()
        return _if_seen(rows, levels, rows.lookup(scale) / weight)

    def columns(rows: Rows, fitted: Column) -> list[Column]:
        q = fit.solution.locate(rows, fit.x.problem)
        variance = _blank_unless(rows, fitted == fitted, rows.dot(rows.transform(q, meat), q))
        if blind is not None:
            reliance = rows.dot(rows.transform(q, blind), q)
            variance = _blank_unless(rows, reliance <= RELIANCE * rows.dot(q, q), variance)
        std_error = spread = rows.apply("sqrt", variance)
        link, index = fit.kind.link, rows.once(fit.index)
        if interval == "prediction":
            noise = error_variance(rows)
            spread = rows.apply("sqrt", std_error**2 + _blank_unless(rows, noise > 0, noise))
        margin = rows.lookup(critical) * spread
        ends = [link.mean(rows, index + sign * margin) for sign in (-1, 1) if interval]
        return [std_error * link.slope(rows, index), *ends]

    return columns
