"""Feasible GLS in two steps, once or repeatedly: model the variance, then refit by WLS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_het.common.caching import cached_property
from polars_het.common.cautions import MISSES, Cautions
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.covariance.hc import LEVERAGE_ONE, Classical
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, Vector
from polars_het.estimators.variance_functions import (
    FEW_DF,
    NEARLY_ZERO,
    VarianceFunction,
    inverse_variance,
    least_index,
)
from polars_het.fitting.absorbing.reweighing import refits_of
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.links import mean_without
from polars_het.fitting.refits import Refits
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.solution import Problem, Solution
from polars_het.fitting.weighing import Weighing
from polars_het.model.design import Term

_ROUNDING = 1e-14
_INDIRECT = 1.75  # A row also moves its variance by its neighbours' residuals; set by simulation.
_UNDAMPED = 25  # rounds, in which most groups settle on their own
_COLLAPSE = 1e-3  # of the room, 1 − h, that a row had under least squares
_NOISY_WEIGHTS = (
    f"there are too few rows to estimate the weights well, {MISSES}; use cov='HC3' with "
    "method='two_step', or fewer columns in `z`"
)
_ISOLATED, _DOMINANT = 0.25, 0.6  # a row's leverage, without the estimated weights and with them
_ONE_ROW = (
    f"the estimated weights make the fit rest on one row, {MISSES}; use `robust_se`, or fewer "
    "columns in `z`"
)


@dataclass(frozen=True)
class Limits:
    max_iter: int
    tol: float
    report: Callable[[Array], None] = lambda _: None  # told which groups are still iterating

    @property
    def repeated(self) -> bool:
        return self.tol < np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class ReweightedFit(Fit):
    """Least squares with estimated weights."""

    start: Fit
    weighing: Weighing
    iterations: Array
    n_slopes: Array | int  # of the variance function
    equation: Callable[[], Estimates]
    left_out: ColumnKernel | None = None  # its `variance_without`
    models_errors = True

    @property
    def variance_function(self) -> Weighing:
        return self.weighing

    def variance_without(self, rows: Rows) -> Column:
        return 1.0 if self.left_out is None else self.left_out(rows)

    @property
    def n_parameters(self) -> Array:
        return super().n_parameters + self.n_slopes

    def cautions(self, label: str, df: Array) -> Cautions:
        """The weights are taken for known, which after two steps a robust `cov` makes up for.

        In two steps, a dummy's weight does little harm, as it has no row with extreme values.
        """
        columns = self.weighing.z.columns[1:] if self.weighing.z else ()
        numbers = sum(all(piece.code is None for piece in each.pieces) for each in columns)
        slopes = np.maximum(self.n_slopes, 1)
        needed = np.where(self.iterations > 1, 25 * slopes, 12 * np.clip(numbers, 1, slopes))
        iterated = self.iterations > 1
        noisy = (self.df < needed) & ((label == "classical") | iterated)
        return {_NOISY_WEIGHTS: noisy, _ONE_ROW: self._rests_on_one_row & ~noisy}

    @cached_property
    def _rests_on_one_row(self) -> Array:
        """An iteration can lower an isolated row's variance until the fit all but passes it."""
        if not (active := self.sound & (self.iterations > 1)).any():
            return active
        engine, before, after = _leverages(self.start, self)
        usual = np.maximum(_ISOLATED, 6 * self.solution.n_parameters / self.solution.n)

        def kernel(rows: Rows) -> Summands:
            old = before(rows)
            isolated = (old > rows.lookup(usual)) & (1 - old > LEVERAGE_ONE)
            dominant = isolated & (after(rows) > _DOMINANT)
            return Summands(totals=rows.stack(rows.indicator(dominant)))

        return active & (engine.sum(kernel, active).totals[:, 0] > 0)

    def summary(self) -> dict[str, Array]:
        return super().summary() | {"iterations": self.iterations}

    def variance_equation(self) -> Estimates:
        return self.equation()


def invalid_weights(solution: Solution) -> Array:
    return solution.negative | ~solution.finite


