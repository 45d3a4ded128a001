"""Matrix products on tiles. A vector of columns is an array (m, tiles, length).

A product is taken in panels of a few lines. That skips the half of a symmetric or triangular
matrix that is not needed, and suits BLAS' kernels for small matrices.
"""

import math

import numpy as np

from polars_het.common.types import Array

# BLAS starts threads of its own for a product of more multiplications than this, and they would
# fight with ours.
_SERIAL_PRODUCT = 2**18
_LONG = 64  # Shorter tiles are not worth more than one call each.

WIDE = 200
"""Products of wider vectors are left whole, and to the threads of BLAS."""


def aligned(*shape: int) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape)
    if size < 2**14:
        return np.empty(shape)
    spare = np.empty(size + 7)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def _pieces(length: int, m: int, p: int) -> list[slice]:
    """Cut the rows of a tile, for a product that takes m × p multiplications a row."""
    if max(m, p) > WIDE or m * p * length <= _SERIAL_PRODUCT:
        return [slice(None)]
    step = max(_SERIAL_PRODUCT // (m * p) // 8 * 8, 8)
    return [slice(start, start + step) for start in range(0, length, step)]


def _panels(width: int, lines: int) -> list[slice]:
    return [slice(start, min(start + lines, width)) for start in range(0, width, lines)]


def times_matrices(vector: Array, matrices: Array) -> Array:
    """Each row's vector times its tile's matrix, of (tiles, m, p)."""
    (m, _, length), p = vector.shape, matrices.shape[2]
    result = aligned(p, *vector.shape[1:])
    matrices = np.ascontiguousarray(matrices.transpose(0, 2, 1))
    source, target = vector.transpose(1, 0, 2), result.transpose(1, 0, 2)
    panels = [slice(0, p)]
    if length >= _LONG and 16 < m == p <= WIDE and not np.triu(matrices.any(axis=0), 1).any():
        panels = _panels(p, 12)
    for lines in panels:
        used = lines.stop if len(panels) > 1 else m
        for piece in _pieces(length, used, lines.stop - lines.start):
            np.matmul(
                matrices[:, lines, :used], source[:, :used, piece], out=target[:, lines, piece]
            )
    return result


def outer_sums(left: Array, right: Array) -> Array:
    """Each tile's Σ left·right′."""
    first, *rest = _pieces(left.shape[2], len(left), len(right))
    left, right = left.transpose(1, 0, 2), right.transpose(1, 2, 0)
    total: Array = left[:, :, first] @ right[:, first]
    for piece in rest:
        total += left[:, :, piece] @ right[:, piece]
    return total


def symmetric_sums(left: Array, right: Array) -> Array:
    """The same, where `left` is `right` with some weights or none."""
    m, n_tiles, length = left.shape
    if length < _LONG or not (2 if left is right else 8) < m <= WIDE:
        # Given one array twice, NumPy picks BLAS' symmetric product, which is slow when small.
        return outer_sums(left.copy() if left is right and m <= WIDE else left, right)
    gram = np.empty((n_tiles, m, m))
    for lines in _panels(m, 8 if m > 8 else (m + 1) // 2):
        reach = lines.stop + (lines.start == 0)  # One more line, so that it is not a square.
        panel = outer_sums(left[lines], right[:reach])[:, :, : lines.stop]
        gram[:, : lines.start, lines] = panel[:, :, : lines.start].transpose(0, 2, 1)
        gram[:, lines, : lines.stop] = panel
    return gram
