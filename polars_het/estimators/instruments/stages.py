"""The stages of an instrumental fit, and how strong the first are."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.sandwich import Covariance, Joint, Sandwich
from polars_het.estimators.instruments.coordinates import Coordinates
from polars_het.fitting.fit import Fit

_ROUNDING = 1e-7  # of a term's length, in a coefficient that is 0


@dataclass(frozen=True, eq=False)
class TwoStages:
    space: Coordinates
    fit: Fit
    usable: Array  # (groups, k) the regressors that are not collinear as they were given

    @property
    def identified(self) -> Array:
        return np.asarray((self.fit.solution.kept == self.usable).all(axis=1))

    @property
    def x(self) -> Array:
        return self.space.variables[:, self.space.regressors]

    @property
    def residual(self) -> Array:
        return _residual(self.fit, self.x, self.space.y)

    @property
    def endogenous(self) -> Array:
        """(groups, p) the endogenous terms that a group has."""
        return self.usable[:, self.space.n_exogenous :]

    @property
    def spare(self) -> Array:
        """The instruments beyond one for each endogenous term."""
        return np.asarray(self.space.n_instruments - self.endogenous.sum(axis=1))

    @cached_property
    def first(self) -> list[Fit]:
        """The fit of each endogenous term on the exogenous ones and the instruments."""
        return [
            self.space.on_instruments(self.space.variables[:, j]) for j in self.space.endogenous
        ]

    @cached_property
    def conditional(self) -> list[Fit]:
        """The same, after two-stage least squares has taken the other endogenous terms off it."""
        if len(self.first) == 1:
            return self.first
        space, fits = self.space, []
        for own in space.endogenous:
            others = [j for j in space.regressors if j != own]
            present = self.usable[:, [space.regressors.index(j) for j in others], None]
            x, y = space.variables[:, others] * present, space.variables[:, own]
            fit = space.regression(others, x, y, space.axes(space.known(x), space.noise[:, others]))
            fits.append(space.on_instruments(_residual(fit, x, y)))
        return fits


def _residual(fit: Fit, x: Array, y: Array) -> Array:
    return y - linalg.times(linalg.transpose(x), fit.solution.slopes)


def two_stages(space: Coordinates, bases: Array) -> TwoStages:
    """`bases` marks the regressors that give way, where a group cannot estimate all."""
    two = _two_stages(space, np.zeros((len(space.y), len(bases)), dtype=bool))
    if not (idle := ~(two.identified & two.endogenous.all(axis=1))[:, None] & bases).any():
        return two
    without = _two_stages(space, idle)
    as_many = without.endogenous.sum(axis=1) == two.endogenous.sum(axis=1)
    return _two_stages(space, idle & (without.identified & (as_many | ~two.identified))[:, None])


def _two_stages(space: Coordinates, idle: Array) -> TwoStages:
    places = space.regressors
    x, noise = space.variables[:, places] * ~idle[:, :, None], space.noise[:, places].copy()
    noise[:, : space.n_exogenous] = 0.0  # The joint fit has judged those.
    usable = np.asarray(space.axes(x, noise).any(axis=2))
    axes = space.axes(space.known(x) * usable[:, :, None], noise)
    return TwoStages(space, space.regression(places, x, space.y, axes), usable)


class Weights(NamedTuple):
    """GMM's, for the instruments once the exogenous terms have been taken off them."""

    inverse: Array  # (groups, L, L)
    meat: Array  # (groups, K, K)
    failure: Array
    valid: Array


def weights(two: TwoStages, cov: Covariance) -> Weights:
    """GMM's weights, from the residuals of 2SLS, neither centred nor adjusted."""
    space, z = two.space, two.space.instruments
    moments = space.on_instruments(space.y, residual=two.residual)
    moments = replace(
        moments, estimated=moments.estimated & two.identified & ~two.fit.solution.perfect
    )
    sandwich = cov.unadjusted.sandwich(moments)
    tested = _wald(sandwich, _instruments(space, moments))
    inverse = linalg.invert(sandwich.meat.matrix[:, z, z], moments.solution.kept[:, z]).matrix
    needed = two.spare > 0
    failure = worst(sandwich.failure, tested.status) * needed
    return Weights(inverse, sandwich.meat.matrix, failure, np.isfinite(tested.chi2) & needed)


def efficient(two: TwoStages, weights: Weights) -> Fit:
    """GMM has the weighted projections as its instruments. With none to spare it is 2SLS."""
    space, x, z, n = two.space, two.x, two.space.instruments, two.space.n_exogenous
    instruments = np.zeros_like(x)
    instruments[:, :n, :n] = np.eye(n) * two.usable[:, :n, None]
    instruments[:, :n, z] = -weights.meat[:, :n, z] @ weights.inverse
    instruments[:, n:, z] = x[:, n:, z] @ weights.inverse
    instruments = np.where(weights.valid[:, None, None], instruments, space.known(x))
    spanning = space.axes(instruments * two.fit.solution.kept[:, :, None])
    projected = x @ linalg.transpose(spanning) @ spanning
    axes = space.axes(projected * two.fit.solution.kept[:, :, None])
    return space.regression(space.regressors, x, space.y, axes)


