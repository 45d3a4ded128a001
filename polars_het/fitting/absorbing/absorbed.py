"""The effects of a fit whose rows are at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.status import Status, worst
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.absorbing.dummies import orthonormal_dummies
from polars_het.fitting.absorbing.estimated import RELATIONS, EstimatedEffects, dropped_relation
from polars_het.fitting.absorbing.sweeping import Swept
from polars_het.fitting.core import FitCore
from polars_het.fitting.effects import Pooling
from polars_het.fitting.regression import regress
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.solution import Solution
from polars_het.model.variables import Variable

_LEVERAGE_LEVELS, _ROUGH_LEVELS = 10_000, 300
_FAR = 1e4  # residuals. Beyond so many, an offset of x′b would cost a prediction digits.


@dataclass(frozen=True, eq=False)
class Absorbed(EstimatedEffects):
    sweep: Swept  # of the regressors and the response
    centre: Array  # (groups, m) what was subtracted from those beforehand
    solution: Solution
    x: Regressors

    @property
    def factors(self) -> Sequence[Variable]:
        return self.sweep.panel.variables

    @cached_property
    def _collinear(self) -> Array:
        return self.x.shown(len(self.centre)) & ~self.solution.kept

    @cached_property
    def _origin(self) -> Array:
        """The regressors' means where those matter, and otherwise 0."""
        solution, means = self.solution, self.centre[:, :-1]
        typical = np.sqrt(solution.sse / solution.n / np.exp(solution.log_weight / solution.n))
        far = linalg.inner(np.abs(means), np.abs(solution.slopes)) > _FAR * typical
        return np.where((far | self._collinear.any(axis=1))[:, None], means, 0.0)

    def origin(self, fit: FitCore) -> Array:
        return self._origin

    def _of_levels(self, shares: Array, *origins: Array) -> list[list[Array]]:
        """From each origin, the effects in a combination of the variables."""
        panel = self.sweep.panel
        first, *rest = panel.identification.normalised(self.sweep.effects_of(shares))
        constants = (
            linalg.inner(self.centre - np.pad(o, [(0, 0), (0, 1)]), shares) for o in origins
        )
        return [[first + each[panel.factors[0].groups], *rest] for each in constants]

    @cached_property
    def tables(self) -> Sequence[pl.DataFrame]:
        panel, origin, slack = self.sweep.panel, self._origin, self.x.slack
        estimates, at_origin = self._of_levels(self.solution.basis[:, :, -1], 0 * origin, origin)
        related = [np.zeros(factor.size) for factor in panel.factors]
        if slack is not None:
            relation = dropped_relation(self.solution, self._collinear, slack)
            (related,) = self._of_levels(np.pad(relation, [(0, 0), (0, 1)]), origin)
        parts = panel.identification.connected_sets()
        relations = panel.identification.random_relations()
        return [
            pl.DataFrame(
                {
                    GROUP: factor.groups,
                    variable.slot: factor.values,
                    "estimate": estimates[j],
                    "n_obs": np.nan_to_num(factor.totals(panel.copies), posinf=0).astype(np.int64),
                    "part": parts[j].astype(np.int64),
                    "at_origin": at_origin[j],
                    "related": related[j],
                    **dict(zip(RELATIONS, relations[j].T, strict=True)),
                }
            )
            for j, (variable, factor) in enumerate(zip(self.factors, panel.factors, strict=True))
        ]

    def fitted_values(self, fit: FitCore) -> ColumnKernel:
        residual, y = fit.solution.unweighted_residual, fit.y.slot
        return lambda rows: rows.column(y) - residual(rows)

    def deviation(self, fit: FitCore, rows: Rows) -> Column:
        exact = fit.solution.unweighted_residual(rows)  # on the rows that were used
        return rows.where(exact == exact, exact, fit.response(rows) - self.predicted(fit, rows))

    def with_bounded(self, fit: FitCore) -> Engine | None:
        return self.sweep.panel.with_bounded(fit.engine)

    def under(self, solution: Solution) -> "Absorbed":
        return replace(self, solution=solution)

    def of_terms(self, places: list[int], solution: Solution, x: Regressors) -> "Absorbed":
        return Absorbed(self.sweep.chosen(places), self.centre[:, places], solution, x)

    def qualified(self, status: Array) -> Array:
        return worst(status, Status.NOT_CONVERGED.where(~self.sweep.converged.all(axis=1)))

    def summary(self, fit: FitCore) -> dict[str, Array]:
        mean = replace(Regressors.constant_alone().explaining(fit.y), weight=fit.weight)
        sse, explained = fit.solution.sse, fit.explained
        r_squared = only(fit.estimated & (fit.df > 0), 1 - sse / regress(fit.engine, mean).sse)
        return {
            "r_squared": r_squared,
            "r_squared_within": only(np.isfinite(r_squared), explained / (explained + sse)),
            **self.counts(),
        }

    def counts(self) -> dict[str, Array]:
        sweep = self.sweep
        return {"n_singletons": sweep.panel.n_singletons, "sweeps": sweep.iterations.max(axis=1)}

    def cluster_degrees(self, fit: FitCore, slots: Sequence[str], pooled: Pooling) -> Array:
        panel = self.sweep.panel
        free = [pooled(~each, np.maximum) > 0 for each in panel.nested_in(fit.engine, slots)]
        return np.maximum(pooled(panel.identification.degrees_of(free), np.add), 1)

    @property
    def has_leverage(self) -> bool:
        return self.sweep.projection.leverage_levels <= _LEVERAGE_LEVELS

    def leverage(self, fit: FitCore, own: ColumnKernel, rough: bool) -> tuple[Engine, ColumnKernel]:
        projection, weight = self.sweep.projection, fit.weight or (lambda _: 1.0)
        if not (rough or self.has_leverage):
            raise ValueError(
                f"both absorbed factors have over {_LEVERAGE_LEVELS:,} connected levels, which "
                "is too many for leverages; use cov='HC1' or het.Cluster"
            )
        exact = not rough or projection.leverage_levels <= _ROUGH_LEVELS
        variances = projection.variances if exact else projection.swept_variances
        engine, (slot,) = self.sweep.panel.write(fit.engine, variances[None])
        return engine, lambda rows: own(rows) + rows.column(slot) * weight(rows)

    def hat_rows(self, fit: FitCore, cluster: str | None) -> tuple[Engine, VectorKernel]:
        panel, (_, own) = self.sweep.panel, super().hat_rows(fit, cluster)
        nested = panel.nested_in(fit.engine, [] if cluster is None else [cluster])
        inside = [bool(each[fit.sound].all()) for each in nested]
        if all(inside):
            return fit.engine, own
        stays = replace(
            self.sweep.projection, factors=list(compress(panel.factors, inside)), patterns={}
        )
        engine, dummies = orthonormal_dummies(fit, panel, [not each for each in inside], stays)

        def kernel(rows: Rows) -> Vector:
            return rows.stack(dummies(rows), own(rows))

        return engine, kernel

    def swept(self, fit: FitCore, kernel: VectorKernel) -> tuple[Engine, VectorKernel]:
        panel = self.sweep.panel
        swept = Swept.of(panel, self.sweep.projection, panel.read(fit.engine, kernel))
        engine, slots = panel.write(fit.engine, swept.values)
        return engine, lambda rows: rows.columns(slots)
