"""Feasible GLS in two steps, once or repeatedly: model the variance, then refit by WLS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_het.common import linalg
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows
from polars_het.estimators.variance_functions import NEARLY_ZERO, VarianceFunction, precision
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import Problem, Solution, regress
from polars_het.fitting.regressors import Regressors
from polars_het.model.design import Term

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Limits:
    max_iter: int
    tol: float
    report: Callable[[Array], None] = lambda _: None  # told which groups are still iterating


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


def variance_failure(solution: Solution) -> Array:
    """Why a regression on z cannot give a variance function."""
    return worst(
        Status.TOO_FEW_ROWS.where(solution.df_resid <= 0),
        Status.NON_FINITE.where(~solution.finite),
    )


def two_step(
    start: Fit, function: VarianceFunction, terms: Sequence[Term] | None, limits: Limits
) -> tuple[Fit, Solution]:
    """The weighted fit, and the regression that gave its weights."""
    ols, active = start.solution, start.sound.copy()
    solution, auxiliary = ols, None
    source = ols.basis  # each group's coefficients when its variance was last estimated
    failure = np.zeros_like(start.status)
    iterations = np.zeros(start.n_groups, dtype=np.int64)
    z = None
    for _ in range(limits.max_iter):
        source = np.where(active[:, None, None], solution.basis, source)
        current = with_coefficients(start, source)
        engine, z = current.variance_regressors(terms, known=() if z is None else z.levels)
        auxiliary = regress(engine, _variance_problem(current, function, z), active, auxiliary)
        failure[active] = variance_failure(auxiliary)[active]
        active &= failure == Status.OK
        factor = _inverse_variance(function, z, auxiliary, ols.mse)
        solution, previous = reweight(start, engine, factor, solution, active), solution
        failure[active & invalid_weights(solution)] = Status.NONPOSITIVE_VARIANCE
        iterations += active
        active &= (failure == Status.OK) & (moved(solution, previous) > limits.tol)
        limits.report(active)
        if not active.any():
            break
    assert auxiliary is not None and z is not None

    fit = finish(start, engine, solution, failure, active)
    errors = replace(
        fit.errors,
        equation=partial(_equation, start, fit, z, auxiliary, function.bias),
        iterations=iterations,
        parameters=auxiliary.rank - 1,
        levels=z.levels,
    )
    return replace(fit, errors=errors), auxiliary


def finish(start: Fit, engine: Engine, solution: Solution, failure: Array, pending: Array) -> Fit:
    """The fit after the last iteration."""
    fit = start.refitted(solution, engine=engine, weight=solution.problem.weight).failing(failure)
    steps = engine.steps[len(start.engine.steps) :]
    status = worst(fit.status, Status.NOT_CONVERGED.where(pending))
    return replace(fit, status=status, errors=replace(fit.errors, modelled=True, steps=steps))


def _variance_problem(fit: Fit, function: VarianceFunction, z: Regressors) -> Problem:
    solution = fit.solution
    if function.least is not None:
        return Problem(
            z.and_then(lambda rows: function.proxy(rows, solution.residual(rows))),
            included=z.included,
        )
    # The logarithm of a zero residual is infinite or noise, so such a row is left out.
    zero = NEARLY_ZERO * np.sqrt(solution.mse) + _ROUNDING * np.sqrt(
        solution.spread[:, -1] / solution.n
    )

    def nonzero(rows: Rows) -> Column:
        return abs(rows.once(solution.residual)) > rows.lookup(zero)

    def proxy(rows: Rows) -> Column:
        e = rows.where(rows.once(nonzero), rows.once(solution.residual), rows.lookup(zero))
        return function.proxy(rows, e)

    return Problem(
        z.and_then(proxy),
        subset=lambda rows: rows.indicator(rows.once(nonzero)),
        included=z.included,
    )


def _inverse_variance(
    function: VarianceFunction, z: Regressors, auxiliary: Solution, usual: Array
) -> ColumnKernel:
    def kernel(rows: Rows) -> Column:
        index = auxiliary.predict(rows, z.vector(rows)) + function.bias
        return precision(rows, function, index, usual)

    return kernel


def _equation(start: Fit, fit: Fit, z: Regressors, auxiliary: Solution, bias: float) -> Estimates:
    """It is reported also where its variances are not positive, since it shows why."""
    regression = start.auxiliary(z, auxiliary)
    estimates = Classical().sandwich(regression).estimates()
    estimates.values[:, 0] += bias
    return replace(estimates, status=worst(estimates.status, fit.status))
