"""Gaussian maximum likelihood for a variance function of z, by scoring with step halving.

For given variances the best coefficients are those of WLS, so the search is over γ alone. It runs
in the orthonormal coordinates θ of z, where the information is well conditioned.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, Vector
from polars_het.estimators.reweighting import (
    Limits,
    ReweightedFit,
    collapsed,
    finish,
    invalid_weights,
    sway,
    variance_failure,
)
from polars_het.estimators.variance_functions import VarianceFunction, least_index, precision
from polars_het.fitting.absorbing.reweighing import refits_of
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.links import mean_without
from polars_het.fitting.regression import regress
from polars_het.fitting.weighing import Weighing
from polars_het.model.design import Term

_MAX_HALVINGS = 30
_ROUNDING = 1e-10  # of the log-likelihood, for each row


class MaximumLikelihoodFit(ReweightedFit):
    """Its weights are the inverse variances themselves, and no df correct them."""

    @property
    def information(self) -> Array:
        return np.broadcast_to(np.eye(len(self.x)), self.bread.shape)

    @property
    def error_variance(self) -> Array:
        return self.solution.sse / self.solution.n


class Point(NamedTuple):
    """The likelihood's value and derivatives at some parameters. It is NaN where there is none."""

    log_likelihood: Array
    score: Array
    inverse_information: Array


class Maximum(NamedTuple):
    parameters: Array
    inverse_information: Array
    iterations: Array
    pending: Array  # not converged
    stuck: Array  # no step, however short, was an improvement


def climb(
    evaluate: Callable[[Array, Array], Point],
    parameters: Array,
    n: Array,
    active: Array,
    limits: Limits,
) -> Maximum:
    """Score until the next step is shorter than `tol` standard errors.

    Every round evaluates one trial for each group, be it a new step or half of a refused one.
    """
    here = evaluate(parameters, active)
    stuck = active & ~np.isfinite(here.log_likelihood)
    iterations, halvings = np.zeros((2, len(n)), dtype=np.int64)
    while True:
        step = linalg.times(here.inverse_information, here.score)
        gain = linalg.inner(step, here.score)
        pending = active & ~stuck & ~(gain <= limits.tol**2)
        limits.report(pending)
        moving = pending & (iterations < limits.max_iter)
        if not moving.any():
            return Maximum(parameters, here.inverse_information, iterations, pending, stuck)
        trial = parameters + np.where(moving[:, None], step * 0.5 ** halvings[:, None], 0.0)
        there = evaluate(trial, moving)
        # Near the top the likelihood is flat to rounding, but the slope still shows an overshoot.
        better = (
            moving
            & (there.log_likelihood >= here.log_likelihood - _ROUNDING * n)
            & (linalg.inner(step, there.score) >= -0.5 * gain)
        )
        parameters = np.where(better[:, None], trial, parameters)
        for kept, new in zip(here, there, strict=True):
            kept[better] = new[better]
        iterations += better
        halvings = np.where(better, 0, halvings + moving)
        stuck |= halvings > _MAX_HALVINGS


def maximum_likelihood(
    start: Fit, function: VarianceFunction, terms: Sequence[Term] | None, limits: Limits
) -> Fit:
    engine, z = start.variance_regressors(terms)
    frame = regress(engine, z.explaining(lambda _: 0.0), start.sound)
    failure = start.sound * variance_failure(frame, start.solution)
    active = start.sound & (failure == Status.OK)
    variance = start.solution.sse / start.solution.n
    refits, last, least = refits_of(start), start, least_index(function, variance)

    def coordinates(rows: Rows) -> Vector:
        return frame.locate(rows, z.problem)

    def index(rows: Rows, theta: Array) -> Column:
        return rows.dot(rows.once(coordinates), rows.lookup(theta))

    def factor(theta: Array) -> ColumnKernel:
        return lambda rows: precision(rows, function.kind, index(rows, theta), least)

    def evaluate(theta: Array, groups: Array) -> Point:
        nonlocal last
        refit = refits.reweighted(engine, factor(theta), last, groups)
        trial = refit.solution
        valid = (
            groups & ~invalid_weights(trial) & (trial.rank == start.solution.rank) & ~trial.perfect
        )

        valid &= refit.effects.qualified(np.zeros_like(start.status)) == Status.OK

        def kernel(rows: Rows) -> Summands:
            slope = rows.once(coordinates) * function.log_slope(index(rows, theta))
            e = trial.residual(rows)
            return Summands(slope, totals=slope * (e * e - 1))

        information, score, _ = refit.engine.sum(kernel, valid)
        inverse = linalg.invert(information / 2, frame.kept)
        last = refits.better(refit, valid, last)
        value = only(valid & inverse.regular, (trial.log_weight - trial.sse) / 2)
        return Point(value, score / 2, inverse.matrix)

    constant = np.zeros((start.n_groups, len(z)))
    constant[:, 0] = function.index(variance) * np.sqrt(frame.n)
    top = climb(evaluate, constant, start.solution.n, active, limits)
    # The likelihood grows without bound as the variance of an exactly fitted row goes to zero.
    last = refits.reweighted(engine, factor(top.parameters), last, active & ~top.stuck)
    lost = top.stuck | collapsed(start, last, active & ~top.stuck)
    failure = np.where(lost, function.collapse(start.df), failure)
    fit = finish(start, last, failure, top.pending)

    def equation() -> Estimates:
        known, loadings = fit.sound[:, None] & frame.kept, frame.loadings
        dropped = z.shown(fit.n_groups) & ~frame.kept
        return Estimates(
            z.names,
            only(known, linalg.times(loadings, top.parameters)),
            only(known, linalg.inner(loadings @ top.inverse_information, loadings)),
            frame.df_resid,
            fit.n_obs,
            "classical",
            worst(fit.status, Status.COLLINEAR.where(dropped.any(axis=1))),
            z.shown(fit.n_groups),
        )

    def left_out(rows: Rows) -> Column:
        excess = fit.solution.residual(rows) ** 2 - 1
        return mean_without(rows, sway(rows, frame, rows.once(coordinates)) * excess)

    slopes = linalg.times(frame.orthonormal[:, :-1, :-1], top.parameters)
    steps = engine.steps[len(start.engine.steps) :]
    weighing = Weighing(
        function.kind, z, frame.centres, slopes, start.solution.slopes, least, steps
    )
    return MaximumLikelihoodFit.of(
        fit,
        start=start,
        weighing=weighing,
        iterations=top.iterations,
        n_slopes=frame.rank - 1,
        equation=equation,
        left_out=left_out,
    )