def _instruments(space: Coordinates, fit: Fit) -> Array:
    """(groups, K) the instruments among the known terms that are not collinear."""
    return fit.solution.kept & (np.arange(space.n_known) >= space.n_exogenous)


def _wald(sandwich: Sandwich, tested: Array) -> Joint:
    """The test that a regression on all known terms needs none of these."""
    fit = sandwich.fit
    return sandwich.joint(
        np.broadcast_to(np.eye(len(fit.x)), fit.bread.shape), fit.coordinates, tested
    )


def _concerned(space: Coordinates, sandwich: Sandwich) -> Array:
    """(groups, K) the instruments, less those with a coefficient and a variance that are both 0.

    A term that is 0 outside one class of rows has no residual in the other classes, so their
    instruments say nothing of it.
    """
    fit = sandwich.fit
    used = _instruments(space, fit)
    meat = np.where(used[:, :, None] & used[:, None, :], sandwich.meat.matrix, 0.0)
    values, noise = np.where(used, fit.coordinates, 0.0), np.sqrt(sandwich.noise)
    parts = linalg.eliminate(meat, None, ~used, noise)
    left = linalg.times(linalg.transpose(parts.basis), values)
    rounding = _ROUNDING * np.sqrt(linalg.inner(values, values) + fit.solution.sse)
    result: Array = used & ~(parts.dependent & (np.abs(left) <= rounding[:, None]))
    return np.where(result.any(axis=1, keepdims=True), result, used)


def relevance(space: Coordinates, sandwich: Sandwich, tested: Array | None = None) -> Joint:
    """The Wald test of these instruments, or of all."""
    test = _wald(sandwich, _instruments(space, sandwich.fit) if tested is None else tested)
    blind = sandwich.valid & np.isnan(test.chi2) & (space.n_instruments > 0)
    return test._replace(
        status=np.where(test.status, test.status, Status.LEVERAGE_ONE.where(blind))
    )


def first_stage_tests(two: TwoStages, cov: Covariance) -> list[tuple[Joint, Array]]:
    """For each endogenous term, the test of the instruments that concern it, and their number."""
    tests = []
    for sandwich in map(cov.sandwich, two.first):
        tested = _concerned(two.space, sandwich)
        tests.append((relevance(two.space, sandwich, tested), tested.sum(axis=1)))
    return tests


def effective_f(two: TwoStages, cov: Covariance) -> Array:
    """(groups, p) Olea and Pflueger's, in a group that has one endogenous term."""
    z, found = two.space.instruments, []
    for fit in two.first:
        sandwich, explained = cov.sandwich(fit), fit.coordinates[:, z]
        trace, noise = (
            (each * fit.solution.kept)[:, z].sum(axis=1)
            for each in (linalg.diagonal(sandwich.meat.matrix), sandwich.noise)
        )
        known = sandwich.valid & (trace > noise)
        found.append(only(known, linalg.inner(explained, explained) / trace))
    return only(two.endogenous & (two.endogenous.sum(axis=1) == 1)[:, None], np.column_stack(found))


def conditional_f(two: TwoStages, cov: Covariance) -> Array:
    """(groups, p) Sanderson and Windmeijer's."""
    values = []
    for sandwich in map(cov.sandwich, two.conditional):
        test = relevance(two.space, sandwich, tested := _concerned(two.space, sandwich))
        values.append(test.chi2 * test.shrinkage / np.minimum(two.spare + 1, tested.sum(axis=1)))
    return only(two.endogenous & (two.spare >= 0)[:, None], np.column_stack(values))


def strength(two: TwoStages, cov: Covariance) -> Array:
    """The effective F, or with several endogenous terms the least conditional one.

    One that the covariance cannot give counts as 0, unless the instruments fit the term exactly.
    """
    counts, least = two.endogenous.sum(axis=1), np.full(len(two.usable), np.nan)
    for groups, statistic in [(counts == 1, effective_f), (counts > 1, conditional_f)]:
        if (groups := groups & (two.space.n_instruments > 0)).any():
            fits = two.first if statistic is effective_f else two.conditional
            judged = two.endogenous & np.column_stack([fit.sound for fit in fits])
            values = only(judged, np.nan_to_num(statistic(two, cov)))
            least = np.where(groups, np.fmin.reduce(values, axis=1), least)
    return least
