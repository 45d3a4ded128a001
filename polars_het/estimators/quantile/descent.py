"""The simplex method of Barrodale and Roberts (1973), on many small problems at once.

A line is held by k rows, its *basis*. A pivot frees one of them, and turns the line for as long as
the loss falls. The first basis is k made-up rows of no weight, which hold the line at its start.
One that is *pinned* never leaves, and so is a constraint.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_het.common import linalg
from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array

_ON_LINE = 1e-13  # of the numbers that a residual is the difference of
_LEAST_MOVE = 1e-9  # of a row, for each unit that the line turns. Less may be rounding.
_CHUNK_ROWS = 2**16
_SIZE_RATIO = 1.25  # between the longest and the shortest problem of a chunk


class Points(NamedTuple):
    """Rows in which x is about orthogonal, and x and the weights have a size of about 1."""

    owners: Array  # (rows,) the problem that each is in
    x: Array  # (rows, k)
    y: Array
    weights: Array

    def take(self, chosen: Array) -> "Points":
        return Points(*(each[chosen] for each in self))


class Problems(NamedTuple):
    """To minimise Σw·ρ(y − x′θ) − pull′θ, at m quantiles in turn."""

    quantiles: Array  # (problems, m)
    pull: Array  # (problems, k) which must make the minimum unique
    start: Array  # (problems, k)
    anchors: Array  # (problems, k, k) the made-up rows
    pinned: Array  # (problems, k)

    def take(self, chosen: Array) -> "Problems":
        return Problems(*(each[chosen] for each in self))


def descend(points: Points, problems: Problems) -> tuple[Array, Array]:
    """The (problems, m, k) lines, and whether each problem has a minimum that was reached."""
    sizes = np.bincount(points.owners, minlength=len(problems.start))
    firsts, order = np.cumsum(sizes) - sizes, np.argsort(points.owners, kind="stable")

    def solved(chunk: Array) -> tuple[Array, Array]:
        places = np.arange(sizes[chunk].max())
        own = points.take(order.take(firsts[chunk, None] + places, mode="clip"))
        padded = own._replace(weights=own.weights * (places < sizes[chunk, None]))
        return _Simplex(padded, problems.take(chunk)).run()

    lines = np.repeat(problems.start[:, None], problems.quantiles.shape[1], axis=1)
    reached, chunks = np.zeros(len(sizes), dtype=bool), list(_chunks(sizes, lines.shape[2]))
    for chunk, found in zip(chunks, parallel_map(solved, chunks, unlocked=True), strict=True):
        lines[chunk], reached[chunk] = found
    return lines, reached


def _chunks(sizes: Array, k: int) -> Iterator[Array]:
    """Problems of about one size, which together fit the cache."""
    classes = np.where(sizes > 0, np.log(sizes + 8) // np.log(_SIZE_RATIO), -1)
    for each in np.unique(classes[classes >= 0]):
        members = np.flatnonzero(classes == each)
        step = max(1, _CHUNK_ROWS // (sizes[members].max() + k) // (1 + k // 8))
        yield from (members[start : start + step] for start in range(0, len(members), step))


class _Simplex:
    """Its rows are (problems, n), with those of weight 0 at the end."""

    def __init__(self, points: Points, problems: Problems) -> None:
        anchors, k = problems.anchors, problems.start.shape[1]
        self.x = np.concatenate([linalg.transpose(anchors), linalg.transpose(points.x)], axis=2)
        self.y = np.hstack([linalg.times(anchors, problems.start), points.y])
        self.weights = np.pad(points.weights, [(0, 0), (k, 0)])
        self.problems, self.basis = problems, np.tile(np.arange(k), (len(anchors), 1))
        self.reached = np.ones(len(anchors), dtype=bool)
        # Rows that lie on the line by a tie are put off it by this, times a number next to 0.
        self.nudge = np.random.default_rng(0).uniform(-1, 1, self.y.shape[1])

    def run(self) -> tuple[Array, Array]:
        lines = []
        for quantiles in self.problems.quantiles.T:
            self._minimise(quantiles[:, None])
            corner = np.take_along_axis(self.x, self.basis[:, None], axis=2)
            heights = np.take_along_axis(self.y, self.basis, axis=1)
            lines.append(np.linalg.solve(linalg.transpose(corner), heights[..., None])[..., 0])
        return np.stack(lines, axis=1), self.reached

    def _minimise(self, quantiles: Array) -> None:
        """A tie that rounding blurs can make the pivots cycle, so slow problems get more ties."""
        live, k = np.arange(len(self.y)), self.basis.shape[1]
        arrays = [self.x, self.y, self.weights, quantiles, self.problems.pull]
        pinned, patience = self.problems.pinned.copy(), 100 + 40 * k
        for step in range(5 * patience):
            basis = self.basis[live]
            tolerance = _ON_LINE * 10 ** (step // patience)
            going, unbounded = self._pivot(*arrays, basis, pinned, tolerance)  # type: ignore[call-arg, arg-type]
            self.basis[live] = basis
            self.reached[live[unbounded]] = False
            if not going.any():
                return
            if going.mean() < 0.7:
                live, pinned, arrays = live[going], pinned[going], [a[going] for a in arrays]
                going = going[going]
        self.reached[live[going]] = False

    def _pivot(
        self,
        x: Array,
        y: Array,
        weights: Array,
        q: Array,
        pull: Array,
        basis: Array,
        pinned: Array,
        tolerance: float,
    ) -> tuple[Array, Array]:
        """Change the bases in place. It gives those that had an edge to go down, and no end."""
        each = np.arange(len(y))
        held = each[:, None], basis
        inverse = np.linalg.inv(x[each[:, None], :, basis])

        def on_line(heights: Array) -> Array:
            return np.asarray((linalg.times(inverse, heights)[:, None] @ x)[:, 0])

        residuals = y - on_line(y[held])
        size = linalg.times(np.abs(inverse), np.abs(y[held])).sum(axis=1, keepdims=True)
        tied: Array = (np.abs(residuals) <= tolerance * (size + np.abs(y))) & (weights > 0)
        tied[held] = False
        if tied.any():
            residuals = np.where(
                tied, 1e-200 * (self.nudge - on_line(np.take(self.nudge, basis))), residuals
            )
        forces = weights * (q - (residuals < 0))
        forces[held] = 0.0
        torques = (((x @ forces[..., None])[..., 0] + pull)[:, None] @ inverse)[:, 0]

        own, lengths = weights[held], np.sqrt((inverse * inverse).sum(axis=1))
        slopes = np.minimum(own * (1 - q) - torques, own * q + torques) / lengths
        edge = np.where(pinned, np.inf, slopes).argmin(axis=1)
        slope, length = slopes[each, edge], lengths[each, edge]
        going = ~pinned[each, edge] & (slope < -1e-13 * np.sqrt(y.shape[1]))
        rises = (torques - own * (0.5 - q))[each, edge] > 0
        turn = inverse[each, :, edge] * (np.where(rises, 1, -1) / length)[:, None]
        moves = (turn[:, None] @ x)[:, 0]
        moves[held] = 0.0

        entering, found = _entering(residuals, moves, weights, slope)
        basis[each[going & found], edge[going & found]] = entering[going & found]
        pinned[each[going & ~found], edge[going & ~found]] = True
        return going, going & ~found


def _entering(residuals: Array, moves: Array, weights: Array, slope: Array) -> tuple[Array, Array]:
    """The row at which the loss stops falling, as each that the line passes adds to its slope."""
    steps, gains = residuals / moves, np.abs(moves)
    ahead = (steps > 0) & (gains > _LEAST_MOVE)
    order = np.where(ahead, steps, np.inf).argsort(axis=1)
    passed = np.take_along_axis(gains * weights * ahead, order, axis=1).cumsum(axis=1)
    place = (passed >= -slope[:, None]).argmax(axis=1)
    return order[np.arange(len(order)), place], passed[:, -1] >= -slope
