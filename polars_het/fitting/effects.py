"""What a fit leaves to its absorbed effects, and the answers of one that has none."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.core import FitCore
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.rounding import resolutions
from polars_het.fitting.solution import Solution
from polars_het.model.variables import Variable

Pooling: TypeAlias = Callable[[Array, np.ufunc], Array]
"""Combines values over the groups that are segments of one model, and gives each the result."""


def unpooled(values: Array, _: np.ufunc) -> Array:
    return values


class Effects:
    """No effects. `absorbing` has those that are estimated, and those that were stored."""

    @property
    def factors(self) -> Sequence[Variable]:
        return ()

    @property
    def tables(self) -> Sequence[pl.DataFrame]:
        """For each factor, a row for each level of each group."""
        return ()

    def steps(self, fit: FitCore) -> Sequence[Step]:
        """They add the slots that a prediction reads."""
        return ()

    def origin(self, fit: FitCore) -> Array | None:
        """(groups, k) what a prediction subtracts from the regressors."""
        offset = fit.solution.offset
        return None if offset is None else offset[:, :-1]

    def rise(self, fit: FitCore, rows: Rows) -> Column:
        """A prediction, less a constant of its group."""
        return fit.solution.rise(rows, fit.x.problem)

    def predicted(self, fit: FitCore, rows: Rows) -> Column:
        return fit.solution.predict(rows, fit.x.problem)

    def level(self, fit: FitCore, rows: Rows) -> Column:
        """What a prediction adds to the slopes times the regressors less their `origin`."""
        return rows.lookup(fit.solution.centres[:, -1])

    def is_known(self, rows: Rows) -> Column:
        """Whether a row's levels have estimates."""
        return rows.stack(1.0)[0] > 0

    def with_bounded(self, fit: FitCore) -> Engine | None:
        """The engine with the rows that they left out at a bound of the response, if any."""
        return None

    def rarity(self, rows: Rows) -> Column:
        """Σ1/n over a row's levels, which is about their estimates' variance over its error's."""
        return 0.0

    def fitted_values(self, fit: FitCore) -> ColumnKernel:
        solution, x = fit.solution, fit.x.problem
        return lambda rows: solution.predict(rows, x)

    def deviation(self, fit: FitCore, rows: Rows) -> Column:
        return fit.solution.deviation(rows, fit.x.explaining(fit.y))

    def relations(self, fit: FitCore) -> Array:
        """(groups, k, p) combinations of the regressors that made some terms collinear."""
        dropped = np.flatnonzero(fit.collinear.any(axis=0))
        return fit.solution.basis[:, :-1, dropped] * fit.collinear[:, None, dropped]

    def related(self, rows: Rows) -> Column:
        """What those combinations would be for this row, if it were like the fit's own."""
        return 0.0

    def is_estimable(self, fit: FitCore, rows: Rows) -> Column:
        """Whether a row keeps the relations, so that the dropped terms do not matter to it."""
        assert fit.x.slack is not None
        relations, x = self.relations(fit), fit.x.problem.less(rows, self.origin(fit))
        rates = 1e-8 + 8 * resolutions([column.precision for column in fit.x.columns])
        sizes = rows.stack(*(abs(x[i]) * rate for i, rate in enumerate(rates)))
        allowed = rows.transform(sizes + rows.lookup(fit.x.slack), np.abs(relations))
        gaps, kept = rows.transform(x, relations) - self.related(rows), True
        for j in range(relations.shape[2]):
            kept = (abs(gaps[j]) <= allowed[j]) & kept
        return kept | rows.lookup(np.asarray(~fit.collinear.any(axis=1)))

    def under(self, solution: Solution) -> "Effects":
        """The effects that go with other coefficients."""
        return self

    def of_terms(self, places: list[int], solution: Solution, x: Regressors) -> "Effects":
        """The effects in a fit of only some variables, with the response last."""
        return self

    def qualified(self, status: Array) -> Array:
        """A fit's status, with what its effects have to add."""
        return status

    def summary(self, fit: FitCore) -> dict[str, Array]:
        return {}

    def counts(self) -> dict[str, Array]:
        """The part of the summary that is the same for every estimator."""
        return {}

    def cluster_degrees(self, fit: FitCore, slots: Sequence[str], pooled: Pooling) -> Array:
        """Their df, when a factor that is nested in one of these clusterings costs none."""
        return np.zeros(fit.n_groups)

    @property
    def has_leverage(self) -> bool:
        return True

    def leverage(self, fit: FitCore, own: ColumnKernel, rough: bool) -> tuple[Engine, ColumnKernel]:
        """The regressors' `own` leverage plus theirs, and an engine that has its slots."""
        return fit.engine, own

    def hat_rows(self, fit: FitCore, cluster: str | None) -> tuple[Engine, VectorKernel]:
        """A row's (q, e), where QQ′ is the whole hat matrix but for effects nested in the clusters.

        The fit's own k coordinates come last in q.
        """
        project = fit.solution.project

        def kernel(rows: Rows) -> Vector:
            return rows.stack(*project(rows))

        return fit.engine, kernel

    def swept(self, fit: FitCore, kernel: VectorKernel) -> tuple[Engine, VectorKernel]:
        """Further variables less their effects."""
        return fit.engine, kernel
