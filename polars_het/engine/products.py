"""Matrix products on tiles. A vector of columns is an array (m, tiles, length)."""

import numpy as np

from polars_het._typing import Array

# BLAS starts threads of its own for a product of more multiplications than this, and they would
# fight with ours. So products are cut to this size, until the pieces would be too thin to gain.
_SERIAL_PRODUCT = 2**18
_SYMMETRIC = 32  # From this width on, BLAS' symmetric product beats its general one.

WIDE = 90
"""Products of wider vectors are left whole, and to the threads of BLAS."""


def _pieces(length: int, m: int, p: int) -> list[slice]:
    """Cut the rows of a tile, for a product that takes m × p multiplications a row."""
    if max(m, p) > WIDE or m * p * length <= _SERIAL_PRODUCT:
        return [slice(None)]
    step = _SERIAL_PRODUCT // (m * p) // 16 * 16
    return [slice(start, start + step) for start in range(0, length, step)]


def times_matrices(vector: Array, matrices: Array) -> Array:
    """Each row's vector times its tile's matrix, of (tiles, m, p)."""
    result = np.empty((matrices.shape[2], *vector.shape[1:]))
    matrices = np.ascontiguousarray(matrices.transpose(0, 2, 1))
    source, target = vector.transpose(1, 0, 2), result.transpose(1, 0, 2)
    for piece in _pieces(vector.shape[2], len(vector), len(result)):
        np.matmul(matrices, source[:, :, piece], out=target[:, :, piece])
    return result


def outer_sums(left: Array, right: Array) -> Array:
    """Each tile's Σ left·right′."""
    if left is right and 2 < len(left) < _SYMMETRIC:
        # Leaving out a line keeps NumPy from choosing the symmetric product.
        gram = np.empty((left.shape[1], len(left), len(left)))
        gram[:, 1:] = outer_sums(left[1:], right)
        gram[:, 0, 1:] = gram[:, 1:, 0]
        gram[:, 0, 0] = np.einsum("tl,tl->t", left[0], left[0])
        return gram
    first, *rest = _pieces(left.shape[2], len(left), len(right))
    left, right = left.transpose(1, 0, 2), right.transpose(1, 2, 0)
    total: Array = left[:, :, first] @ right[:, first]
    for piece in rest:
        total += left[:, :, piece] @ right[:, piece]
    return total
