"""The same model fitted again: with other weights, or to another response."""

from dataclasses import dataclass, replace

import numpy as np

from polars_het.common import linalg
from polars_het.common.tables import only
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress
from polars_het.fitting.solution import Solution


def displacement(base: Solution, other: Solution) -> Array:
    """The other's coefficients less the base's, in the base's orthonormal coordinates."""
    change = linalg.times(base.factor, base.basis[:, :, -1] - other.basis[:, :, -1])[:, :-1]
    return np.where(base.kept, change * np.sqrt(base.pivots[:, :-1]), 0.0)


def with_coefficients(start: Fit, basis: Array) -> Fit:
    """The first fit, with residuals and fitted values from the last column of another basis."""
    return replace(start, solution=replace(start.solution, basis=basis))


@dataclass(frozen=True, eq=False)
class Refits:
    """The trials of an iteration. They keep the statuses of the `start`, until it is refitted."""

    start: Fit

    def _weight(self, factor: ColumnKernel) -> ColumnKernel:
        given = self.start.solution.problem.weight
        return factor if given is None else lambda rows: given(rows) * factor(rows)

    def reweighted(self, engine: Engine, factor: ColumnKernel, last: Fit, active: Array) -> Fit:
        """The fit with its first weights times a factor. Other groups keep the `last` solution."""
        problem = replace(self.start.solution.problem, weight=self._weight(factor))
        solution = regress(engine, problem, active, start=last.solution)
        return replace(self.start, engine=engine, weight=problem.weight, solution=solution)

    def better(self, trial: Fit, chosen: Array, last: Fit) -> Fit:
        """What the next trial should start from, if only some groups' trials succeeded."""
        return replace(trial, solution=trial.solution.where(chosen, last.solution))

    def explaining(self, response: ColumnKernel, active: Array) -> Fit:
        fit = self.start
        problem = replace(fit.x.explaining(response), weight=fit.weight, included=fit.solution.kept)
        return fit.refitted(regress(fit.engine, problem, active))

    def step(self, old: Fit, new: Fit, measured_by: Fit) -> Array:
        """The change in the fitted values, as a vector with its length under a fit's weights."""
        base = measured_by.solution
        return displacement(base, new.solution) - displacement(base, old.solution)

    def inner(self, step: Array, other: Array) -> Array:
        return linalg.inner(step, other)

    def towards(self, old: Fit, new: Fit, shares: Array) -> Fit:
        """The start, with coefficients that have gone a share of the way."""
        basis, moving = old.solution.basis.copy(), shares > 0
        basis[moving, :, -1] += (shares[:, None] * (new.solution.basis - basis)[:, :, -1])[moving]
        return with_coefficients(self.start, basis)

    def tilt(self, trial: Fit) -> Array:
        """The factor by which the trial's weights favour one direction over another."""
        least, most = self._gains(trial)
        return most / least

    def _gains(self, trial: Fit) -> tuple[Array, Array]:
        first = self.start.solution
        gains = only(first.kept, (trial.solution.pivots / first.pivots)[:, :-1])
        return np.fmin.reduce(gains, axis=1), np.fmax.reduce(gains, axis=1)
