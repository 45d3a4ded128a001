"""The verbs that give a row for each row: `augment` and `predict`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.common.caching import cached_property
from polars_het.common.queries import collect
from polars_het.common.tables import floats, only
from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.covariance.hc import LEVERAGE_ONE
from polars_het.covariance.sandwich import Sandwich
from polars_het.engine.layout import Pass
from polars_het.engine.memory import evaluated
from polars_het.engine.seam.base import Step
from polars_het.engine.seam.groups import Locator
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.spreads import (
    Spread,
    blank_unless,
    calibrated_spread,
    if_seen,
    index_variance,
    modelled_spread,
)
from polars_het.model.design import Design
from polars_het.model.new_rows import STRANGER
from polars_het.model.responses import Stack
from polars_het.model.variables import USABLE

_NULL = pl.Series([None], dtype=pl.Float64)


@dataclass(frozen=True, eq=False)
class RowPlan:
    """How to compute new columns, a batch at a time. NaN, or no value, stands for null."""

    keys: pl.DataFrame
    steps: Sequence[Step]
    kernel: VectorKernel
    doubts: Sequence[str] = ()  # warnings about the rows whose last values, no columns, are 1
    finish: Callable[[Array], Array] | None = None  # what no kernel can do to the (m, rows) values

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

    @cached_property
    def _places(self) -> Locator:
        return Locator(self.keys)

    def columns(
        self, batch: pl.DataFrame, names: Sequence[str], work: float = 0
    ) -> list[pl.Series]:
        """The new columns for a batch of the extended frame, in a job on `work` rows."""
        ids = self._places(batch) if self.keys.width else None
        if ids is not None and STRANGER in batch.columns:
            ids = np.where(batch.get_column(STRANGER).to_numpy(), -1, ids)
        values = evaluated(batch, self.keys, ids, self._pass, work)
        n_columns = len(values) - len(self.doubts)
        for doubt, flags in zip(self.doubts, values[n_columns:], strict=True):
            if (flags == 1).any():
                warn(doubt)
        values = values[:n_columns]
        if self.finish is not None:
            with np.errstate(all="ignore"):
                values = self.finish(values)
        blank = _NULL.new_from_index(0, batch.height)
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


def fitted_value(rows: Rows, fit: Fit) -> Column:
    value = if_seen(rows, fit.x.levels, fit.predicted(rows))
    if fit.undetermined is not None and fit.collinear.any():
        whole = rows.lookup(np.asarray(~fit.undetermined.any(axis=1)))
        value = blank_unless(rows, whole | fit.effects.is_estimable(fit, rows), value)
    return blank_unless(rows, rows.lookup(fit.estimated) & (abs(value) < np.inf), value)


def residuals(fit: Fit) -> RowPlan:
    """The first two columns of `augment`."""
    fit = fit.with_effects()

    def kernel(rows: Rows) -> Vector:
        fitted = fitted_value(rows, fit)
        return rows.stack(fitted, blank_unless(rows, fitted == fitted, fit.deviation(rows)))

    return RowPlan(fit.engine.groups.keys, fit.engine.steps, kernel)


def augment(fit: Fit) -> RowPlan:
    fit, solution = fit.with_effects(), fit.solution
    engine, leverage = fit.leverages() if fit.has_leverage else (fit.engine, None)
    sigma = only(fit.sound & (fit.fading is None), np.sqrt(solution.mse))
    weighted = fit.weighted
    given = [variable.slot for variable in fit.inputs.variables if variable.role == "weight"]

    def kernel(rows: Rows) -> Vector:
        deviation, fitted = fit.deviation(rows), fitted_value(rows, fit)
        used = (rows.column(USABLE) > 0) & rows.lookup(weighted)
        used = used if fit.kind.loss == "squares" else used & (fitted == fitted)  # separation
        _, e = rows.once(solution.project)
        h = blank_unless(rows, used, leverage(rows) if leverage else np.nan)
        room = blank_unless(rows, 1 - h > LEVERAGE_ONE, 1 - h)
        standardised = e / (rows.lookup(sigma) * rows.apply("sqrt", room))
        weight = 1.0 if fit.weight is None else rows.once(fit.weight)
        left_out = bool(given) and rows.column(given[0]) == 0
        return rows.stack(
            fitted,
            blank_unless(rows, fitted == fitted, deviation),
            rows.where(1 - h <= LEVERAGE_ONE, 1.0, h),
            standardised,
            standardised**2 * h / (room * rows.lookup(solution.n_parameters)),
            rows.where(left_out, 0.0, blank_unless(rows, used, weight)),
        )

    return RowPlan(fit.engine.groups.keys, engine.steps, kernel)


NON_ESTIMABLE = (
    "a term was dropped as collinear, and some new rows break the relation that made it so. Their "
    "predictions depend on which term was dropped, and so on the order of `x`. Pass "
    "non_estimable='null' to `predict` to get nulls for them, or 'keep' to accept them."
)
_FEW_SCORES = (
    "some rows have no calibrated interval, as their group and its family have too few scores for "
    "this level; lower `level`, leave out `within`, or calibrate on more rows"
)


def on_new_rows(
    fit: Fit,
    non_estimable: str,
    columns: Callable[[Rows, Column], list[Column]],
    steps: Sequence[Step] = (),
    doubts: Sequence[str] = (),
) -> RowPlan:
    """The plan of a row's prediction and of the `columns` that follow from it."""
    effects, doubtful = fit.effects, bool(fit.collinear.any()) and non_estimable != "keep"

    def kernel(rows: Rows) -> Vector:
        fitted, flags = fitted_value(rows, fit), []
        if doubtful and non_estimable == "null":
            fitted = blank_unless(rows, effects.is_estimable(fit, rows), fitted)
        elif doubtful:
            flags = [rows.indicator(~effects.is_estimable(fit, rows) & (fitted == fitted))]
        return rows.stack(fitted, *columns(rows, fitted), *flags)

    doubts = [*doubts, *[NON_ESTIMABLE] * (doubtful and non_estimable == "warn")]
    steps = [*fit.x.steps, *effects.steps(fit), *steps]
    return RowPlan(fit.engine.groups.keys, steps, kernel, doubts)


