"""Every regression among a model's variables, from one that orthogonalises them all.

That is the regression of y on the exogenous terms, the instruments and the endogenous terms, in
this order. In its orthonormal basis each variable is m coordinates, and projecting one on the
instruments only blanks the later ones. So no stage reads a row, and none loses digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Vector
from polars_het.fitting.fit import Fit
from polars_het.fitting.rounding import mixed_noise, resolutions, stored_size
from polars_het.fitting.solution import Problem, Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class _Projected(Solution):
    """Its residual is that of the actual regressors, and its q is of the projected ones."""

    joint: Solution
    mixing: Array  # (groups, m, k + 1) from the joint variables to (q, e)

    def project(self, rows: Rows) -> tuple[Vector, Column]:
        both = self.weighted(rows, rows.transform(self.joint.centred(rows), self.mixing))
        return both[:-1], both[-1]


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A set of p variables is a (groups, p, m) array."""

    joint: Fit
    n_exogenous: int
    n_known: int  # with the instruments

    @cached_property
    def variables(self) -> Array:
        """All of them, with y last."""
        solution = self.joint.solution
        lengths = np.where(solution.dependent, 0.0, np.sqrt(solution.pivots))
        variables = np.nan_to_num(linalg.transpose(solution.factor * lengths[:, :, None]))
        if (included := self.joint.x.included) is not None:  # Such as a group's own base level.
            variables[:, :-1] *= included[:, :, None]
        return variables

    @property
    def y(self) -> Array:
        return self.variables[:, -1]

    @property
    def instruments(self) -> slice:
        return slice(self.n_exogenous, self.n_known)

    @property
    def endogenous(self) -> list[int]:
        return list(range(self.n_known, len(self.joint.x)))

    @property
    def regressors(self) -> list[int]:
        return [*range(self.n_exogenous), *self.endogenous]

    @cached_property
    def n_instruments(self) -> Array:
        """The number of instruments that are not collinear."""
        return np.asarray(self.joint.solution.kept[:, self.instruments].sum(axis=1))

    @cached_property
    def noise(self) -> Array:
        """(groups, m) the length below which what is left of a variable is rounding."""
        solution = self.joint.solution
        problem, lengths = solution.problem, np.sqrt(linalg.inner(self.variables, self.variables))
        if problem.floor is not None:
            return np.nan_to_num(np.asarray(problem.floor + 1e-12 * lengths))
        precisions = problem.precisions_of(lengths.shape[1])
        root = np.sqrt(solution.pivots[:, :1])
        size = lengths + stored_size(precisions, solution.centres) * root
        noise = 1e-11 * lengths + (1e-14 + 2 * resolutions(precisions)) * size
        if (shares := mixed_noise(problem.mixed, self.joint.engine.groups.keys)) is not None:
            noise[:, -1] += 2 * shares * (lengths + np.abs(solution.centres) * root)[:, -1]
        return np.asarray(np.nan_to_num(np.asarray(noise)))

    def known(self, variables: Array) -> Array:
        """Projected on the exogenous terms and the instruments."""
        return variables * (np.arange(variables.shape[-1]) < self.n_known)

    @staticmethod
    def axes(variables: Array, noise: Array | float = 0.0) -> Array:
        """Orthonormal, in their order, with zeros for one that adds nothing."""
        return linalg.orthonormalise_rows(variables, np.zeros(variables.shape[:2]), noise)[0]

    def regression(
        self,
        places: Sequence[int],
        x: Array,
        y: Array,
        axes: Array,
        *,
        residual: Array | None = None,
    ) -> Fit:
        """The fit of y on x. Its residual is orthogonal to the `axes`, unless it is given.

        An axis must be orthogonal to the regressors before its own. `places` name the regressors.
        """
        start, joint, k = self.joint, self.joint.solution, x.shape[1]
        products = np.triu(axes @ linalg.transpose(np.concatenate([x, y[:, None]], axis=1)))
        lengths = linalg.diagonal(products[:, :, :-1])
        kept = lengths != 0
        factor = np.tile(np.eye(k + 1), (len(x), 1, 1))
        np.copyto(factor[:, :-1], products / lengths[:, :, None], where=kept[:, :, None])
        basis = linalg.invert_triangular(factor)
        if residual is None:
            residual = y + linalg.times(linalg.transpose(x), basis[:, :-1, -1])
        sse = linalg.inner(residual, residual)
        scale = np.where(joint.dependent, 0.0, 1 / np.sqrt(joint.pivots))
        directions = np.concatenate(
            [axes * np.sign(lengths)[:, :, None], residual[:, None]], axis=1
        )
        solution = _Projected(
            Problem(joint.problem.variables, joint.problem.weight, constant=joint.problem.constant),
            None, basis, factor, np.column_stack([lengths**2, sse]),
            np.column_stack([~kept, sse <= 1e-24 * linalg.inner(y, y)]),
            joint.n, joint.finite, joint.negative, joint.log_weight, np.zeros(len(x)),
            joint.absorbed,
            joint=joint, mixing=(joint.basis * scale[:, None, :]) @ linalg.transpose(directions),
        )  # fmt: skip
        return replace(start, x=start.x.chosen(places), solution=solution)

    def on_instruments(self, y: Array, *, residual: Array | None = None) -> Fit:
        """Least squares on the exogenous terms and the instruments."""
        places, kept = range(self.n_known), self.joint.solution.kept[:, : self.n_known]
        axes = np.eye(self.n_known, y.shape[1]) * kept[:, :, None]
        return self.regression(places, self.variables[:, places], y, axes, residual=residual)
