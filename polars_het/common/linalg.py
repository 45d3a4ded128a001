"""Small dense algebra for all groups at once. Matrices are (groups, m, m)."""

import math
from typing import NamedTuple

import numpy as np

from polars_het.common.parallel import by_chunks
from polars_het.common.types import Array

# A pivot is compared with the sums that cancelled to make it, squared lengths both.
_ROUNDING = 1e-14  # its uncertainty
_RESOLVED = 1e-11  # above this it is not noise, and can reduce the later columns
_ACCURATE = 1e-4  # above this, summing again would gain nothing that matters

_CHUNK_CELLS = 2**17


class Elimination(NamedTuple):
    basis: Array  # unit upper triangular: the variables times this are orthogonal
    factor: Array  # unit upper triangular: this step's L′ in gram = L·diag(pivots)·L′
    pivots: Array  # (groups, m) squared lengths of the orthogonal columns
    dependent: Array  # (groups, m)
    settled: Array  # (groups,) whether every pivot kept its digits


class Blur(NamedTuple):
    """Further noise, which counts against some columns only."""

    lengths: Array  # (groups, m)
    counted: Array  # (m, m) whether the noise of a row's variable counts against a column


def eliminate(
    gram: Array, basis: Array | None, dependent: Array, noise: Array, blur: Blur | None = None
) -> Elimination:
    """One round of Gram-Schmidt in column order, from the Gram matrix alone.

    `gram` is that of the variables times `basis`, or of the variables themselves. A column is
    dependent once what is left of it is no longer than the rounding `noise` of the variables
    that it combines. A pivot lost to cancellation decides nothing and leaves its group
    unsettled: summing again in the new basis then measures that column directly.
    """

    def run(gram: Array, basis: Array, dependent: Array, noise: Array, more: Array) -> Elimination:
        return _eliminate(gram, basis, dependent, noise, blur and Blur(more, blur.counted))

    arrays = [gram, basis, dependent, noise, None if blur is None else blur.lengths]
    return Elimination(*by_chunks(run, arrays, groups_in_cache(gram)))


def groups_in_cache(matrices: Array) -> int:
    """How many groups' algebra to do at a time."""
    return max(1, _CHUNK_CELLS // max(1, math.prod(matrices.shape[1:])))


def _eliminate(
    gram: Array, basis: Array | None, dependent: Array, noise: Array, blur: Blur | None
) -> Elimination:
    # With the group as the last axis, each line below is one long vector operation.
    n_groups, m, _ = gram.shape
    left = gram.transpose(1, 2, 0).copy()
    lengths = np.einsum("jjg->jg", left).copy()
    factor = np.repeat(np.eye(m)[:, :, None], n_groups, axis=2)
    step = factor.copy()
    total = step if basis is None else basis.transpose(1, 2, 0).copy()
    dependent, noise = dependent.T.copy(), noise.T
    cancelled = np.empty_like(lengths)
    for j in range(m):
        pivot, done = left[j, j], slice(j + 1)
        cancelled[j] = np.einsum("ig,ig,ig->g", step[done, j], step[done, j], lengths[done])
        own = noise[done]
        if blur is not None:
            own = own + blur.lengths.T[done] * blur.counted[done, j, None]
        floor = np.einsum("ig,ig->g", np.abs(total[done, j]), own)
        dependent[j] |= np.abs(pivot) + _ROUNDING * cancelled[j] <= floor * floor
        if j + 1 < m:
            usable = ~dependent[j] & (pivot > _RESOLVED * cancelled[j])
            ratios = factor[j, j + 1 :] = np.where(usable, left[j, j + 1 :] / pivot, 0.0)
            left[j + 1 :, j + 1 :] -= left[j, j + 1 :, None] * ratios
            step[done, j + 1 :] -= step[done, j, None] * ratios
            if basis is not None:
                total[done, j + 1 :] -= total[done, j, None] * ratios
    pivots = np.einsum("jjg->jg", left)
    settled = (dependent | (pivots > _ACCURATE * cancelled)).all(axis=0)
    return Elimination(
        np.ascontiguousarray(total.transpose(2, 0, 1)),
        np.ascontiguousarray(factor.transpose(2, 0, 1)),
        np.ascontiguousarray(pivots.T),
        np.ascontiguousarray(dependent.T),
        settled,
    )


def _eliminated(upper: Array, m: int) -> list[Array]:
    """Each line has its pivot, and then its variable's shares in the later ones."""
    lines = np.split(upper.copy(), np.cumsum(np.arange(m, 1, -1)))
    for j, line in enumerate(lines[:-1]):
        ratios = line[1:] / line[0]
        for i, later in enumerate(lines[j + 1 :]):
            later -= line[i + 1] * ratios[i:]
        line[1:] = ratios
    return lines


def packed_pivots(upper: Array, m: int) -> Array:
    """(m, groups). `upper` is (entries, groups), and has upper triangles line by line."""
    return np.array([line[0] for line in _eliminated(upper, m)])


def solve_packed(upper: Array, m: int) -> tuple[list[Array], list[Array]]:
    """The last variable's coefficients on the others, and the pivots that say how good they are."""
    lines, solved = _eliminated(upper, m)[:-1], list[Array]()
    for line in reversed(lines):
        solved.insert(0, line[-1] - sum(a * b for a, b in zip(line[1:-1], solved, strict=True)))
    return solved, [line[0] for line in lines]


def purge(basis: Array, dependent: Array, known: Array) -> Array:
    """Rid the later columns of any that proved dependent. Says which groups changed.

    Those were judged with its noise, so they are to be judged again unless `known` to be dependent.
    """
    changed = np.zeros(len(basis), dtype=bool)
    for j in np.flatnonzero(dependent[:, :-1].any(axis=0)):
        stale = dependent[:, j] & basis[:, j, j + 1 :].any(axis=1)
        shares = basis[stale, j, j + 1 :]
        basis[stale, :, j + 1 :] -= basis[stale, :, j, None] * shares[:, None]
        dependent[stale, j + 1 :] &= known[stale, j + 1 :] | (shares == 0)
        changed |= stale
    return changed


def invert_triangular(matrices: Array) -> Array:
    """The inverses of unit upper triangular matrices, by substitution."""
    inverse = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape).copy()
    for j in range(1, matrices.shape[1]):
        inverse[:, :j, j] = -times(inverse[:, :j, :j], matrices[:, :j, j])
    return inverse


