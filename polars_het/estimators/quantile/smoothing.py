"""Lines that are close to the exact ones, by Newton's method on a smoothed loss.

The sign of a residual e becomes tanh(e/b). Each step is one pass, and narrows b
until few rows lie within it. Nothing rests on its success but the speed of what follows.
"""

from functools import partial

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import Rows, Summands, VectorKernel
from polars_het.fitting.links import lesser_outcome

_MOST_STEPS = 14
_NARROWING = 0.3  # of b, in one step at most


def _derivatives(point: VectorKernel, q: Array, lines: Array, b: Array, rows: Rows) -> Summands:
    """For each line, b times its curvature, its slope, and about the rows within b of it."""
    row, own, widths = point(rows), rows.lookup(q), rows.lookup(b)
    x, y, weight = row[:-2], row[-2], row[-1]
    curved, forces, near = [], [], []
    for j in range(q.shape[1]):
        u = (y - rows.dot(x, rows.lookup(lines[:, j]))) / widths[j]
        odds, lesser = lesser_outcome(rows, 2 * u)
        near.append(4 * lesser / (1 + odds))
        curved.append(x * (near[-1] / 2))
        forces.append(own[j] - rows.where(u > 0, lesser, 1 - lesser))
    return Summands(rows.stack(*curved, *forces), weight, x, rows.stack(*near))


def smoothed(
    engine: Engine,
    point: VectorKernel,
    q: Array,
    start: Array,
    spread: Array,
    kept: Array,
    active: Array,
) -> tuple[Array, Array]:
    """The (groups, m, k) lines, and the widths of bands that should hold the exact ones.

    A width is NaN where the steps did not settle. They begin at a line whose residuals have this
    `spread`, and `point` gives a row's x, y and weight.
    """
    (n_groups, m), k = q.shape, kept.shape[1]
    n, rank = engine.groups.n_obs[:, None], kept.sum(axis=1, keepdims=True)
    band = 1.5 * np.sqrt(rank * n)
    wanted = np.minimum(band, np.maximum(n * np.minimum(q, 1 - q), 4 * rank))
    lines, b = np.repeat(start[:, None], m, axis=1), np.repeat(spread[:, None], m, axis=1)
    widths, used = np.full(q.shape, np.nan), np.repeat(kept, m, axis=0)
    for _ in range(_MOST_STEPS):
        gram, near, _ = engine.sum(partial(_derivatives, point, q, lines.copy(), b), active)
        inverse = linalg.invert(gram[:, : m * k].reshape(-1, k, k), used).matrix
        step = linalg.times(inverse, gram[:, m * k :].reshape(-1, k) * used).reshape(n_groups, m, k)
        length = np.sqrt(np.sum(step * step, axis=2))  # in units of b
        going = active[:, None] & np.isnan(widths) & np.isfinite(length)
        lines += np.where(going[:, :, None], step * (b / np.maximum(length, 1))[:, :, None], 0.0)
        settled = going & (length < 0.3) & (near < 2 * wanted)
        widths = np.where(settled, b * band / near / np.sqrt(rank), widths)
        factor = np.clip(wanted / near, np.clip(length, _NARROWING, 1), 2)
        b = np.where(going & ~settled, b * factor, b)
        if not (active := (going & ~settled).any(axis=1)).any():
            break
    return lines, widths