def variance_failure(on_z: Solution, iterated: Solution | None = None) -> Array:
    """Why a regression on z cannot give a variance function.

    An `iterated` fit also needs more residual df than that function has parameters, or it can
    make any of its residuals vanish.
    """
    few = on_z.df_resid <= 0
    if iterated is not None:
        few |= iterated.df_resid <= on_z.rank
    return worst(Status.TOO_FEW_ROWS.where(few), Status.NON_FINITE.where(~on_z.finite))


def _leverages(start: Fit, weighted: Fit) -> tuple[Engine, ColumnKernel, ColumnKernel]:
    """A row's leverage in both fits, and the engine that has their slots."""
    engine, old = replace(start, engine=weighted.engine).leverages(rough=True)
    engine, new = replace(weighted, engine=engine).leverages(rough=True)
    return engine, old, new


def collapsed(start: Fit, weighted: Fit, active: Array) -> Array:
    """The groups whose weights make the fit pass through a row that least squares does not."""
    solution = weighted.solution
    lower = solution.rank < start.solution.rank
    broken = active & (invalid_weights(solution) | solution.perfect | lower)
    engine, old, new = _leverages(start, weighted)

    def kernel(rows: Rows) -> Summands:
        before, after = 1 - old(rows), 1 - new(rows)
        lost = (before > LEVERAGE_ONE) & (after < _COLLAPSE * before)
        return Summands(totals=rows.stack(rows.indicator(lost), after))

    judged = active & ~broken
    lost, left = engine.sum(kernel, judged).totals.T
    return np.asarray(broken | (lost > 0) | (judged & np.isnan(left)))  # NaN: singular effects


def _tipped(refits: Refits, weighted: Fit) -> Array:
    """The small groups whose weights favour one direction a millionfold.

    They are collapsing, and only rounding would decide whether they come back.
    """
    start = refits.start
    lower = weighted.solution.rank < start.solution.rank
    return (start.df <= FEW_DF) & ((refits.tilt(weighted) > 1e6) | lower)


class IterationResult(NamedTuple):
    fit: Fit
    iterations: Array
    weighing: Weighing


Round: TypeAlias = Callable[[Fit, Array], tuple[Engine, Weighing, Array]]
"""From the present coefficients and the active groups: the engine, the variances, and failures."""


def iterate(start: Fit, weigh: Round, limits: Limits, collapse: Array) -> IterationResult:
    """Weigh the rows and refit, until the coefficients settle.

    Small residuals sway the weights, so the rounds may cycle around their fixed point. A group
    that is still moving after `_UNDAMPED` of them halves its stride whenever it turns back.
    """
    refits, active = refits_of(start), start.sound.copy()
    fit = source = start  # The source has each group's coefficients when it was last weighed.
    failure, iterations = np.zeros_like(start.status), np.zeros(start.n_groups, dtype=np.int64)
    stride, last, inner = np.ones(start.n_groups), None, refits.inner
    for done in range(limits.max_iter):
        engine, weighing, obstacle = weigh(source, active)
        weighing = weighing._replace(steps=engine.steps[len(source.engine.steps) :])
        failure[active] = obstacle[active]
        active &= failure == Status.OK
        fit = refits.reweighted(engine, inverse_variance(weighing, source), fit, active)
        fault = collapse if limits.repeated else np.int8(Status.NONPOSITIVE_VARIANCE)
        np.copyto(failure, fault, where=active & invalid_weights(fit.solution))
        iterations += active
        if limits.repeated:
            np.copyto(failure, collapse, where=active & _tipped(refits, fit))
            step = refits.step(source, fit, measured_by=fit)
            active &= np.sqrt(inner(step, step) / fit.solution.mse) > limits.tol
        active &= limits.repeated & (failure == Status.OK) & ~fit.solution.perfect
        limits.report(active)
        if not active.any() or done + 1 == limits.max_iter:
            break
        step = refits.step(source, fit, measured_by=start)
        if done >= _UNDAMPED and last is not None:
            turned = (inner(step, last) < 0) & (4 * inner(step, step) > inner(last, last))
            stride = np.where(turned, stride / 2, np.minimum(1.2 * stride, 1.0))
        last, source = step, refits.towards(source, fit, stride * active)
    if limits.repeated:
        lost = collapsed(start, fit, start.sound & (failure == Status.OK))
        np.copyto(failure, collapse, where=lost)
    return IterationResult(finish(start, fit, failure, active), iterations, weighing)


