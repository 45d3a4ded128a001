"""Errors whose covariance is known, at least up to a factor."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from polars_het.common import checks, linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.types import Array, OneColumn
from polars_het.covariance.sandwich import Covariance, KnownNoise, Meat
from polars_het.engine.seam.rows import Rows, Summands, Vector
from polars_het.fitting.fit import Fit
from polars_het.fitting.omega import covariance_matrix, stack_rows
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


@dataclass(frozen=True, eq=False)
class Known:
    """A `cov` for errors with the covariance σ²Ω, where Ω is known.

    `omega` is a column of relative variances, or an n×n array. The meat is σ²X′ΩX. Unless
    `sigma2` is given, which makes inference normal, σ² is e′e/tr((I − H)Ω).

    Examples
    --------
    >>> workers.het.ols("lwage", "educ", cov=het.Known(pl.col("educ") ** 2))["cov"][0]
    'known'
    """

    omega: OneColumn | ArrayLike
    sigma2: float | None = None

    def __post_init__(self) -> None:
        if self.sigma2 is not None:
            checks.number("sigma2", self.sigma2, 0)

    def _bind(self, inputs: Inputs) -> Covariance:
        if isinstance(self.omega, str | pl.Expr):
            return KnownVariances(self.sigma2, inputs.number("omega", self.omega))
        return KnownMatrix(self.sigma2, covariance_matrix(self.omega, definite=False))


@dataclass(frozen=True, eq=False)
class KnownCovariance(Covariance):
    sigma2: float | None

    label = "known"
    traits: ClassVar[Collection[str]] = (Trait.KNOWN,)

    def _scaled(
        self, fit: Fit, matrix: Array, trace: Array, invalid: Array, omega: Variable | None = None
    ) -> Meat:
        solution = fit.solution
        scale = solution.sse / (trace - linalg.diagonal(matrix).sum(axis=1))
        df = fit.df
        if self.sigma2 is not None:
            scale, df = np.full(len(df), self.sigma2), np.full(len(df), np.inf)
        failure = worst(
            Status.NONPOSITIVE_VARIANCE.where(invalid | ~(scale > 0)),
            Status.NON_FINITE.where(~np.isfinite(trace)),
        )
        known = None if omega is None else KnownNoise(scale, omega)
        return Meat(
            scale[:, None, None] * matrix, df, failure, known=known, normal=self.sigma2 is not None
        )


@dataclass(frozen=True, eq=False)
class KnownVariances(KnownCovariance):
    omega: Variable

    def variance_variables(self) -> list[Variable]:
        return [self.omega]

    def meat(self, fit: Fit) -> Meat:
        solution, weight, slot = fit.solution, fit.weight, self.omega.slot

        def kernel(rows: Rows) -> Summands:
            omega = rows.column(slot) if weight is None else rows.column(slot) * weight(rows)
            totals = rows.stack(omega, rows.indicator(omega <= 0))
            return Summands(solution.project(rows)[0], omega, totals=totals)

        matrix, totals, _ = fit.engine.sum(kernel, fit.sound)
        return self._scaled(fit, matrix, totals[:, 0], totals[:, 1] > 0, self.omega)


@dataclass(frozen=True, eq=False)
class KnownMatrix(KnownCovariance):
    omega: Array
    ordered = True

    traits = (Trait.KNOWN, Trait.MATRIX)

    def meat(self, fit: Fit) -> Meat:
        solution, k = fit.solution, len(fit.x)

        def kernel(rows: Rows) -> Vector:
            weight = 1.0 if fit.weight is None else fit.weight(rows)
            return rows.stack(solution.weighted(rows, solution.project(rows)[0]), weight)

        stacked = stack_rows(fit.engine, kernel, len(self.omega), fit.sound)
        q, weights = stacked.values[:, :, :-1], stacked.values[:, :, -1]
        matrix, trace = np.zeros((fit.n_groups, k, k)), np.zeros(fit.n_groups)
        matrix[stacked.groups] = linalg.transpose(q) @ (self.omega @ q)
        trace[stacked.groups] = weights @ np.diag(self.omega)
        return self._scaled(fit, matrix, trace, trace <= 0)