def diagonal(matrices: Array) -> Array:
    return np.asarray(np.einsum("gjj->gj", matrices))


def transpose(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("gij,gj->gi", matrices, vectors))


def inner(left: Array, right: Array) -> Array:
    """Inner products along the last axis."""
    return np.asarray(np.einsum("...j,...j->...", left, right))


class Inverse(NamedTuple):
    matrix: Array
    regular: Array  # (groups,) whether the input was positive definite
    indefinite: Array  # (groups,) whether it had a clearly negative direction


def invert(matrices: Array, used: Array) -> Inverse:
    """Invert symmetric matrices on their `used` rows and columns; the rest of the result is 0."""
    both = used[:, :, None] & used[:, None, :]
    matrices = np.where(both, matrices, 0.0)
    lengths = np.abs(diagonal(matrices))
    parts = eliminate(matrices, None, ~used, np.zeros_like(lengths))
    noise = _RESOLVED * times(transpose(parts.basis**2), lengths)
    positive = parts.pivots > noise
    scaled = parts.basis * np.where(used & positive, 1 / parts.pivots, 0.0)[:, None, :]
    return Inverse(
        scaled @ transpose(parts.basis),
        np.asarray((positive | ~used).all(axis=1)),
        np.asarray((used & (parts.pivots < -noise)).any(axis=1)),
    )


def orthonormalise_rows(
    rows: Array, values: Array, noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Rewrite rows·u = values with orthonormal rows. Also says which rows repeat others."""
    rows, values = rows.copy(), values.copy()
    floors = np.maximum(_RESOLVED * np.sqrt(inner(rows, rows)), noise)
    redundant = np.zeros(values.shape, dtype=bool)
    for i in range(rows.shape[1]):
        for _ in range(2):  # Twice is enough to restore orthogonality after cancellation.
            overlap = times(rows[:, :i], rows[:, i])
            rows[:, i] -= times(transpose(rows[:, :i]), overlap)
            values[:, i] -= inner(overlap, values[:, :i])
        length = np.sqrt(inner(rows[:, i], rows[:, i]))
        redundant[:, i] = ~(length > floors[:, i])
        scale = np.where(redundant[:, i], 0.0, 1 / length)
        rows[:, i] *= scale[:, None]
        values[:, i] *= scale
    return rows, values, redundant
