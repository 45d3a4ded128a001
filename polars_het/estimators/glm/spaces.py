"""Where Newton's method moves: among coefficients, or with absorbed effects among rows' indices.

A *point* is an array that stands for x′b and any effects. Points can be added and scaled.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands, Sums, VectorKernel
from polars_het.engine.subsets import restricted
from polars_het.fitting.fit import Fit
from polars_het.fitting.regression import regress

DROPPED = 0.05
"""A separating direction leaves out the rows that it moves further than this.

A far-out row moves a little with the other terms' last corrections. A separated row that moves
less is found when the group starts again.
"""
ROUNDING = 20.0  # in last places of 1, of a working response

Side: TypeAlias = ColumnKernel
Working: TypeAlias = Callable[[Rows], tuple[Column, Column]]
"""A row's weight, and that times its working residual."""


class NewtonStep(NamedTuple):
    step: Array
    regular: Array  # (groups,) whether no direction was lost in rounding
    checks: Sums


@dataclass(eq=False)
class Space(ABC):
    start: Fit  # least squares on the rows that are left
    held: Array | None  # (groups, k) the coefficients that are given, and otherwise NaN

    def __post_init__(self) -> None:
        solution = self.start.solution
        self._fixed = ~solution.kept if self.held is None else ~solution.kept | ~np.isnan(self.held)
        self._basis = solution.basis[:, :-1, :-1].copy()
        if self.held is not None:
            self._basis[:] = np.eye(len(self.start.x))

    @abstractmethod
    def zero(self) -> Array: ...

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """A number of each group, in a shape that multiplies a point."""

    @abstractmethod
    def bind(self, *points: Array) -> tuple[Engine, list[ColumnKernel]]:
        """A row's value at each."""

    @abstractmethod
    def given(self) -> ColumnKernel:
        """The part of a row's index that comes from the `held` coefficients."""

    @abstractmethod
    def solve(
        self, engine: Engine, working: Working, checks: Callable[[Rows], Summands], active: Array
    ) -> NewtonStep:
        """The weighted regression of the working residual, and further sums of the same rows."""

    @abstractmethod
    def without(self, direction: Array, side: Side, groups: Array) -> "Space":
        """The space without the rows of these groups that the direction separates."""

    @abstractmethod
    def fitted(
        self, engine: Engine, point: Array, index: ColumnKernel, working: Working, active: Array
    ) -> Fit:
        """Weighted least squares of the working response: the `index` plus its residual."""

    def _step(
        self,
        engine: Engine,
        x: VectorKernel,
        working: Working,
        checks: Callable[[Rows], Summands],
        active: Array,
    ) -> NewtonStep:
        """The step in x's coefficients. A pass sums in the basis that the last made orthogonal."""
        basis, k = self._basis, len(self.start.x)

        def kernel(rows: Rows) -> Summands:
            vector = rows.transform(x(rows), basis)
            weight, pull = working(rows)
            more = checks(rows)
            return Summands(
                vector, weight, totals=rows.stack(vector * pull, more.totals), peaks=more.peaks
            )

        gram, totals, peaks = engine.sum(kernel, active)
        at = np.flatnonzero(active)
        at = at[np.isfinite(linalg.diagonal(gram)[at]).all(axis=1)]
        fixed, lengths = self._fixed[at], linalg.diagonal(gram)[at]
        parts = linalg.eliminate(gram[at], None, fixed, np.zeros(fixed.shape))
        usable = ~parts.dependent & (parts.pivots > 1e-11 * lengths)
        pulls = linalg.times(linalg.transpose(parts.basis), totals[at, :k])
        basis[at] = turned = basis[at] @ parts.basis
        step, regular = np.zeros(self._fixed.shape), np.zeros(len(active), dtype=bool)
        step[at] = linalg.times(turned, np.where(usable, pulls / parts.pivots, 0.0))
        regular[at] = (usable | fixed).all(axis=1)
        return NewtonStep(step, regular, Sums(gram, totals[:, k:], peaks))


@dataclass(eq=False)
class CoefficientSpace(Space):
    """A point is (groups, k), for the regressors less the start's centre."""

    keeps: ColumnKernel | None = None  # whether a row is left, once some are separated

    def __post_init__(self) -> None:
        super().__post_init__()
        problem, offset = self.start.x.problem, self.start.solution.offset
        centre = None if offset is None else offset[:, :-1]
        self._x: VectorKernel = lambda rows: problem.less(rows, centre)
        self._given = np.nan_to_num(self.zero() if self.held is None else self.held)
        if self.held is not None and centre is not None:
            level = ~np.isnan(self.held[:, 0])  # The other terms must then leave it as it is.
            self._basis[level, 0] += centre[level]
            self._given[:, 0] += level * linalg.inner(self._given, centre)

    def zero(self) -> Array:
        return np.zeros(self._fixed.shape)

    def spread(self, values: Array) -> Array:
        return values[:, None]

    def _at(self, point: Array) -> ColumnKernel:
        x, keeps = self._x, self.keeps

        def kernel(rows: Rows) -> Column:
            value = rows.dot(rows.once(x), rows.lookup(point))
            return value if keeps is None else rows.where(rows.once(keeps), value, 0.0)

        return kernel

    def bind(self, *points: Array) -> tuple[Engine, list[ColumnKernel]]:
        return self.start.engine, list(map(self._at, points))

    def given(self) -> ColumnKernel:
        return self._at(self._given)

    def solve(
        self, engine: Engine, working: Working, checks: Callable[[Rows], Summands], active: Array
    ) -> NewtonStep:
        x = self._x
        return self._step(engine, lambda rows: rows.once(x), working, checks, active)

    def without(self, direction: Array, side: Side, groups: Array) -> "CoefficientSpace":
        x, start, earlier = self._x, self.start, self.keeps

        def keeps(rows: Rows) -> Column:
            stays = side(rows) * rows.dot(rows.once(x), rows.lookup(direction)) <= DROPPED
            return stays if earlier is None else stays & earlier(rows)

        # The rank is decided anew. In the old basis, a dummy that has lost all its rows is never 0.
        engine = restricted(start.engine, keeps, groups)
        old, new = start.solution, regress(engine, start.solution.problem, groups)
        solution = new.where(groups, old)
        if old.centre is not None or new.centre is not None:
            solution = replace(solution, centre=np.where(groups[:, None], new.centres, old.centres))
        return CoefficientSpace(replace(start, engine=engine, solution=solution), self.held, keeps)

    def fitted(
        self, engine: Engine, point: Array, index: ColumnKernel, working: Working, active: Array
    ) -> Fit:
        start, first = self.start, self.start.solution

        def response(rows: Rows) -> Column:
            weight, pull = rows.once(working)
            return index(rows) + pull / weight

        def weight(rows: Rows) -> Column:
            return rows.once(working)[0]

        problem, centre = start.x.explaining(response), first.centres.copy()
        magnitude = (
            np.zeros(centre.shape) if problem.magnitude is None else problem.magnitude.copy()
        )
        centre[:, -1], magnitude[:, -1] = 0.0, ROUNDING
        basis = first.basis.copy()
        if self.held is None:
            np.copyto(basis[:, :-1, :-1], self._basis, where=first.kept[:, None, :])
        basis[:, :-1, -1] = np.where(first.kept, -(point + self._given), 0.0)
        near = replace(
            first,
            centre=None if first.centre is None else centre,
            basis=basis,
            factor=linalg.invert_triangular(basis),
        )
        problem = replace(problem, weight=weight, magnitude=magnitude)
        return replace(start, weight=weight, solution=regress(engine, problem, active, near))
