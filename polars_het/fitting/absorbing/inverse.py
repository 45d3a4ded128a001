"""The entries of S⁺ that two factors' leverages need. S has a block for each connected set."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polars_het.common.types import Array

_CHUNK_CELLS = 2**22
_LARGE = 200  # levels, from which Cholesky's method repays a call for each set
_GATHER = 12  # the cost of fetching an entry, in steps of a sparse product


def inverse_entries(
    system: Any, cross: Any, sets: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """Its diagonal, and for each row the entry of cross·S⁺ at the row's two levels."""
    own, mixed = np.zeros(len(sets)), np.zeros(len(first))
    lots, lot_of, place = list(_lots(sets)), np.full(len(sets), -1), np.zeros(len(sets), np.intp)
    for i, levels in enumerate(lots):
        lot_of[levels], place[levels] = i, np.arange(levels.shape[1])
    order = np.argsort(lot_of[second], kind="stable")
    ends = np.searchsorted(lot_of[second][order], np.arange(len(lots) + 1))
    for i, levels in enumerate(lots):
        rows, flat = order[ends[i] : ends[i + 1]], levels.ravel()
        inverse = _inverses(system[:, flat][flat], levels.shape[1])
        own[flat] = inverse[np.arange(len(flat)), place[flat]]
        used, lines = np.unique(first[rows], return_inverse=True)
        mixed[rows] = _entries(cross[used][:, flat], inverse, lines, place[second[rows]])
    return own, mixed


def _lots(sets: Array) -> Iterator[Array]:
    """(sets, size) the levels of some sets of one size. A level on its own has the effect 0."""
    sizes = np.bincount(sets)[sets]
    levels = np.lexsort((sets, sizes))
    for own in np.split(levels, np.flatnonzero(np.diff(sizes[levels])) + 1):
        if (size := int(sizes[own[0]])) > 1:
            step = max(1, _CHUNK_CELLS // size**2) * size
            yield from (own[at : at + step].reshape(-1, size) for at in range(0, len(own), step))


def _inverses(blocks: Any, size: int) -> Array:
    """The diagonal blocks' inverses, one below the other. Each first level has the effect 0."""
    entries = blocks.tocoo()
    dense = np.zeros((blocks.shape[0], size))
    dense[entries.row, entries.col % size] = entries.data
    stack = dense.reshape(-1, size, size)
    stack[:, 0], stack[:, :, 0], stack[:, 0, 0] = 0.0, 0.0, 1.0
    if size < _LARGE:
        stack[:] = _regular_inverses(stack)
    else:
        for block in stack:
            block[:] = _inverse(block)
    stack[:, 0, 0] = 0.0
    return dense


def _regular_inverses(stack: Array) -> Array:
    """NaN for a block that extreme weights have left singular, so that it fails on its own."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        regular, inverses = np.linalg.slogdet(stack)[0] != 0, np.full_like(stack, np.nan)
        inverses[regular] = np.linalg.inv(stack[regular])
        return inverses


def _inverse(matrix: Array) -> Array:
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(matrix.T)
    if failed:  # Rounding has cost it its least eigenvalue.
        return np.asarray(_regular_inverses(matrix[None])[0])
    upper: Array = lapack.dpotri(factor, overwrite_c=True)[0]
    upper += upper.T
    upper[np.diag_indices(len(upper))] /= 2
    return upper.T


def _entries(sparse: Any, dense: Array, lines: Array, columns: Array) -> Array:
    """Some entries of the product of two matrices."""
    sizes, result = np.diff(sparse.indptr)[lines], np.empty(len(lines))
    if _GATHER * sizes.sum() > sparse.nnz * dense.shape[1]:
        step = max(1, _CHUNK_CELLS // sparse.shape[0])
        for start in range(0, dense.shape[1], step):
            at = np.flatnonzero((columns >= start) & (columns < start + step))
            result[at] = (sparse @ dense[:, start : start + step])[lines[at], columns[at] - start]
        return result
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _CHUNK_CELLS)) + 1
    for at in np.split(np.arange(len(lines)), cuts):
        own = sparse[lines[at]]
        products = own.data * dense[own.indices, np.repeat(columns[at], sizes[at])]
        result[at] = np.add.reduceat(products, own.indptr[:-1])
    return result
