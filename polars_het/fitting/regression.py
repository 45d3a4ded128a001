"""Least squares for all groups from Gram matrices, refined to the accuracy of QR.

The first pass sums the variables as they are. Where that loses digits, they are centred and
summed again in the basis that the last pass found, with the residual in place of y, until the
Gram matrix is well conditioned (the idea of CholeskyQR2). Every fit and every auxiliary
regression in the package goes through `regress`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import (
    Column,
    ColumnKernel,
    Rows,
    Summands,
    Sums,
    Vector,
    VectorKernel,
)
from polars_het.fitting import grain
from polars_het.fitting.grain import Grain

_MAX_ROUNDS = 12
_UNDERFLOW = 1e-280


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
    grains: Sequence[Grain] | None = None
    blur: Array | None = None  # (groups, m) a row's noise from narrow floats, if not by its size

    floor: Array | None = None  # (groups, m) lengths of further noise

    def less(self, rows: Rows, offset: Array | None) -> Vector:
        """The variables less a (groups, m) offset, to all the digits that they came with."""
        variables = self.variables(rows)
        if offset is None:
            return variables
        variables = variables - rows.lookup(offset)
        return variables if self.remainders is None else variables + self.remainders(rows)

    def grains_of(self, m: int) -> Sequence[Grain]:
        return self.grains or [Grain()] * m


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
        result: Array = self.kept.sum(axis=1)
        return result

    @property
    def n_parameters(self) -> Array:
        result: Array = self.rank + self.absorbed
        return result

    @property
    def df_resid(self) -> Array:
        result: Array = self.n - self.n_parameters
        return result

    @property
    def perfect(self) -> Array:
        return self.dependent[:, -1]

    @property
    def sse(self) -> Array:
        return np.where(self.perfect, 0.0, self.pivots[:, -1])

    @property
    def mse(self) -> Array:
        result: Array = self.sse / self.df_resid
        return result

    @property
    def effects(self) -> Array:
        """The coefficients on the orthonormal regressors, Q′y."""
        return np.where(self.kept, self.factor[:, :-1, -1] * np.sqrt(self.pivots[:, :-1]), 0.0)

    def explained(self, skip: int) -> Array:
        """The sum of squares that the regressors after the first `skip` account for."""
        effects = self.effects[:, skip:]
        return linalg.inner(effects, effects)

    @cached_property
    def orthonormal(self) -> Array:
        """Takes the centred variables to (q, e), where Σwqq′ = I, with 0 for dropped terms."""
        scale = np.where(self.dependent, 0.0, 1 / np.sqrt(self.pivots))
        scale[:, -1] = 1.0
        result: Array = self.basis * scale[:, None, :]
        return result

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
        values = 0.0 - self._raw[:, :-1, -1]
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
        result: Array = parts[:, int(self.problem.constant) :].sum(axis=1)
        return result

    def where(self, chosen: Array, other: "Solution") -> "Solution":
        """This solution for the chosen groups, and for the rest another in the same variables."""
        arrays = {name: getattr(other, name).copy() for name in _UPDATED}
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

    def rise(self, rows: Rows, x: Problem) -> Column:
        """x′b less the response's offset."""
        return rows.dot(self.shifted(rows, x), rows.lookup(self.slopes))

    def predict(self, rows: Rows, x: Problem) -> Column:
        """x′b."""
        value = self.rise(rows, x)
        return value if self.offset is None else value + rows.lookup(self.offset[:, -1])

    def deviation(self, rows: Rows, raw: Problem) -> Column:
        """y − x′b, from the variables of the problem as it was before any whitening."""
        return rows.dot(raw.less(rows, self.offset), rows.lookup(self.basis[:, :, -1]))

    def shifted(self, rows: Rows, x: Problem) -> Vector:
        return x.less(rows, None if self.offset is None else self.offset[:, :-1])


def regress(
    engine: Engine, problem: Problem, active: Array | None = None, start: Solution | None = None
) -> Solution:
    """Solve the active groups' problems.

    A `start` with the same regressors saves the refinement passes, and keeps its dropped terms
    and its results for the other groups.
    """
    if start is None:
        solution, pending = _first_round(engine, problem, active)
        if pending.any() and problem.constant:
            solution = _centre(solution)
    else:
        arrays = {name: getattr(start, name).copy() for name in _UPDATED}
        solution = replace(start, problem=problem, **arrays)
        pending = np.ones(len(start.n), dtype=bool) if active is None else active
        solution.dependent[pending, -1] = False
    for _ in range(_MAX_ROUNDS):
        if not pending.any():
            break
        pending = _refine(engine, solution, pending)
    solution.finite[pending] = False
    return solution


_TOTALS = ("n", "finite", "negative", "log_weight")
_UPDATED = ("basis", "factor", "pivots", "dependent", "unrounded", *_TOTALS)


def _first_round(engine: Engine, problem: Problem, active: Array | None) -> tuple[Solution, Array]:
    sums = engine.sum(_kernel(problem, problem.variables), active)
    gram = sums.gram
    n, finite, negative, log_weight = _totals(problem, sums, engine.groups.n_obs)
    lengths = linalg.diagonal(gram)
    finite &= ~_underflows(engine, problem, gram, n * (True if active is None else active))
    if not finite.all():
        gram[~finite] = 0.0
    dependent = np.zeros(gram.shape[:2], dtype=bool)
    if problem.included is not None:
        dependent[:, :-1] = ~problem.included
    noise = _noise(problem, None, lengths, lengths, lengths[:, :1])
    step = linalg.eliminate(gram, None, dependent, *noise)
    solution = Solution(
        problem, None, step.basis, step.factor, step.pivots, step.dependent,
        n, finite, negative, log_weight, np.zeros(len(n)),
    )  # fmt: skip
    return solution, ~step.settled & finite & ~negative


