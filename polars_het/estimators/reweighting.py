"""Feasible GLS in two steps, once or repeatedly: model the variance, then refit by WLS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_het.common import linalg
from polars_het.common.linalg import inner
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.hc import LEVERAGE_ONE, Classical
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands
from polars_het.estimators.variance_functions import (
    NEARLY_ZERO,
    VarianceFunction,
    inverse_variance,
    least_index,
)
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit, Weighing
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.solution import Problem, Solution
from polars_het.model.design import Term

_ROUNDING = 1e-14
_UNDAMPED = 25  # rounds, in which most groups settle on their own
_COLLAPSE = 1e-3  # of the room, 1 − h, that a row had under least squares


@dataclass(frozen=True)
class Limits:
    max_iter: int
    tol: float
    report: Callable[[Array], None] = lambda _: None  # told which groups are still iterating

    @property
    def repeated(self) -> bool:
        return self.tol < np.inf


def reweight(
    start: Fit, engine: Engine, factor: ColumnKernel, last: Solution, active: Array
) -> Solution:
    """Refit with the first fit's weights times a factor."""
    problem = start.solution.problem
    given = problem.weight
    weight = factor if given is None else lambda rows: given(rows) * factor(rows)
    return regress(engine, replace(problem, weight=weight), active, start=last)


def invalid_weights(solution: Solution) -> Array:
    result: Array = solution.negative | ~solution.finite
    return result


def displacement(base: Solution, other: Solution) -> Array:
    """The other's coefficients less the base's, in the base's orthonormal coordinates."""
    change = linalg.times(base.factor, base.basis[:, :, -1] - other.basis[:, :, -1])[:, :-1]
    return np.where(base.kept, change * np.sqrt(base.pivots[:, :-1]), 0.0)


def moved(new: Solution, old: Solution) -> Array:
    """How far the coefficients went, in standard errors: ‖R(b − b_old)‖/σ."""
    change = displacement(new, old)
    return np.where(new.perfect, 0.0, np.sqrt(linalg.inner(change, change) / new.mse))


def with_coefficients(start: Fit, basis: Array) -> Fit:
    """The first fit, with residuals and fitted values from the last column of another basis."""
    return replace(start, solution=replace(start.solution, basis=basis))


def variance_failure(on_z: Solution, iterated: Solution | None = None) -> Array:
    """Why a regression on z cannot give a variance function.

    An `iterated` fit also needs more residual df than that function has parameters, or it can
    make any of its residuals vanish.
    """
    few = on_z.df_resid <= 0
    if iterated is not None:
        few |= iterated.df_resid <= on_z.rank
    return worst(Status.TOO_FEW_ROWS.where(few), Status.NON_FINITE.where(~on_z.finite))


def collapsed(start: Fit, engine: Engine, solution: Solution, active: Array) -> Array:
    """The groups whose weights make the fit pass through a row that least squares does not."""
    ols = start.solution
    broken = active & (invalid_weights(solution) | solution.perfect | (solution.rank < ols.rank))

    def kernel(rows: Rows) -> Summands:
        before, after = (1 - rows.dot(q, q) for q, _ in (ols.project(rows), solution.project(rows)))
        lost = (before > LEVERAGE_ONE) & (after < _COLLAPSE * before)
        return Summands(totals=rows.stack(rows.indicator(lost)))

    result: Array = broken | (engine.sum(kernel, active & ~broken).totals[:, 0] > 0)
    return result


def _tipped(ols: Solution, weighted: Solution) -> Array:
    """The small groups whose weights favour one direction a millionfold.

    They are collapsing, and only rounding would decide whether they come back.
    """
    gains = only(ols.kept, (weighted.pivots / ols.pivots)[:, :-1])
    tilt = np.fmax.reduce(gains, axis=1) / np.fmin.reduce(gains, axis=1)
    result: Array = (ols.df_resid <= 30) & ((tilt > 1e6) | (weighted.rank < ols.rank))
    return result


class Iterated(NamedTuple):
    solution: Solution
    failure: Array
    pending: Array
    iterations: Array
    weighing: Weighing


Round: TypeAlias = Callable[[Fit, Array], tuple[Engine, Weighing, Array]]
"""From the present coefficients and the active groups: the engine, the variances, and failures."""


