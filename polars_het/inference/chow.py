"""Do the coefficients differ between the segments of a group?

The fit has a group for each segment. Independent segments need no joint model: with b̄ the
precision-weighted mean, the Wald statistic is Σ(b − b̄)′V⁻¹(b − b̄).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common import distributions, linalg
from polars_het.common.status import Status, worst
from polars_het.common.tables import Table, only
from polars_het.common.types import Array
from polars_het.covariance.cluster import Clustered
from polars_het.covariance.hc import Classical, Heteroskedastic
from polars_het.covariance.sandwich import Covariance, Meat, Sandwich
from polars_het.covariance.small_samples import too_few
from polars_het.engine.clusters import group_sums
from polars_het.engine.seam.groups import GROUP, count_groups, parents_of
from polars_het.fitting.estimates import Inference, Outcome
from polars_het.fitting.fit import Fit


@dataclass(frozen=True, eq=False)
class _Segments:
    parents: Array  # each segment's group
    n_groups: int
    used: Array

    def total(self, values: Array) -> Array:
        mask = self.used.reshape(-1, *[1] * (values.ndim - 1))
        return group_sums(np.where(mask, values, 0.0), self.parents, self.n_groups)

    def pooled(self, values: Array, combine: np.ufunc) -> Array:
        """For each segment, the values of its group's used ones, combined."""
        totals = np.zeros(self.n_groups)
        combine.at(totals, self.parents[self.used], values[self.used].astype(np.float64))
        return totals[self.parents]


def _comparable(fit: Fit, segments: _Segments) -> Array:
    """The segments that have every term, and every level that their group has."""
    used = fit.estimated & ~fit.collinear.any(axis=1)
    for levels in fit.x.levels:
        anywhere = replace(segments, used=used).total(levels.present) > 0
        used = used & (levels.present == anywhere[segments.parents]).all(axis=1)
    return np.asarray(used)


def _contrasts(fit: Fit, segments: _Segments, places: list[int]) -> tuple[Array, Array]:
    """The tested coefficients and their directions.

    A tested intercept is taken at the group's mean of the other tested terms. That changes no
    hypothesis, and keeps the digits that a large offset would cost.
    """
    solution = fit.solution
    values, directions = solution.slopes.copy(), solution.orthonormal[:, :-1, :-1].copy()
    if fit.x.constant:
        first = np.zeros(segments.n_groups, dtype=np.intp)
        first[segments.parents[segments.used]] = np.flatnonzero(segments.used)
        tested = np.isin(np.arange(len(fit.x) + 1), [*places, len(fit.x)])
        shift = solution.means[first][segments.parents] * tested - solution.centres
        values[:, 0] += linalg.inner(shift[:, :-1], values) - shift[:, -1]
        directions[:, 0] += linalg.times(linalg.transpose(directions), shift[:, :-1])
    return values[:, places], directions[:, places]


def _meat(fit: Fit, cov: Covariance, segments: _Segments) -> tuple[Meat, Array]:
    """Each segment's block of the meat in the joint model, and that model's df."""
    solution, pooled = fit.solution, segments.pooled
    df = pooled(fit.df, np.add)
    if isinstance(cov, Heteroskedastic):
        return cov.meat(fit, pooled), df
    if not isinstance(cov, Clustered):
        variance = pooled(solution.sse, np.add) / df
        return Meat(variance[:, None, None] * np.eye(len(fit.x)), df), df
    meat = (replace(cov, kind="CR0") if cov.kind == "CR1" else cov).meat(fit)
    count, n = pooled(meat.df + 1, np.add), pooled(solution.n, np.add)
    if cov.kind == "CR1":
        factor = count / (count - 1) * (n - 1) / (n - cov.parameters(fit, pooled))
        meat = meat._replace(matrix=meat.matrix * factor[:, None, None])
    return meat, count - 1


def _require_nested(fit: Fit, slot: str, parents: Array) -> None:
    cells = fit.engine.tally(slot).filter(pl.col("count") > 0)
    if cells.select(slot, parent=parents[cells[GROUP].to_numpy()]).is_duplicated().any():
        raise ValueError(
            "a cluster spans several segments, so they are not independent. Interact the terms "
            "with the segment, as in 'y ~ x * C(segment)', and use `wald`."
        )


def chow(fit: Fit, cov: Covariance, terms: Sequence[str], inference: Inference) -> Table:
    keys, parents = parents_of(fit.engine.groups.keys, len(fit.inputs.keys))
    segments = _Segments(parents, count_groups(keys), fit.estimated)
    segments = replace(segments, used=_comparable(fit, segments))
    if isinstance(cov, Clustered):
        _require_nested(fit, cov.slots[0], parents)
    places = fit.x.places(terms)
    values, directions = _contrasts(fit, segments, places)
    tested = fit.x.shown(fit.n_groups)[:, places]

    if not isinstance(cov, Classical):
        segments = replace(segments, used=segments.used & fit.sound)
    while True:  # A segment with a singular covariance leaves, which changes the joint model's n.
        meat, df = _meat(fit, cov, segments)
        sandwich = Sandwich(fit, cov.label, meat)
        inverse = linalg.invert(directions @ meat.matrix @ linalg.transpose(directions), tested)
        regular = inverse.regular & ~(sandwich.is_blind(directions) & tested).any(axis=1)
        if not isinstance(cov, Classical):
            noise = linalg.times(directions**2, sandwich.noise)
            regular &= sandwich.valid & (linalg.diagonal(inverse.matrix) * noise < 1).all(axis=1)
        if (regular | ~segments.used).all() or isinstance(cov, Classical):
            break
        segments = replace(segments, used=segments.used & regular)

    precision, wanted = inverse.matrix, segments.total(tested) > 0
    values = np.where(tested, values, 0.0)
    common = linalg.invert(segments.total(precision), wanted)
    mean = linalg.times(common.matrix, segments.total(linalg.times(precision, values)))
    gaps = values - mean[parents]
    chi2 = segments.total(linalg.inner(gaps, linalg.times(precision, gaps)))

    count = segments.total(np.ones(fit.n_groups))
    m, residual_df = wanted.sum(axis=1) * (count - 1), segments.total(df) / count
    df = inference.df(residual_df)
    status = worst(
        Status.NOT_CONVERGED.where(segments.total(fit.status == Status.NOT_CONVERGED) > 0),
        Status.NO_VARIATION.where(m < 1),
        Status.NONPOSITIVE_VARIANCE.where((m >= 1) & ~common.regular),
        Status.PERFECT_FIT.where((m >= 1) & (segments.total(fit.solution.sse) == 0)),
        Status.TOO_FEW_ROWS.where(segments.total(fit.df) <= 0),
    )
    chi2 = only(status <= Status.NOT_CONVERGED, chi2)
    p_value = distributions.f_tail(chi2 / m, m, df)
    outcome = Outcome("chow", chi2 / m, "F", p_value, status, m, df)
    if inference.dist == "normal":
        outcome = Outcome("chow", chi2, "chi2", p_value, status, m)
    few = too_few(cov.label, inference.dist == "normal", residual_df, m)
    cautions = {text: groups & np.isfinite(p_value) for text, groups in few.items()}
    return replace(outcome.table(segments.total(fit.n_obs)), keys=keys, cautions=cautions)