def _underflows(engine: Engine, problem: Problem, gram: Array, n: Array) -> Array:
    """The groups with a variable that is not zero, though its squares are or nearly are."""
    tiny = np.abs(linalg.diagonal(gram)) < _UNDERFLOW
    if not tiny.any():
        return np.zeros(len(gram), dtype=bool)
    found = np.asarray((tiny & gram.any(axis=2)).any(axis=1))
    if (blank := tiny.all(axis=1) & ~found & (n > 0)).any():  # No product shows what is there.
        sizes = engine.sum(lambda rows: Summands(totals=_sizes(rows, problem)), blank).totals
        found |= sizes.any(axis=1)
    return found


def _sizes(rows: Rows, problem: Problem) -> Vector:
    variables = problem.variables(rows)
    sizes = rows.stack(*(abs(variables[i]) for i in range(len(variables))))
    return sizes if problem.subset is None else sizes * problem.subset(rows)


def _centre(solution: Solution) -> Solution:
    """Turn the projection on the constant into a subtraction, which is exact for large offsets."""
    centre = solution.factor[:, 0].copy()
    centre[:, 0] = 0.0
    solution.basis[:, 0, 1:] = solution.factor[:, 0, 1:] = 0.0
    return replace(solution, centre=centre)


def _refine(engine: Engine, solution: Solution, pending: Array) -> Array:
    """Sum the pending groups in their present basis and update them. Gives those still pending."""
    problem = solution.problem
    sums = engine.sum(
        _kernel(problem, lambda rows: rows.transform(solution.centred(rows), solution.basis)),
        pending,
    )
    for name, values in zip(_TOTALS, _totals(problem, sums, engine.groups.n_obs), strict=True):
        getattr(solution, name)[pending] = values[pending]
    at = np.flatnonzero(pending & solution.finite & ~solution.negative)
    gram, factor = sums.gram[at], solution.factor[at]
    lengths = linalg.diagonal(gram)
    parts = factor**2 * lengths[:, :, None]
    spread = parts[:, int(problem.constant) :].sum(axis=1)
    noise = _noise(problem, solution.centre, spread, parts.sum(axis=1), lengths[:, :1], at)
    step = linalg.eliminate(gram, solution.basis[at], solution.dependent[at], *noise)
    solution.finite[at] = np.isfinite(noise[0]).all(axis=1)  # Scales may be 1e200 apart.
    if solution.centre is not None:
        moved = linalg.times(step.basis[:, :, :-1], step.factor[:, :-1, -1])
        lost = solution.basis[at, :, -1] - step.basis[:, :, -1] - moved
        solution.unrounded[at] = linalg.inner(lost, solution.centre[at])
    changed = linalg.purge(step.basis, step.dependent)
    solution.basis[at], solution.factor[at] = step.basis, step.factor @ factor
    solution.pivots[at], solution.dependent[at] = step.pivots, step.dependent
    pending = np.zeros_like(pending)
    pending[at] = (changed | ~step.settled) & solution.finite[at]
    return pending


def _kernel(problem: Problem, vector: VectorKernel) -> Callable[[Rows], Summands]:
    def kernel(rows: Rows) -> Summands:
        variables, weight, totals = vector(rows), None, []
        if problem.weight is not None:
            weight = problem.weight(rows)
            totals += [rows.apply("log", abs(weight)), rows.indicator(weight < 0)]
        if problem.subset is not None:
            subset = problem.subset(rows)
            weight = subset if weight is None else weight * subset
            totals += [subset]
        return Summands(variables, weight, totals=rows.stack(*totals) if totals else None)

    return kernel


def _totals(problem: Problem, sums: Sums, n_obs: Array) -> tuple[Array, Array, Array, Array]:
    """Each group's n, whether its sums are finite, whether a weight is negative, and Σ ln w."""
    n = n_obs.astype(np.float64) if problem.subset is None else sums.totals[:, -1].copy()
    finite = np.asarray(np.isfinite(linalg.diagonal(sums.gram)).all(axis=1))
    if problem.weight is None:
        return n, finite, np.zeros(len(n), dtype=bool), np.zeros(len(n))
    return n, finite, sums.totals[:, 1] > 0, sums.totals[:, 0].copy()


def _noise(
    problem: Problem,
    centre: Array | None,
    spread: Array,
    size: Array,
    total_weight: Array,
    at: Array | slice = slice(None),
) -> tuple[Array, linalg.Blur | None]:
    """The length of each variable's rounding noise, from its squared lengths."""
    grains, root = problem.grains_of(size.shape[1]), np.sqrt(total_weight)
    offsets = [part[at] for part in (centre, problem.origin) if part is not None]
    removed = sum(grain.stored_size(grains, offset) for offset in offsets)
    if problem.magnitude is not None:
        removed = removed + problem.magnitude[at]
    length = np.sqrt(size) + removed * root
    noise = grain.rounding(grains, np.sqrt(spread), length, centred=bool(offsets))
    if problem.floor is not None:
        noise += problem.floor[at]
    resolutions = grain.resolutions(grains)
    if not resolutions.any():
        return noise, None
    blurred = resolutions * length if problem.blur is None else problem.blur[at] * root
    return noise, grain.blur(grains, blurred)