def prediction_spread(sandwich: Sandwich, design: Design) -> Spread:
    if (calibration := sandwich.fit.calibration) is not None:
        return calibrated_spread(sandwich.fit, design, calibration.bounds)
    return modelled_spread(sandwich, index_variance(sandwich))


def predict(
    sandwich: Sandwich,
    design: Design,
    interval: str | None,
    inference: Inference,
    non_estimable: str,
) -> RowPlan:
    fit, link, variance = sandwich.fit, sandwich.fit.kind.link, index_variance(sandwich)
    if interval == "prediction" and fit.calibration is not None:
        ends = fit.calibration.interval(inference.level)
        return _calibrated(sandwich, prediction_spread(sandwich, design), ends, non_estimable)
    if fit.effects.factors:  # They have no errors, so neither has a prediction.
        return on_new_rows(fit, non_estimable, lambda *_: [])
    critical = distributions.critical_value(inference.level, inference.df(sandwich.df))
    spread = modelled_spread(sandwich, variance) if interval == "prediction" else None

    def columns(rows: Rows, fitted: Column) -> list[Column]:
        index = blank_unless(rows, fitted == fitted, rows.once(fit.index))
        width = spread.of(rows, fitted) if spread else rows.apply("sqrt", rows.once(variance))
        margin = rows.lookup(critical) * width
        ends = [link.mean(rows, index + sign * margin) for sign in (-1, 1) if interval]
        return [_std_error(rows, fit, fitted, variance), *ends]

    return on_new_rows(fit, non_estimable, columns, spread.steps if spread else ())


def _std_error(rows: Rows, fit: Fit, fitted: Column, variance: ColumnKernel) -> Column:
    of_index = rows.apply("sqrt", blank_unless(rows, fitted == fitted, rows.once(variance)))
    return of_index * fit.kind.link.slope(rows, rows.once(fit.index))


def _calibrated(sandwich: Sandwich, spread: Spread, ends: Array, non_estimable: str) -> RowPlan:
    fit, least = sandwich.fit, sandwich.fit.kind.link.least
    variance = None if fit.effects.factors else index_variance(sandwich)
    lacking = np.isnan(ends[0])

    def columns(rows: Rows, fitted: Column) -> list[Column]:
        width = spread.of(rows, fitted)
        both = (fitted + rows.lookup(end) * width for end in ends)
        return [
            np.nan if variance is None else _std_error(rows, fit, fitted, variance),
            *(rows.where(end < least, least, end) for end in both),
            rows.indicator(rows.lookup(lacking) & (fitted + width == fitted + width)),
        ]

    return on_new_rows(fit, non_estimable, columns, spread.steps, [_FEW_SCORES])
