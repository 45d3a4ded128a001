"""Least squares for all groups from Gram matrices, refined to the accuracy of QR.

The first pass sums the variables as they are. Where that loses digits, they are centred and
summed again in the basis that the last pass found, with the residual in place of y, until the
Gram matrix is well conditioned (the idea of CholeskyQR2). Every fit and every auxiliary
regression in the package goes through `regress`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.parts import PartsEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Rows, Summands, Sums, Vector, VectorKernel
from polars_het.fitting import rounding
from polars_het.fitting.solution import TOTALS, UPDATED, Problem, Solution

_MAX_ROUNDS = 12
_UNDERFLOW = 1e-280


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
        arrays = {name: getattr(start, name).copy() for name in UPDATED}
        solution = replace(start, problem=problem, **arrays)
        pending = np.ones(len(start.n), dtype=bool) if active is None else active
        solution.dependent[pending, -1] = False
    for _ in range(_MAX_ROUNDS):
        if not pending.any():
            break
        pending = _refine(engine, solution, pending)
    solution.finite[pending] = False
    return solution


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
    noise = _noise(engine, problem, None, lengths, lengths, lengths[:, :1])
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
    blank = tiny.all(axis=1) & ~found & (n > 0)  # No product shows what is there.
    if blank.any() and not isinstance(engine, PartsEngine):  # A part was judged by its rows.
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
    for name, values in zip(TOTALS, _totals(problem, sums, engine.groups.n_obs), strict=True):
        getattr(solution, name)[pending] = values[pending]
    at = np.flatnonzero(pending & solution.finite & ~solution.negative)
    gram, factor = sums.gram[at], solution.factor[at]
    lengths = linalg.diagonal(gram)
    parts = factor**2 * lengths[:, :, None]
    spread = parts[:, int(problem.constant) :].sum(axis=1)
    noise = _noise(engine, problem, solution.centre, spread, parts.sum(axis=1), lengths[:, :1], at)
    step = linalg.eliminate(gram, solution.basis[at], solution.dependent[at], *noise)
    solution.finite[at] = np.isfinite(noise[0]).all(axis=1)  # Scales may be 1e200 apart.
    if solution.centre is not None:
        moved = linalg.times(step.basis[:, :, :-1], step.factor[:, :-1, -1])
        lost = solution.basis[at, :, -1] - step.basis[:, :, -1] - moved
        solution.unrounded[at] = linalg.inner(lost, solution.centre[at])
    changed = linalg.purge(step.basis, step.dependent, solution.dependent[at])
    solution.basis[at], solution.factor[at] = step.basis, step.factor @ factor
    if changed.any():  # The purged shares can be huge, and must leave no rounding behind.
        solution.factor[at[changed]] = linalg.invert_triangular(step.basis[changed])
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
    engine: Engine,
    problem: Problem,
    centre: Array | None,
    spread: Array,
    size: Array,
    total_weight: Array,
    at: Array | slice = slice(None),
) -> tuple[Array, linalg.Blur | None]:
    """The length of each variable's rounding noise, from its squared lengths."""
    precisions, root = problem.precisions_of(size.shape[1]), np.sqrt(total_weight)
    offsets = [part[at] for part in (centre, problem.origin) if part is not None]
    removed = sum(rounding.stored_size(precisions, offset) for offset in offsets)
    if problem.magnitude is not None:
        removed = removed + problem.magnitude[at]
    length = np.sqrt(size) + removed * root
    noise = rounding.noise_length(precisions, np.sqrt(spread), length, centred=bool(offsets))
    if problem.floor is not None:
        noise += problem.floor[at]
    if (shares := rounding.mixed_noise(problem.mixed, engine.groups.keys)) is not None:
        offset = sum(np.abs(each[:, -1]) for each in offsets)
        noise[:, -1] += shares[at] * (length[:, -1] + offset * root[:, 0])
    resolutions = rounding.resolutions(precisions)
    if not resolutions.any():
        return noise, None
    blurred = resolutions * length if problem.blur is None else problem.blur[at] * root
    return noise, rounding.blur(precisions, blurred)
