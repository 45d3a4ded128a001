"""A least-squares problem, and its solution for all groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.rounding import Precision, resolutions, stored_size
from polars_het.model.variables import Mixed

TOTALS = ("n", "finite", "negative", "log_weight")
UPDATED = ("basis", "factor", "pivots", "dependent", "unrounded", *TOTALS)


@dataclass(frozen=True)
class Problem:
    """Regress the last of m variables on the k = m − 1 others."""

    variables: VectorKernel
    weight: ColumnKernel | None = None
    subset: ColumnKernel | None = None  # 1 for the rows to use and 0 for the others
    constant: bool = True  # whether the first variable is 1 on every row
    included: Array | None = None  # (groups, k) the terms that each group has
    origin: Array | None = None  # (groups, m) multiples of the first variable already subtracted
    magnitude: Array | None = None  # (groups, m) sizes of what the variables were computed from
    remainders: VectorKernel | None = None  # what the variables lost in becoming Float64
    precisions: Sequence[Precision] | None = None
    blur: Array | None = None  # (groups, m) a row's noise from narrow floats, if not by its size
    mixed: Mixed | None = None  # of a response that is another column in each group
    floor: Array | None = None  # (groups, m) lengths of further noise

    def less(self, rows: Rows, offset: Array | None) -> Vector:
        """The variables less a (groups, m) offset, to all the digits that they came with."""
        variables = self.variables(rows)
        if offset is None:
            return variables
        variables = variables - rows.lookup(offset)
        return variables if self.remainders is None else variables + self.remainders(rows)

    def precisions_of(self, m: int) -> Sequence[Precision]:
        return self.precisions or [Precision()] * m


class _Line(NamedTuple):
    slopes: Array
    origin: Array | None  # of the regressors
    level: Array | None  # of the response there


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    centre: Array | None  # (groups, m) subtracted before the change of basis
    basis: Array  # (groups, m, m) unit upper triangular, and makes the variables orthogonal
    factor: Array  # (groups, m, m) its inverse
    pivots: Array  # (groups, m) the squared lengths of the orthogonal columns
    dependent: Array  # (groups, m)
    n: Array
    finite: Array
    negative: Array  # whether a weight is negative
    log_weight: Array  # Σ ln w
    unrounded: Array  # what the intercept lost when the last refinement's slopes were rounded
    absorbed: Array | int = 0  # the df of effects that were taken out of the variables

    @property
    def kept(self) -> Array:
        return ~self.dependent[:, :-1]

    @cached_property
    def rank(self) -> Array:
        return np.asarray(self.kept.sum(axis=1))

    @property
    def n_parameters(self) -> Array:
        return self.rank + self.absorbed

    @property
    def df_resid(self) -> Array:
        return self.n - self.n_parameters

    @property
    def perfect(self) -> Array:
        return self.dependent[:, -1]

    @property
    def sse(self) -> Array:
        return np.where(self.perfect, 0.0, self.pivots[:, -1])

    @property
    def mse(self) -> Array:
        return self.sse / self.df_resid

    @property
    def coordinates(self) -> Array:
        """The coefficients on the orthonormal regressors, Q′y."""
        return np.where(self.kept, self.factor[:, :-1, -1] * np.sqrt(self.pivots[:, :-1]), 0.0)

    def explained(self, skip: int) -> Array:
        """The sum of squares that the regressors after the first `skip` account for."""
        coordinates = self.coordinates[:, skip:]
        return linalg.inner(coordinates, coordinates)

    @cached_property
    def orthonormal(self) -> Array:
        """Takes the centred variables to (q, e), where Σwqq′ = I, with 0 for dropped terms."""
        scale = np.where(self.dependent, 0.0, 1 / np.sqrt(self.pivots))
        scale[:, -1] = 1.0
        return self.basis * scale[:, None, :]

    @cached_property
    def offset(self) -> Array | None:
        """All that is subtracted from the raw variables: the origin and the centre."""
        parts = [part for part in (self.problem.origin, self.centre) if part is not None]
        return np.sum(parts, axis=0) if parts else None

    @cached_property
    def _raw(self) -> Array:
        if self.offset is None:
            return self.orthonormal
        raw = self.orthonormal.copy()
        raw[:, 0] -= linalg.times(linalg.transpose(raw), self.offset)
        return raw

    @property
    def coefficients(self) -> Array:
        """(groups, k), with 0 for dropped terms."""
        last = self.basis[:, :, -1]
        values = 0.0 - last[:, :-1]
        if self.offset is not None:
            values[:, 0] += linalg.inner(last, self.offset)
        values[:, 0] += self.unrounded
        return values

    @property
    def slopes(self) -> Array:
        """(groups, k) the coefficients of the variables less their `offset`."""
        return 0.0 - self.basis[:, :-1, -1]

    @property
    def centres(self) -> Array:
        """The `offset`, with zeros for none."""
        return np.zeros_like(self.pivots) if self.offset is None else self.offset

    @property
    def loadings(self) -> Array:
        """(groups, k, k) L, where b = L·Q′y and (X′X)⁻¹ = LL′."""
        return self._raw[:, :-1, :-1]

    @property
    def means(self) -> Array:
        """(groups, m) the variables' weighted means, if the first is the constant; 0 for that."""
        means = self.factor[:, 0] + (0.0 if self.offset is None else self.offset)
        means[:, 0] = 0.0
        return means

    @property
    def spread(self) -> Array:
        """(groups, m) the variables' weighted sums of squares, about the mean if there is one."""
        parts = self.factor**2 * np.maximum(self.pivots, 0.0)[:, :, None]
        return np.asarray(parts[:, int(self.problem.constant) :].sum(axis=1))

    def slack(self) -> Array:
        """(groups, k) how far rounding may put a row's regressors off a relation among them."""
        problem, n = self.problem, self.n
        precisions = problem.precisions_of(self.pivots.shape[1])
        total = self.pivots[:, 0] if problem.constant else n * np.exp(self.log_weight / n)
        spread = np.sqrt(self.spread / total[:, None])
        size = spread + (stored_size(precisions, self.means) if problem.constant else 0.0)
        size = size if problem.magnitude is None else size + problem.magnitude
        slack: Array = 1e-8 * spread + (1e-14 + 8 * resolutions(precisions)) * size
        return slack[:, :-1]

    def where(self, chosen: Array, other: "Solution") -> "Solution":
        """This solution for the chosen groups, and for the rest another in the same variables."""
        arrays = {name: getattr(other, name).copy() for name in UPDATED}
        for name, values in arrays.items():
            values[chosen] = getattr(self, name)[chosen]
        return replace(self, **arrays)

    def shifted_to(self, offset: Array | None) -> "Solution":
        """The same coefficients, for variables that have had another offset subtracted."""
        if offset is None:
            return self
        shift = offset if self.offset is None else offset - self.offset
        basis = self.basis.copy()
        basis[:, 0] += linalg.times(linalg.transpose(basis), shift)
        return replace(self, basis=basis)

    def centred(self, rows: Rows) -> Vector:
        return self.problem.less(rows, self.centre)

    def weighted(self, rows: Rows, vector: Vector) -> Vector:
        weight = self.problem.weight
        return vector if weight is None else vector * rows.apply("sqrt", rows.once(weight))

    def project(self, rows: Rows) -> tuple[Vector, Column]:
        """A row's orthonormal regressors and its residual, both times √w."""
        both = self.weighted(rows, rows.transform(self.centred(rows), self.orthonormal))
        return both[:-1], both[-1]

    def unweighted_residual(self, rows: Rows) -> Column:
        return rows.dot(self.centred(rows), rows.lookup(self.basis[:, :, -1]))

    def residual(self, rows: Rows) -> Column:
        """A row's residual times √w."""
        return self.weighted(rows, self.unweighted_residual(rows))

    def locate(self, rows: Rows, x: Problem) -> Vector:
        """The regressors of any row, which are the variables of `x`, in orthonormal coordinates."""
        return rows.transform(self.shifted(rows, x), self.orthonormal[:, :-1, :-1])

    @cached_property
    def _line(self) -> _Line:
        """Worked out once, so that a prediction's time does not grow with the groups."""
        if (offset := self.offset) is None:
            return _Line(self.slopes, None, None)
        return _Line(self.slopes, offset[:, :-1].copy(), offset[:, -1].copy())

    def rise(self, rows: Rows, x: Problem) -> Column:
        """x′b less the response's offset."""
        return rows.dot(self.shifted(rows, x), rows.lookup(self._line.slopes))

    def predict(self, rows: Rows, x: Problem) -> Column:
        """x′b."""
        value, level = self.rise(rows, x), self._line.level
        return value if level is None else value + rows.lookup(level)

    def deviation(self, rows: Rows, raw: Problem) -> Column:
        """y − x′b, from the variables of the problem as it was before any whitening."""
        return rows.dot(raw.less(rows, self.offset), rows.lookup(self.basis[:, :, -1]))

    def shifted(self, rows: Rows, x: Problem) -> Vector:
        return x.less(rows, self._line.origin)
