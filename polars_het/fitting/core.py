"""The numbers that every fit has, whatever its estimator and its effects."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.groups import locate
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows
from polars_het.fitting.regressors import Regressors
from polars_het.fitting.solution import Solution
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable

_NEGLIGIBLE = 1e-6  # a term's share in the relation that made another collinear


@dataclass(frozen=True, eq=False)
class FitCore:
    inputs: Inputs
    engine: Engine
    x: Regressors
    y: Variable
    weight: ColumnKernel | None  # of a raw row
    solution: Solution
    status: Array
    estimated: Array  # the groups that have coefficients

    @property
    def n_groups(self) -> int:
        return len(self.status)

    @property
    def n_obs(self) -> Array:
        return self.engine.groups.n_obs

    @cached_property
    def sound(self) -> Array:
        """The groups whose residuals say something about the errors."""
        return self.estimated & ~self.solution.perfect & (self.df > 0)

    @property
    def df(self) -> Array:
        """The residuals' degrees of freedom."""
        return self.solution.df_resid

    @property
    def explained(self) -> Array:
        """The sum of squares that the slopes account for."""
        return self.solution.explained(skip=int(self.x.constant))

    def aliases(self, groups: Array) -> Array:
        """(these groups, k, k) whether a kept term's estimate holds a dropped term's effect."""
        assert self.x.slack is not None
        solution = self.solution
        relations, centres = solution.basis[groups, :-1, :-1], solution.centres[groups, :-1, None]
        shares = np.abs(relations) * self.x.slack[groups, :, None]
        found = shares > _NEGLIGIBLE * shares.sum(axis=1, keepdims=True)
        if self.x.constant:  # Its share is that in the relation among the terms as they were given.
            found[:, 0] = np.abs(relations[:, 0] - (relations * centres).sum(1)) > shares.sum(1)
        return np.asarray(found & solution.kept[groups, :, None] & self.collinear[groups, None, :])

    @cached_property
    def collinear(self) -> Array:
        """(groups, k) the terms that a group has, but that were dropped."""
        return self.estimated[:, None] & self.x.shown(self.n_groups) & ~self.solution.kept

    def places_among(self, keys: pl.DataFrame, verb: str) -> Array:
        """Each group's place among all those that a verb read before."""
        own = self.engine.groups.keys
        places = np.arange(self.n_groups) if own is keys or not own.width else locate(own, keys)
        if (places < 0).any():
            raise ValueError(f"the source has changed since `{verb}` read it: it has a new group")
        return places

    def warn_of_bases(self) -> None:
        """Warn where a dummy compares with another level than its name suggests."""
        if self.x.levels:
            self.x.warn_of_other_bases(self.estimated)
            self.x.warn_of_unused_bases(self.collinear)

    def response(self, rows: Rows) -> Column:
        return rows.column(self.y.slot)


def assess(solution: Solution, included: Array | None) -> tuple[Array, Array]:
    """Each group's status, and whether it has coefficients."""
    n_terms = solution.kept.shape[1] if included is None else included.sum(axis=1)
    valid = solution.finite & ~solution.negative
    # Effects may absorb some terms, so they count against n only if no residuals are left.
    exact = (solution.df_resid <= 0) | solution.perfect
    enough = solution.n >= np.maximum(n_terms + solution.absorbed * exact, 1)
    status = worst(
        Status.COLLINEAR.where(solution.rank < n_terms),
        Status.PERFECT_FIT.where(solution.perfect),
        Status.TOO_FEW_ROWS.where(~enough | (solution.df_resid <= 0)),
        Status.NON_FINITE.where(~solution.finite),
        Status.NEGATIVE_WEIGHT.where(solution.negative),
    )
    return status, valid & enough