def two_step(
    start: Fit, function: VarianceFunction, terms: Sequence[Term] | None, limits: Limits
) -> tuple[ReweightedFit, Solution]:
    """The weighted fit, and the regression that gave its weights."""
    ols = start.solution
    z: Regressors | None = None
    auxiliary: Solution | None = None

    def weigh(current: Fit, active: Array) -> tuple[Engine, Weighing, Array]:
        nonlocal z, auxiliary
        engine, z = current.variance_regressors(terms, known=() if z is None else z.levels)
        auxiliary = regress(engine, _variance_problem(current, function, z), active, auxiliary)
        failure = variance_failure(auxiliary, ols if limits.repeated else None)
        centre = auxiliary.centres.copy()
        centre[:, -1] += function.bias
        source, least = current.solution.slopes, least_index(function, ols.mse)
        return engine, Weighing(function.kind, z, centre, auxiliary.slopes, source, least), failure

    fit, iterations, weighing = iterate(start, weigh, limits, function.collapse(start.df))
    assert auxiliary is not None and z is not None
    equation = partial(_equation, start, fit, z, auxiliary, function.bias)
    reweighted = ReweightedFit.of(
        fit,
        start=start,
        weighing=weighing,
        iterations=iterations,
        n_slopes=auxiliary.rank - 1,
        equation=equation,
        left_out=partial(_variance_without, function, auxiliary),
    )
    return reweighted, auxiliary


def sway(rows: Rows, on_z: Solution, q: Vector) -> Column:
    """The share of a row's residual on z by which it moves its own index, beyond all others."""
    h = rows.minimum(rows.dot(q, q), 1 - LEVERAGE_ONE)
    return (h - rows.lookup(1 / on_z.n)) / (1 - h)


def _variance_without(function: VarianceFunction, auxiliary: Solution, rows: Rows) -> Column:
    q, residual = auxiliary.project(rows)
    index = auxiliary.problem.variables(rows)[-1] - residual
    fall = _INDIRECT * sway(rows, auxiliary, q) * residual * function.log_slope(index)
    if function.least is None:
        return rows.apply("exp", -rows.minimum(fall, 10.0))
    return mean_without(rows, fall)


def finish(start: Fit, last: Fit, failure: Array, pending: Array) -> Fit:
    """The fit after the last trial, with its statuses."""
    # A refit judges rounding by another floor, but a fit that was perfect stays so.
    dependent = np.where(start.sound[:, None], last.solution.dependent, start.solution.dependent)
    solution = replace(last.solution, dependent=dependent)
    fit = start.refitted(solution, engine=last.engine, weight=last.weight, effects=last.effects)
    fit = fit.failing(failure)
    unfinished = Status.NOT_CONVERGED.where(pending & (failure == Status.OK))
    return replace(fit, status=worst(fit.status, unfinished))


def _variance_problem(fit: Fit, function: VarianceFunction, z: Regressors) -> Problem:
    solution = fit.solution
    if function.least is not None:
        return z.explaining(lambda rows: function.proxy(rows, solution.residual(rows)))
    # The logarithm of a zero residual is infinite or noise, so such a row is left out.
    zero = NEARLY_ZERO * np.sqrt(solution.mse) + _ROUNDING * np.sqrt(
        solution.spread[:, -1] / solution.n
    )

    def nonzero(rows: Rows) -> Column:
        return abs(rows.once(solution.residual)) > rows.lookup(zero)

    def proxy(rows: Rows) -> Column:
        e = rows.where(rows.once(nonzero), rows.once(solution.residual), rows.lookup(zero))
        return function.proxy(rows, e)

    return replace(z.explaining(proxy), subset=lambda rows: rows.indicator(rows.once(nonzero)))


def _equation(start: Fit, fit: Fit, z: Regressors, auxiliary: Solution, bias: float) -> Estimates:
    """It is reported also where its variances are not positive, since it shows why."""
    regression = start.auxiliary(z, auxiliary)
    estimates = Classical().sandwich(regression).estimates()
    estimates.values[:, 0] += bias
    return replace(estimates, status=worst(estimates.status, fit.status))