def iterate(start: Fit, weigh: Round, limits: Limits, collapse: Status) -> Iterated:
    """Weigh the rows and refit, until the coefficients settle.

    Small residuals sway the weights, so the rounds may cycle around their fixed point. A group
    that is still moving after `_UNDAMPED` of them halves its stride whenever it turns back.
    """
    ols, engine, active = start.solution, start.engine, start.sound.copy()
    solution, source = ols, ols.basis  # each group's coefficients when it was last weighed
    failure, iterations = np.zeros_like(start.status), np.zeros(start.n_groups, dtype=np.int64)
    stride, last = np.ones(start.n_groups), np.zeros((start.n_groups, len(start.x)))
    for done in range(limits.max_iter):
        current = with_coefficients(start, source)
        engine, weighing, obstacle = weigh(current, active)
        failure[active] = obstacle[active]
        active &= failure == Status.OK
        solution = reweight(start, engine, inverse_variance(weighing, current), solution, active)
        failure[active & invalid_weights(solution)] = (
            collapse if limits.repeated else Status.NONPOSITIVE_VARIANCE
        )
        if limits.repeated:
            failure[active & _tipped(ols, solution)] = collapse
        iterations += active
        active &= (failure == Status.OK) & (moved(solution, current.solution) > limits.tol)
        limits.report(active)
        if not active.any() or done + 1 == limits.max_iter:
            break
        step = displacement(ols, solution) - displacement(ols, current.solution)
        if done >= _UNDAMPED:
            turned = (inner(step, last) < 0) & (4 * inner(step, step) > inner(last, last))
            stride = np.where(turned, stride / 2, np.minimum(1.2 * stride, 1.0))
        last, source = step, source.copy()
        source[active, :, -1] += (stride[:, None] * (solution.basis - source)[:, :, -1])[active]
    if limits.repeated:
        failure[collapsed(start, engine, solution, start.sound & (failure == 0))] = collapse
    return Iterated(solution, failure, active, iterations, weighing)


def two_step(
    start: Fit, function: VarianceFunction, terms: Sequence[Term] | None, limits: Limits
) -> tuple[Fit, Solution]:
    """The weighted fit, and the regression that gave its weights."""
    ols, engine = start.solution, start.engine
    z: Regressors | None = None
    auxiliary: Solution | None = None

    def weigh(current: Fit, active: Array) -> tuple[Engine, Weighing, Array]:
        nonlocal engine, z, auxiliary
        engine, z = current.variance_regressors(terms, known=() if z is None else z.levels)
        auxiliary = regress(engine, _variance_problem(current, function, z), active, auxiliary)
        failure = variance_failure(auxiliary, ols if limits.repeated else None)
        centre = auxiliary.centres.copy()
        centre[:, -1] += function.bias
        source, least = current.solution.slopes, least_index(function, ols.mse)
        return engine, Weighing(function.kind, z, centre, auxiliary.slopes, source, least), failure

    if start.absorbed is None:
        solution, failure, pending, iterations, weighing = iterate(
            start, weigh, limits, function.collapse
        )
        fit = finish(start, engine, solution, failure, pending)
    else:
        _, weighing, failure = weigh(start, start.sound)
        fit, iterations = _absorbing_anew(start, engine, weighing, failure), start.sound * 1
    assert auxiliary is not None and z is not None
    errors = replace(
        fit.errors,
        equation=partial(_equation, start, fit, z, auxiliary, function.bias),
        iterations=iterations,
        parameters=auxiliary.rank - 1,
        levels=z.levels,
        weighing=weighing,
    )
    return replace(fit, errors=errors), auxiliary


def _absorbing_anew(start: Fit, engine: Engine, weighing: Weighing, failure: Array) -> Fit:
    """New weights change the effects too. A group with no variance function keeps its own."""
    assert start.absorbed is not None
    factor, failure = inverse_variance(weighing, start), start.sound * failure
    given, weighed = start.weight or (lambda _: 1.0), start.sound & (failure == Status.OK)

    def weight(rows: Rows) -> Column:
        return given(rows) * rows.where(rows.lookup(weighed), factor(rows), 1.0)

    fit = start.absorbed.reweighted(start, engine, weight)
    failure = worst(failure, Status.NONPOSITIVE_VARIANCE.where(weighed & ~fit.estimated))
    return replace(fit.failing(failure), errors=replace(fit.errors, modelled=True))


def finish(start: Fit, engine: Engine, solution: Solution, failure: Array, pending: Array) -> Fit:
    """The fit after the last iteration."""
    fit = start.refitted(solution, engine=engine, weight=solution.problem.weight).failing(failure)
    steps = engine.steps[len(start.engine.steps) :]
    status = worst(fit.status, Status.NOT_CONVERGED.where(pending & (failure == Status.OK)))
    return replace(fit, status=status, errors=replace(fit.errors, modelled=True, steps=steps))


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
