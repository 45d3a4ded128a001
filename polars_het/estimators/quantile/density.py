"""The density of y at each row's quantile, from the gap between two lines on either side of it.

This is the "nid" method of quantreg, after Hendricks and Koenker (1992).
"""

from typing import NamedTuple

import numpy as np

from polars_het.common import distributions, linalg
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Rows, Summands
from polars_het.estimators.quantile.lines import ON_LINE, Frame, lines_at
from polars_het.fitting.fit import Fit

_SINGULAR = 1e-12  # of the largest eigenvalue


class Line(NamedTuple):
    """A quantile's line in each group, in the coordinates of a `Frame`."""

    values: Array  # (groups, k)
    inverse: Array  # (groups, k, k) of H = Σw·f·xx′, in the directions where that is not 0
    blind: Array  # (groups, k, k) the projection on the other directions
    n_alone: Array  # the rows of leverage 1, each of which takes one such direction
    n_on_line: Array
    n_effective: Array  # (groups, k) the rows that a coefficient rests on


def bandwidth(q: Array, n: Array) -> Array:
    """Hall and Sheather's (1988), halved until q ± h is a quantile."""
    from scipy.special import ndtri

    z, critical = ndtri(q), distributions.critical_value(0.95, np.array([np.inf]))
    h = np.cbrt(critical**2 / n * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1))
    return np.asarray(h / 2 ** np.maximum(np.ceil(np.log2(h / np.minimum(q, 1 - q))), 0))


def lines_with_densities(
    start: Fit, frame: Frame, quantiles: Array, active: Array
) -> tuple[list[Line], Array]:
    """A line for each column of the (groups, m) quantiles, and the groups that were solved."""
    widths = bandwidth(quantiles, start.solution.n[:, None])
    each = np.stack([quantiles - widths, quantiles, quantiles + widths], axis=2)
    lines, solved = lines_at(start, frame, each.reshape(len(each), 3 * widths.shape[1]), active)
    threes = lines.reshape(*each.shape, len(start.x)).transpose(1, 2, 0, 3)
    found = [_line(start, frame, own, h, solved) for own, h in zip(threes, widths.T, strict=True)]
    return found, solved


def _line(start: Fit, frame: Frame, three: Array, width: Array, active: Array) -> Line:
    (low, line, high), kept, n = three, start.solution.kept, start.solution.n
    gaps, noise = high - low, ON_LINE * (np.abs(low) + np.abs(high)).sum(axis=1)
    loadings = start.solution.loadings
    loadings = linalg.transpose(loadings / np.abs(loadings).max(axis=2, keepdims=True))

    def kernel(rows: Rows) -> Summands:
        x, _, weight = rows.once(frame.point)
        gap, leverage = rows.dot(x, rows.lookup(gaps)), weight * rows.dot(x, x) / rows.lookup(n)
        density = rows.where(gap > rows.lookup(noise), rows.lookup(2 * width) / gap, 0.0)
        marks = leverage > 1 - 1e-10, frame.residual(rows, line) == 0
        pulls = rows.transform(x, loadings) * weight
        squares = pulls * pulls
        totals = rows.stack(*map(rows.indicator, marks), squares, squares * squares)
        return Summands(x, weight * density, totals=totals)

    gram, counts, _ = start.engine.sum(kernel, active)
    both = kept[:, :, None] & kept[:, None, :]
    parts = linalg.invert(gram, kept)
    inverse, blind = parts.matrix, np.zeros_like(gram)
    sizes = linalg.diagonal(gram).sum(axis=1) * linalg.diagonal(inverse).sum(axis=1)
    doubtful = active & ~(parts.regular & (sizes * _SINGULAR < 1))
    if len(doubtful := np.flatnonzero(doubtful & np.isfinite(gram).all(axis=(1, 2)))):
        values, vectors = np.linalg.eigh(gram[doubtful])
        lost, turned = values <= _SINGULAR * values[:, -1:], linalg.transpose(vectors)
        inverse[doubtful] = (vectors * np.where(lost, 0.0, 1 / values)[:, None]) @ turned
        blind[doubtful] = (vectors * lost[:, None]) @ turned * both[doubtful]
        blind[np.trace(blind, axis1=1, axis2=2) < 0.5] = 0.0
    squares, fourths = np.split(counts[:, 2:], 2, axis=1)
    return Line(line, inverse * both, blind, counts[:, 0], counts[:, 1], squares**2 / fourths)
