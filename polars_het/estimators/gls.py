"""Generalised least squares, as least squares on whitened rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.capabilities import Capability as Can
from polars_het.common.refusals import NEEDS_DUMMIES, Trait
from polars_het.common.status import Status
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, value_names
from polars_het.engine.seam.groups import GROUP, join_groups
from polars_het.engine.seam.rows import Rows, Vector, VectorKernel
from polars_het.estimators.base import Estimator
from polars_het.fitting.estimates import Estimates
from polars_het.fitting.fit import Fit
from polars_het.fitting.kinds import FitKind, reweighted_kind
from polars_het.fitting.omega import POSITION, stack_rows
from polars_het.fitting.regression import regress
from polars_het.fitting.rounding import Precision
from polars_het.fitting.solution import Problem
from polars_het.model.variables import PREFIX


def gls_kind(name: str) -> FitKind:
    """The kind of a fit whose errors have a stated structure."""
    return (
        reweighted_kind(f"GLS ({name})", "`gls` fit")
        .lacking([Can.ABSORB], NEEDS_DUMMIES, "`gls`")
        .lacking(
            [Can.KNOWN_ERRORS],
            "it has no meaning where `omega` already states the disturbances' covariance; use "
            "cov='classical', or het.Known on an `ols` fit.",
        )
    )


KIND = gls_kind("known covariance")


class Whitening(Estimator):
    ordered = True


class Correlation(NamedTuple):
    """What a whitening took out of the errors."""

    log_determinant: Array
    inflation: Array | float = 1.0  # a raw error's variance over a whitened one's
    parameters: Mapping[str, Array] = {}
    n_estimated: int = 0  # of those, besides the variance of a whitened error


@dataclass(frozen=True, eq=False, kw_only=True)
class WhitenedFit(Fit):
    correlation: Correlation
    models_errors = True

    @property
    def error_variance(self) -> Array:
        return super().error_variance * self.correlation.inflation

    @property
    def n_parameters(self) -> Array:
        return super().n_parameters + self.correlation.n_estimated

    @property
    def log_likelihood(self) -> Array:
        return super().log_likelihood - self.correlation.log_determinant / 2

    def variance_equation(self) -> Estimates | None:
        values = dict(self.correlation.parameters)
        return Estimates.without_errors(values, self.n_obs, self.status) if values else None


def origin_of(start: Fit) -> Array | None:
    """The means. Whitening mixes rows, so an offset must go first, while that is exact."""
    return start.solution.means if start.x.constant else None


def deviations(start: Fit) -> VectorKernel:
    """The regressors and the response, less their origin and times √w."""
    solution, origin = start.solution, origin_of(start)

    def kernel(rows: Rows) -> Vector:
        return solution.weighted(rows, solution.problem.less(rows, origin))

    return kernel


def attach(engine: Engine, table: pl.DataFrame, *on: str) -> tuple[Engine, list[str]]:
    """Join the values of a table with GROUP and `on` to the rows. Gives their slots."""
    keys, names = engine.groups.keys, value_names(table)
    slots = [f"{PREFIX}whitening_{name}" for name in names]
    side = pl.DataFrame(
        [key.gather(table.get_column(GROUP)) for key in keys.get_columns()]
        + [
            *map(table.get_column, on),
            *(table[a].alias(b) for a, b in zip(names, slots, strict=True)),
        ]
    )
    return engine.extend(lambda frame: join_groups(frame, side, [*keys.columns, *on])), slots


def whitened_fit(
    start: Fit, engine: Engine, whitened: VectorKernel, failure: Array, correlation: Correlation
) -> Fit:
    """Least squares on the whitened `deviations`, for the sound groups with no failure."""
    ols, failure = start.solution, start.sound * failure
    active = start.sound & (failure == Status.OK)
    precisions = [
        Precision(exact=each.exact) for each in ols.problem.precisions_of(len(start.x) + 1)
    ]
    problem = Problem(
        whitened, constant=False, included=ols.kept, origin=origin_of(start), precisions=precisions
    )
    solution = replace(regress(engine, problem, active), log_weight=ols.log_weight)
    # A group with an exact fit keeps it, whatever the correlation.
    solution = solution.where(start.sound, ols.shifted_to(problem.origin))
    fit = start.refitted(solution, engine=engine).failing(failure)
    values = {name: only(start.sound, value) for name, value in correlation.parameters.items()}
    return WhitenedFit.of(fit, correlation=correlation._replace(parameters=values))


def read(slots: Sequence[str]) -> VectorKernel:
    return lambda rows: rows.columns(slots)


@dataclass(frozen=True, eq=False)
class KnownCorrelation(Whitening):
    """Whitens by the Cholesky factor of the user's matrix."""

    omega: Array

    kind = KIND
    traits = (Trait.MATRIX,)

    def estimate(self, start: Fit) -> Fit:
        from scipy.linalg import solve_triangular

        stacked = stack_rows(start.engine, deviations(start), len(self.omega), start.sound)
        values, width = stacked.values, stacked.values.shape[2]
        log_determinant = np.zeros(start.n_groups)
        # Groups that lack the same rows share a factor.
        patterns, which = np.unique(stacked.present, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            members = np.flatnonzero(which.ravel() == number)
            root = np.linalg.cholesky(self.omega[np.ix_(pattern, pattern)])
            cells = np.ix_(members, pattern)
            columns = values[cells].transpose(1, 0, 2).reshape(len(root), -1)
            solved = solve_triangular(root, columns, lower=True, check_finite=False)
            values[cells] = solved.reshape(len(root), -1, width).transpose(1, 0, 2)
            log_determinant[stacked.groups[members]] = 2 * np.log(np.diag(root)).sum()
        member, position = np.nonzero(stacked.present)
        table = pl.DataFrame(
            {GROUP: stacked.groups[member], POSITION: position}
            | {f"v{i}": values[member, position, i] for i in range(width)}
        )
        engine, slots = attach(stacked.engine, table, POSITION)
        failure = np.zeros_like(start.status)
        return whitened_fit(start, engine, read(slots), failure, Correlation(log_determinant))
