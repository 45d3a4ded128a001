"""The estimator, and its fit: weighted least squares at the maximum, for every covariance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_het.common import checks
from polars_het.common.caching import cached_property
from polars_het.common.cautions import Cautions
from polars_het.common.progress import check_progress, progress_bar
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, slot_reader
from polars_het.engine.subsets import unrestricted
from polars_het.estimators.base import Estimator
from polars_het.estimators.glm.absorbed import IndexSpace
from polars_het.estimators.glm.families import Family
from polars_het.estimators.glm.newton import Likelihood, climb
from polars_het.estimators.glm.spaces import CoefficientSpace, Space
from polars_het.estimators.reweighting import Limits
from polars_het.fitting.core import assess
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind
from polars_het.model.design import Design
from polars_het.model.variables import Variable

_LEAST_MEAN = 1e-80  # of a response, below which the floor of a link's slope would change the fit
_SHARES = (
    "het.Frequency repeats a share, as if every trial had come out as exactly that share, so the "
    "robust standard errors are far too small if the counts are trials. For trials, pass "
    "cov='classical', or give the successes and the failures as rows with y of 1 and 0"
)


@dataclass(frozen=True, eq=False)
class GLM(Estimator):
    family: Family
    max_iter: int
    tol: float
    progress: bool = False
    offset: Variable | None = None

    def __post_init__(self) -> None:
        checks.count("max_iter", self.max_iter, 1)
        checks.number("tol", self.tol, 0)
        check_progress(self.progress)

    @property
    def kind(self) -> FitKind:
        return self.family.kind

    def first_design(self, design: Design) -> Design:
        drops_levels = design.absorbed and self.family.takes_zero
        return replace(design, bounds=(0.0, self.family.most)) if drops_levels else design

    def estimate(self, start: Fit, held: Array | None = None) -> Fit:
        """`held` has the coefficients that are given, and otherwise NaN."""
        offset = None if self.offset is None else slot_reader(self.offset.slot)
        likelihood = Likelihood(self.family, slot_reader(start.y.slot), start.weight, offset)
        given, start = start, start.repeating(8)
        if held is not None:  # One row suffices, if only the level is left to estimate.
            fixed = (np.isfinite(held) | ~start.x.shown(len(held)))[:, int(start.x.constant) :]
            few = (start.status == Status.TOO_FEW_ROWS) & np.isfinite(held).any(axis=1)
            few &= fixed.all(axis=1)
            start = replace(start, estimated=start.estimated | (few & (start.n_obs > 0)))
        crowded = _crowded(start)
        start = replace(start, estimated=start.estimated | crowded)
        typical, faults, shares = _survey(start, likelihood)
        start = start.failing(faults)
        space: Space = (IndexSpace if start.effects.factors else CoefficientSpace)(start, held)
        with progress_bar(self.progress, self.kind.id.lower(), start.n_groups) as report:
            limits = Limits(self.max_iter, self.tol, report)
            space, point, iterations, pending, separated = climb(
                space, likelihood, typical, start.estimated, limits
            )

        engine, (free,) = space.bind(point)
        linear = free if held is None else _sum(free, space.given())
        active = start.estimated & (space.start.n_obs > 0)
        fit = space.fitted(engine, point, linear, likelihood.working(linear), active)
        lost = separated[:, None] & start.solution.kept & ~fit.solution.kept
        if not fit.effects.factors and not fit.solution.kept.all():
            fit = replace(fit, x=replace(fit.x, slack=start.solution.slack()))
        status, _ = assess(fit.solution, start.x.included)
        status = worst(fit.effects.qualified(status), Status.SEPARATED.where(separated))
        status = np.where(pending | (active & ~fit.solution.finite), Status.NOT_CONVERGED, status)
        unhelped = crowded & (pending | ~separated)
        fit = replace(
            fit,
            status=np.where(start.estimated & ~unhelped, status, start.status),
            estimated=active & fit.solution.finite & ~unhelped,
            means=None,
            kind=self.kind,
        )
        if held is not None:
            lost &= np.isnan(held)
        if len(groups := np.flatnonzero(lost.any(axis=1))):
            lost[groups] |= (fit.aliases(groups) & lost[groups, None, :]).any(axis=2)
        lost |= separated[:, None] & fit.collinear  # A stored fit cannot tell those apart.
        lost = lost if held is None else lost & np.isnan(held)
        return GLMFit.of(
            fit,
            estimator=self,
            start=given,
            likelihood=likelihood,
            linear=linear,
            rows=engine,
            iterations=iterations,
            counted_shares=shares,
            offset=self.offset,
            undetermined=lost if separated.any() else None,
        )


def _crowded(start: Fit) -> Array:
    """The groups with more dummies than rows, but a lower rank. Separation may take some away."""
    window, solution = start.inputs.window, start.solution
    few = (start.status == Status.TOO_FEW_ROWS) & ~start.estimated & (solution.df_resid > 0)
    full = solution.n >= ((window and window.min_rows) or 0)
    return np.asarray(few & full & bool(start.x.levels))


def _looked_up(values: Array, rows: Rows) -> Column:
    return rows.lookup(values)


def _sum(first: ColumnKernel, second: ColumnKernel) -> ColumnKernel:
    return lambda rows: first(rows) + second(rows)


def _survey(start: Fit, likelihood: Likelihood) -> tuple[Array, Array, Array]:
    """Each group's mean response, what rules its fit out, and whether it repeats a share."""
    engine, are_trials = start.engine, likelihood.family.kind.weighs_trials
    counts = engine.slot if isinstance(engine, FrequencyEngine) and are_trials else None

    def kernel(rows: Rows) -> Summands:
        y = likelihood.y(rows)
        sums = likelihood.weighted(rows, rows.stack(1.0, y, likelihood.index(rows, 0 * y)))
        shares = [y * (1 - y) * (rows.column(counts) - 1)] if counts else []
        return Summands(totals=sums, peaks=rows.stack(-y, y, *shares))

    valid = start.status < Status.NON_FINITE
    _, totals, peaks = engine.sum(kernel, valid)
    low = peaks[:, 0] > 0 if likelihood.family.takes_zero else peaks[:, 0] >= 0
    typical = totals[:, 1] / totals[:, 0]
    tiny = (typical > 0) & (typical < _LEAST_MEAN)
    faults = worst(
        Status.RESPONSE_OUT_OF_RANGE.where(low | (peaks[:, 1] > likelihood.family.most)),
        Status.NON_FINITE.where(tiny | ~np.isfinite(totals[:, 2])),
    )
    return typical, faults, np.asarray((peaks[:, 2:] > 0).any(axis=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMFit(Fit):
    """Its residuals are Pearson's, and their mean square is the dispersion."""

    estimator: GLM
    start: Fit
    likelihood: Likelihood
    linear: ColumnKernel  # a used row's index, but for the offset
    rows: Engine  # which has what that reads
    iterations: Array
    counted_shares: Array  # the groups in which a frequency repeats a row that is not 0 or 1
    offset: Variable | None = None
    undetermined: Array | None = None  # after separation
    models_errors = True

    def cautions(self, label: str, df: Array) -> Cautions:
        found = {_SHARES: self.counted_shares} if label.startswith("HC") else {}
        weighted = self.likelihood.prior is not None and self.fading is None
        return {**found, **self.likelihood.family.cautions(self, weighted)}

    @property
    def information(self) -> Array:
        known = self.kind.small_samples.known_variance
        dispersion = np.ones(self.n_groups) if known else self.error_variance
        shape = np.eye(len(self.x)) if self.fading is None else self.fading.meat
        return np.asarray(dispersion[:, None, None] * shape)

    @property
    def total_squares(self) -> Array:
        # One row that is far off can have any Pearson residual, but has no large score.
        return self.explained + np.minimum(self.solution.sse, 1e6 * self.solution.n)

    def with_separated(self) -> Engine | None:
        if self.effects.factors or self.undetermined is None:
            return super().with_separated()
        return unrestricted(self.engine)

    def deviance(self, rows: Rows) -> Column:
        own, index = self.likelihood, rows.once(self.index)
        return own.weighted(rows, own.family.fit_of(rows, own.y(rows), index)[0])

    def from_wider(self, start: Fit) -> Fit:
        return replace(self.estimator, progress=False).estimate(start)

    @property
    def given_weight(self) -> ColumnKernel | None:
        return self.likelihood.prior

    def bias(self) -> Array | None:
        return self.likelihood.family.bias(self)

    def holding(self, held: Array) -> Fit:
        return self.estimator.estimate(self.start, held)

    def squares_added(self, cost: Array) -> Array:
        return np.zeros(self.n_groups)  # Its deviance is already that of the held coefficients.

    def _fit_at(self, linear: ColumnKernel, active: Array) -> Array:
        """(4, groups) the deviance, the log-likelihood, its slope and its curvature."""
        likelihood, family = self.likelihood, self.likelihood.family

        def kernel(rows: Rows) -> Summands:
            y, index = likelihood.y(rows), likelihood.index(rows, linear(rows))
            values = rows.stack(*family.fit_of(rows, y, index), *family.local(rows, y, index)[:2])
            return Summands(totals=likelihood.weighted(rows, values))

        return only(active, self.rows.sum(kernel, active).totals).T

    def _null_deviance(self) -> Array:
        """The deviance with only the offset, and a constant if the model has one."""
        likelihood, active = self.likelihood, self.estimated.copy()

        def means(rows: Rows) -> Summands:
            y = likelihood.y(rows)
            return Summands(
                totals=likelihood.weighted(rows, rows.stack(1.0, y, likelihood.index(rows, 0 * y)))
            )

        level, deviance = np.zeros(self.n_groups), np.full(self.n_groups, np.nan)
        if self.spans_constant:
            total, y, offset = self.rows.sum(means, active).totals.T
            level = likelihood.family.index_of(y / total) - offset / total
        reach, last = np.ones(self.n_groups), np.zeros(self.n_groups)
        for _ in range(200):
            found, _, slope, curvature = self._fit_at(partial(_looked_up, level), active)
            deviance = np.where(active, found, deviance)
            reach *= np.where(slope * last < 0, 0.5, 1.2)
            last = np.clip(slope / curvature, -reach, reach)
            if not (active := active & self.spans_constant & (np.abs(last) > 1e-8)).any():
                break
            level += np.where(active, last, 0.0)
        return deviance

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        deviance, log_likelihood, _, curvature = self._fit_at(self.linear, self.estimated)
        deviance = np.where(self.solution.perfect, 0 * deviance, np.maximum(deviance, 0.0))
        null, k, blank = self._null_deviance(), self.n_parameters, np.full(self.n_groups, np.nan)
        size = np.where(np.isnan(log_likelihood), curvature, np.abs(log_likelihood))
        varies = (self.df > 0) & (self.sound | (null > 1e-20 * size))
        numbers = {
            "df_resid": only(self.estimated, self.df),
            "r_squared": only(varies, 1 - deviance / null),
            "sigma": only(self.estimated, np.sqrt(self.solution.mse)),
            "sse": deviance,
            "log_likelihood": log_likelihood,
            "aic": -2 * log_likelihood + 2 * k,
            "bic": -2 * log_likelihood + np.log(self.solution.n) * k,
            "iterations": self.iterations,
        }
        return (
            numbers
            | self.effects.counts()
            | (self.fading.summary() if self.fading else {})
            | ({"r_squared_within": blank} if self.effects.factors else {})
        )

    def summary(self) -> dict[str, Array]:
        return self._numbers
