"""The fit in which some coefficients are held at their shrunken values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.covariance.posterior import PosteriorErrors
from polars_het.estimators.base import Estimator
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind
from polars_het.fitting.solution import Solution
from polars_het.model.variables import Variable
from polars_het.pooling.families import Families

SUFFIX = ", shrunken"
UNKNOWN = ("df_resid", "sigma", "log_likelihood", "aic", "bic")
"""What no summary has, as it is not known how many parameters a shrunken group has spent."""


@dataclass(frozen=True, eq=False)
class Shrinkage(Estimator):
    """It only names a fit. A `Revision` applies `Borrowed`, as that needs all groups."""

    separate: Estimator
    traits = (Trait.SHRUNKEN,)

    @property
    def kind(self) -> FitKind:
        return self.separate.kind

    @property
    def label(self) -> str:
        return self.separate.label + SUFFIX


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShrunkenFit(Fit):
    separate: Fit
    cost: Array  # what holding the coefficients added to the sum of squared residuals
    has_leverage = False

    @property
    def models_errors(self) -> bool:
        return self.separate.models_errors

    @property
    def offset(self) -> Variable | None:
        return self.separate.offset

    @property
    def undetermined(self) -> Array | None:
        return self.separate.undetermined

    def summary(self) -> dict[str, Array]:
        separate, summary = self.separate, dict(self.separate.summary())
        cost = separate.squares_added(self.cost)
        if self.kind.loss == "squares":
            total = separate.explained + summary["sse"]
            if separate.effects.factors:
                summary["r_squared_within"] = summary["r_squared_within"] - cost / total
                total = summary["sse"] / (1 - summary["r_squared"])
            summary["r_squared"] = summary["r_squared"] - cost / total
        summary["sse"] = summary["sse"] + cost
        return summary | dict.fromkeys(UNKNOWN, np.full(self.n_groups, np.nan))


@dataclass(frozen=True, eq=False)
class Borrowed:
    """What each group takes from its family. It applies to a fit of any of those groups."""

    keys: pl.DataFrame
    names: Sequence[str]
    values: Array  # (groups, k), NaN for a term that is not held
    variances: Array
    status: Array

    @staticmethod
    def of(families: Families) -> "Borrowed":
        evidence, (values, variances, _) = families.evidence, families.posterior
        return Borrowed(evidence.keys, evidence.names, values, variances, families.status)

    @staticmethod
    def nothing(fit: Fit) -> "Borrowed":
        blank = np.full((fit.n_groups, len(fit.x)), np.nan)
        return Borrowed(fit.engine.groups.keys, fit.x.names, blank, blank, fit.status)

    def applied(self, fit: Fit) -> Fit:
        groups = fit.places_among(self.keys, "shrink")
        values, variances = (
            self._of_terms(each[groups], fit) for each in (self.values, self.variances)
        )
        status, fit = self.status[groups], fit.holding(values)
        solution, cost = _holding(fit.solution, only(fit.estimated, values))
        solution, levelled = _through_means(solution, fit, values)
        shrunken = _ShrunkenFit.of(fit, separate=fit, cost=cost)
        shrunken = replace(
            shrunken,
            solution=solution,
            status=np.where(fit.status == Status.SEPARATED, fit.status, status),
            estimated=fit.estimated | levelled,
            effects=fit.effects.under(solution),
            means=None,
        )
        PosteriorErrors.state(shrunken, values, variances, worst(status, fit.status))
        return shrunken

    def _of_terms(self, table: Array, fit: Fit) -> Array:
        """A fit of fewer groups may have fewer dummies."""
        if fit.x.names == self.names:
            return table
        places = {name: place for place, name in enumerate(self.names)}
        padded = np.pad(table, [(0, 0), (0, 1)], constant_values=np.nan)
        return padded[:, [places.get(name, -1) for name in fit.x.names]]


def _holding(solution: Solution, values: Array) -> tuple[Solution, Array]:
    """Least squares with the finite `values` fixed, and by how much its squares are larger."""
    held, constant = np.isfinite(values), solution.problem.constant
    change = np.where(held, values - solution.coefficients, 0.0)
    free = solution.kept & ~held
    if len(coupled := np.flatnonzero(free[:, 1:].any(axis=1) & held.any(axis=1))):
        change[coupled] = _least_change(solution, coupled, change[coupled], held[coupled])
    # The first entry was the intercept's, and becomes that of the centred variables' constant.
    shift = linalg.inner(change, solution.centres[:, :-1]) if constant else 0.0
    first = -linalg.inner(solution.factor[:, 0, 1:-1], change[:, 1:])
    change[:, 0] = np.where(free[:, 0], first, change[:, 0] + shift)

    moved = linalg.times(solution.factor[:, :-1, :-1], change)
    cost = linalg.inner(moved * moved, np.where(solution.kept, solution.pivots[:, :-1], 0.0))
    slopes = solution.slopes + change
    slopes[:, constant:] = np.where(held, values, slopes)[:, constant:]
    return _with_slopes(solution, held.sum(axis=1) > 0, slopes, held, solution.sse + cost), cost


def _least_change(solution: Solution, groups: Array, change: Array, held: Array) -> Array:
    """The change of all coefficients that moves the fitted values least."""
    kept, relations = solution.kept[groups], solution.basis[groups, :-1, :-1].copy()
    relations[:, 0] -= linalg.times(linalg.transpose(relations), solution.centres[groups, :-1])
    # A dropped term changes along the relation that made it collinear, which costs nothing.
    costless = linalg.times(relations, np.where(kept, 0.0, change))
    loadings, bound = solution.loadings[groups], held & kept
    rows, lengths, _ = linalg.orthonormalise_rows(
        loadings * bound[:, :, None], np.where(bound, change - costless, 0.0)
    )
    steps = linalg.times(loadings, linalg.times(linalg.transpose(rows), lengths))
    return np.where(held, change, np.where(kept, costless + steps, 0.0))


def _through_means(solution: Solution, fit: Fit, values: Array) -> tuple[Solution, Array]:
    """A group that could not be fitted needs only its level, once its slopes are given."""
    listed, held = fit.x.shown(fit.n_groups), np.isfinite(values)
    if fit.means is None or fit.estimated.all():
        return solution, np.zeros(fit.n_groups, dtype=bool)
    slopes, centres = np.nan_to_num(values), solution.centres
    means = fit.means - centres
    slopes[:, 0] = np.where(
        held[:, 0] | (not fit.x.constant),
        values[:, 0] + linalg.inner(slopes, centres[:, :-1]) - centres[:, -1],
        means[:, -1] - linalg.inner(slopes[:, 1:], means[:, 1:-1]),
    )
    chosen = np.isfinite(slopes[:, 0] + means[:, -1]) & (held | ~listed)[:, 1:].all(axis=1)
    chosen &= ~fit.estimated
    solution = _with_slopes(solution, chosen, slopes, listed, np.zeros(fit.n_groups))
    solution.basis[chosen, :, :-1] = np.eye(len(fit.x) + 1, len(fit.x))
    return solution, chosen


def _with_slopes(
    solution: Solution, groups: Array, slopes: Array, known: Array, sse: Array
) -> Solution:
    """The solution with these groups' slopes set. A dropped term that is `known` counts as kept."""
    basis, pivots, dependent = (
        each.copy() for each in (solution.basis, solution.pivots, solution.dependent)
    )
    np.copyto(basis[:, :-1, -1], -slopes, where=groups[:, None])
    revived = known & dependent[:, :-1] & groups[:, None]
    pivots[:, :-1][revived], dependent[:, :-1][revived] = 1.0, False
    np.copyto(pivots[:, -1], sse, where=groups)
    np.copyto(dependent[:, -1], sse == 0, where=groups)
    unrounded = np.where(groups, 0.0, solution.unrounded)
    return replace(solution, basis=basis, pivots=pivots, dependent=dependent, unrounded=unrounded)
