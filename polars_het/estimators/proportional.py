"""Errors whose standard deviation is proportional to the mean: σ² = σ₀²(x′β)² (Amemiya 1973)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_het.common import linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Summands, Vector
from polars_het.estimators.likelihood import MaximumLikelihoodFit, Point, climb
from polars_het.estimators.reweighting import Limits, ReweightedFit, collapsed, finish, iterate
from polars_het.estimators.variance_functions import NEARLY_ZERO, inverse_variance
from polars_het.fitting.absorbing.reweighing import refits_of
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.refits import displacement, with_coefficients
from polars_het.fitting.weighing import Weighing

_COLLAPSE = Status.NONPOSITIVE_VARIANCE


def _by_mean(fit: Fit) -> Weighing:
    """The weights 1/ŷ² of this fit's coefficients."""
    solution = fit.solution
    total_weight = solution.pivots[:, 0] if fit.x.constant else solution.n
    scale = solution.spread[:, -1] / total_weight
    if not fit.x.constant and fit.weight is not None:
        scale = scale / np.exp(solution.log_weight / solution.n)
    nothing, least = np.zeros((fit.n_groups, 1)), NEARLY_ZERO * np.sqrt(scale)
    return Weighing("mean", None, nothing, nothing, solution.slopes, least)


def _equation(fit: Fit, sigma2: Array, variance: Array | None = None) -> Estimates:
    point = Estimates.without_errors({"sigma2": only(fit.sound, sigma2)}, fit.n_obs, fit.status)
    if variance is None:
        return point
    return replace(point, variances=variance[:, None], df=fit.solution.n - 1)


def reweighted(start: Fit, limits: Limits) -> Fit:
    """WLS with the weights 1/ŷ², once or until the coefficients settle."""
    few = Status.TOO_FEW_ROWS.where(limits.repeated & (start.df <= 1))
    collapse = np.full_like(start.status, _COLLAPSE)
    fit, iterations, weighing = iterate(
        start, lambda now, _: (now.engine, _by_mean(now), few), limits, collapse
    )
    equation = partial(_equation, fit, fit.solution.mse)
    return ReweightedFit.of(
        fit, start=start, weighing=weighing, iterations=iterations, n_slopes=0, equation=equation
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Nonlinear(MaximumLikelihoodFit):
    """A weighted fit lends it its coordinates, but not its coefficients."""

    inverse_information: Array
    influence: Callable[[Rows, Vector, Column], Vector]  # of a row, from its q and e
    departure: Array  # (groups, k) of the coefficients from those of that fit

    @property
    def information(self) -> Array:
        return self.inverse_information

    def score_factors(self, rows: Rows) -> tuple[Vector, Column]:
        return self.influence(rows, *super().score_factors(rows)), 1.0

    @property
    def coordinates(self) -> Array:
        return super().coordinates + self.departure

    @property
    def explained(self) -> Array:
        return super().explained - linalg.inner(self.departure, self.departure)


def maximum_likelihood(start: Fit, limits: Limits) -> Fit:
    """Here β also shapes the variance, so the estimate is no WLS fit.

    With r = (y − μ)/μ and a = x/μ, σ₀² is the mean of wr², the score is Σ a·(wr(1 + r)/σ₀² − 1),
    and the information that is left for β is Σ aa′·w/σ₀² + 2Σ(a − ā)(a − ā)′.
    """
    ols, x, n, k = start.solution, start.x, start.solution.n, len(start.x)
    given = start.weight or (lambda _: 1.0)
    first = reweighted(start, Limits(1, np.inf))
    frame = first.solution  # Its coordinates keep the information well conditioned.

    def at(theta: Array) -> Fit:
        basis = frame.basis.copy()
        basis[:, :-1, -1] -= linalg.times(frame.orthonormal[:, :-1, :-1], theta)
        return with_coefficients(start, basis)

    def evaluate(theta: Array, groups: Array) -> Point:
        fit = at(theta)

        def kernel(rows: Rows) -> Summands:
            mean, w = fit.fitted_values()(rows), given(rows)
            a = frame.locate(rows, x.problem) / mean
            r = fit.solution.unweighted_residual(rows) / mean
            totals = rows.stack(w * r * r, rows.apply("log", abs(mean)), a, a * (w * r * (1 + r)))
            return Summands(a, other=rows.stack(a * w, a), totals=totals)

        gram, totals, _ = start.engine.sum(kernel, groups)
        sigma2, total = totals[:, 0] / n, totals[:, 2 : 2 + k]
        spread = gram[:, :, k:] - total[:, :, None] * total[:, None, :] / n[:, None, None]
        inverse = linalg.invert(gram[:, :, :k] / sigma2[:, None, None] + 2 * spread, ols.kept)
        value = only(groups & inverse.regular, -n / 2 * np.log(sigma2) - totals[:, 1])
        return Point(value, totals[:, 2 + k :] / sigma2[:, None] - total, inverse.matrix)

    origin = np.zeros((start.n_groups, k))
    top = climb(evaluate, origin, n, first.sound, limits)
    found, active = at(top.parameters), first.sound & ~top.stuck
    weighing = _by_mean(found)
    factor = inverse_variance(weighing, found)
    weighted = refits_of(start).reweighted(start.engine, factor, first, active)
    wls = weighted.solution
    failed = start.sound & (~first.estimated | top.stuck | collapsed(start, weighted, active))
    failure = worst(
        _COLLAPSE.where(failed), Status.TOO_FEW_ROWS.where(start.sound & (ols.df_resid <= 1))
    )

    # The WLS fit at these weights lends its coordinates, but takes the likelihood's coefficients.
    basis, pivots = wls.basis.copy(), wls.pivots.copy()
    basis[active, :, -1] = found.solution.basis[active, :, -1]
    departure = np.where(active[:, None], displacement(wls, found.solution), 0.0)
    pivots[:, -1] += linalg.inner(departure, departure)
    solution = replace(wls, basis=basis, pivots=pivots)
    fit = finish(start, replace(weighted, solution=solution), failure, top.pending)
    sigma2 = solution.sse / n

    # From the search's coordinates to the fit's.
    root = np.sqrt(np.where(wls.kept, wls.pivots[:, :-1], 0.0))[:, :, None]
    change = root * wls.factor[:, :-1, :-1] @ frame.orthonormal[:, :-1, :-1]
    inverse = change @ top.inverse_information @ linalg.transpose(change)

    def scaled(rows: Rows, q: Vector) -> Vector:
        """The row's a, from its q = a·√w·sign(μ)."""
        sign = rows.where(found.fitted_values()(rows) < 0, -1.0, 1.0)
        return q * (sign / given(rows) ** 0.5)

    totals = fit.engine.sum(
        lambda rows: Summands(totals=scaled(rows, solution.project(rows)[0])), active
    )
    mean = totals.totals / n[:, None]

    def influence(rows: Rows, q: Vector, e: Column) -> Vector:
        ratio = e / rows.lookup(sigma2)
        return rows.transform(
            q * ratio + (scaled(rows, q) - rows.lookup(mean)) * (e * ratio - 1), inverse
        )

    variance = sigma2**2 * (2 / n + 4 * linalg.inner(linalg.times(inverse, mean), mean))
    return _Nonlinear.of(
        fit,
        start=start,
        weighing=weighing,
        iterations=top.iterations,
        n_slopes=0,
        equation=partial(_equation, fit, sigma2, variance),
        inverse_information=inverse,
        influence=influence,
        departure=departure,
    )
