"""Each group's lines at some quantiles, from passes over its rows.

A long group is not held whole (Portnoy and Koenker 1997). A smoothed loss, or else a sample,
gives a rough line, and only the rows in a band around it are kept. The others enter by their signs,
which a last pass checks.
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_het.common import linalg
from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.engine.frequencies import FrequencyEngine
from polars_het.engine.seam.base import value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import Column, Rows, Summands, Vector, VectorKernel
from polars_het.estimators.quantile.descent import Points, Problems, descend
from polars_het.estimators.quantile.smoothing import smoothed
from polars_het.fitting.fit import Fit
from polars_het.fitting.solution import Solution

ON_LINE = 1e-11
"""A residual, or a gap between two lines, is 0 below this share of the lines' size."""

long_rows = 1_000
"""A group is long with more rows than this for each six terms. Tests lower it."""

_TILT = 1e-9  # of the loss, which chooses among lines that fit equally well
_REACH = 3.5  # of a band, in standard errors of the rough line
_MOST_BANDS = 8


@dataclass(frozen=True, eq=False)
class Frame:
    """A group's coordinates, in which x is orthogonal, and x and the weights have a size of 1."""

    solution: Solution  # of least squares, but for the centre of y
    mean_weight: Array

    @staticmethod
    def of(start: Fit, active: Array) -> "Frame":
        solution, weight, total = start.solution, start.weight, start.solution.n
        if solution.centre is not None:  # A mean that outliers have made would cost y its digits.
            centre = solution.centre.copy()
            centre[:, -1] *= centre[:, -1] ** 2 * solution.n > solution.spread[:, -1]
            solution = replace(solution, centre=centre)
        if weight is not None:
            sums = start.engine.sum(lambda rows: Summands(totals=rows.stack(weight(rows))), active)
            total = sums.totals[:, 0]
        return Frame(solution, total / solution.n)

    @cached_property
    def scale(self) -> Array:
        """Its x are the solution's orthonormal ones, without the weights, times this."""
        return np.asarray(np.sqrt(self.mean_weight * self.solution.n))

    @cached_property
    def axes(self) -> Array:
        """(groups, k, k) which take the centred regressors to x, and a line to their slopes."""
        return self.solution.orthonormal[:, :-1, :-1] * self.scale[:, None, None]

    def point(self, rows: Rows) -> tuple[Vector, Column, Column]:
        """A row's x, y and weight."""
        both, weight = self.solution.centred(rows), self.solution.problem.weight
        relative = 1.0 if weight is None else weight(rows) / rows.lookup(self.mean_weight)
        return rows.transform(both[:-1], self.axes), both[-1], relative

    def residual(self, rows: Rows, line: Array) -> Column:
        """A row's residual, which is exactly 0 on the line."""
        x, y, _ = rows.once(self.point)
        gap = y - rows.dot(x, rows.lookup(line))
        noise = ON_LINE * (abs(y) + rows.lookup(np.abs(line).sum(axis=1)))
        return rows.where(abs(gap) <= noise, 0.0, gap)

    def problems(self, quantiles: Array, held: Array | None) -> Problems:
        """The tilt is the same for a group alone, where it has no column for the terms it lacks."""
        solution, kept = self.solution, self.solution.kept
        tail = np.minimum(quantiles, 1 - quantiles).min(axis=1)
        tilt = np.exp(np.sin(kept.cumsum(axis=1))) * (_TILT * tail * np.sqrt(solution.n))[:, None]
        anchors = np.tile(np.eye(kept.shape[1]), (len(kept), 1, 1))
        start, pinned = np.zeros(kept.shape), ~kept
        if held is not None:
            given, loadings = (
                np.isfinite(held) & kept,
                solution.loadings * self.scale[:, None, None],
            )
            lengths = np.sqrt(linalg.inner(loadings, loadings))
            np.copyto(anchors, loadings / lengths[:, :, None], where=given[:, :, None])
            values = held - np.eye(len(held.T))[0] * solution.centres[:, -1:]
            heights = np.where(given, values / lengths, 0.0)
            sound = np.isfinite(anchors).all(axis=(1, 2))
            start[sound] = np.linalg.solve(anchors[sound], heights[sound, :, None])[..., 0]
            pinned = pinned | given
        return Problems(quantiles, -tilt * kept, start, anchors, pinned)


def lines_at(
    start: Fit, frame: Frame, quantiles: Array, active: Array, held: Array | None = None
) -> tuple[Array, Array]:
    """The (groups, m, k) lines at (groups, m) quantiles, and the groups that were solved.

    `held` has the coefficients that are given, and otherwise NaN.
    """
    search = _Search(start, frame, frame.problems(quantiles, held))
    long = active & (search.n_stored > long_rows * np.maximum(frame.solution.rank / 6, 0.5))
    lines, solved = search.from_all_rows(active & ~long)
    guesses = [(search.smoothed, 3)] * (held is None) + [(search.sampled, _MOST_BANDS)]
    for guess, tries in guesses:
        if not (long & ~solved).any():
            break
        centres, widths = guess(long & ~solved)
        for _ in range(tries):
            if not (pending := long & ~solved & np.isfinite(widths).all(axis=1)).any():
                break
            found, bounded, right = search.in_bands(centres, widths, pending)
            lines[pending], solved = found[pending], solved | (pending & right.all(axis=1))
            centres = np.where(bounded[:, :, None], found, centres)
            widths = widths * np.where(right, 1.0, np.where(bounded, 1.5, 3.0))
    if (rest := long & ~solved).any():
        found, reached = search.from_all_rows(rest)
        lines[rest], solved = found[rest], solved | reached
    return lines, solved


class _Search:
    def __init__(self, start: Fit, frame: Frame, problems: Problems) -> None:
        engine, self.frame, self.problems = start.engine, frame, problems
        self.counts = engine.slot if isinstance(engine, FrequencyEngine) else None
        self.engine = engine.uncounted
        self.n_stored, self.least_squares = self.engine.groups.n_obs, start.solution

    def _point(self) -> VectorKernel:
        """A row's x, y, and weight times its frequency. Its kernels hold no engine."""
        frame, counts = self.frame, self.counts

        def kernel(rows: Rows) -> Vector:
            x, y, weight = rows.once(frame.point)
            return rows.stack(x, y, weight if counts is None else weight * rows.column(counts))

        return kernel

    def _drawn(self, more: VectorKernel, active: Array) -> tuple[Points, Array]:
        """The rows, each with the chance that is the last of some more values; and those values."""
        point, k = self._point(), self.problems.start.shape[1]
        table = self.engine.drawn(lambda rows: rows.stack(rows.once(point), more(rows)), active)
        values = table[value_names(table)].to_numpy(order="c")
        points = Points(table[GROUP].to_numpy(), values[:, :k], values[:, k], values[:, k + 1])
        return points, values[:, k + 2 :]

    def from_all_rows(self, active: Array) -> tuple[Array, Array]:
        if not active.any():
            shape = *self.problems.quantiles.shape, self.problems.start.shape[1]
            return np.full(shape, np.nan), active
        return descend(self._drawn(lambda rows: rows.stack(1.0), active)[0], self.problems)

    def smoothed(self, active: Array) -> tuple[Array, Array]:
        """The lines of a smoothed loss, from least squares on, and their bands' widths."""
        frame, first = self.frame, self.least_squares
        start = first.coordinates / frame.scale[:, None]
        start[:, 0] += first.centres[:, -1] - frame.solution.centres[:, -1]
        spread, q = np.sqrt(first.sse) / frame.scale, self.problems.quantiles
        return smoothed(
            self.engine.repeating(6), self._point(), q, start, spread, first.kept, active
        )

    def sampled(self, active: Array) -> tuple[Array, Array]:
        """The lines of a sample that favours rows of high leverage, and their bands' widths."""
        point, rank, q = self._point(), self.frame.solution.rank, self.problems.quantiles
        spread = _REACH * np.sqrt(q * (1 - q) * rank[:, None])
        size = (self.n_stored * _REACH * np.sqrt(rank) / 2) ** (2 / 3)
        rates = size / (2 * self.frame.solution.n)

        def chance(rows: Rows) -> Vector:
            row = rows.once(point)
            share = row[-1] * (1 + rows.dot(row[:-2], row[:-2]) / rows.lookup(rank * 1.0))
            return rows.stack(rows.minimum(share * rows.lookup(rates), 1.0))

        sample, chances = self._drawn(chance, active)
        lines, _ = descend(sample._replace(weights=sample.weights / chances[:, 0]), self.problems)
        shares = 2 * spread / np.sqrt(size)[:, None] + (4 * rank / size)[:, None]
        widths = [_width(sample, lines[:, j], shares[:, j]) for j in range(q.shape[1])]
        return lines, np.column_stack(widths)

    def in_bands(self, centres: Array, widths: Array, active: Array) -> tuple[Array, Array, Array]:
        """The lines, and (groups, m) whether each has a minimum, and is that of all rows."""
        frame, point, q = self.frame, self._point(), self.problems.quantiles
        every = range(q.shape[1])

        def sides(rows: Rows) -> list[Column]:
            """For each band, 1 above it, −1 below it, and 0 within it."""
            x = rows.once(frame.point)[0]
            reach = rows.lookup(widths) * rows.apply("sqrt", rows.dot(x, x))
            gaps = (frame.residual(rows, centres[:, j]) for j in every)
            return [
                rows.indicator(gap > reach[j]) - rows.indicator(gap < -reach[j])
                for j, gap in enumerate(gaps)
            ]

        def within(rows: Rows) -> list[Column]:
            return [1 - abs(side) for side in rows.once(sides)]

        def outer_forces(rows: Rows) -> Summands:
            row, own = rows.once(point), rows.lookup(q)
            forces = (abs(s) * (own[j] - 0.5) + s / 2 for j, s in enumerate(rows.once(sides)))
            return Summands(rows.stack(*forces), row[-1], row[:-2], rows.stack(*within(rows)))

        points, marks = self._drawn(
            lambda rows: rows.stack(*within(rows), sum(within(rows))), active
        )
        pulls, counts, _ = self.engine.sum(outer_forces, active)
        members, bands = np.nonzero(marks[:, :-1])
        points = points.take(members)._replace(owners=points.owners[members] * len(every) + bands)
        problems = self.problems.take(np.repeat(np.arange(len(q)), len(every)))
        problems = problems._replace(
            quantiles=q.reshape(-1, 1),
            pull=problems.pull + pulls.reshape(q.size, -1),
            start=centres.reshape(q.size, -1),
        )
        found, bounded = descend(points, problems)
        lines, bounded = found.reshape(centres.shape), bounded.reshape(q.shape)

        def crossed(rows: Rows) -> Summands:
            gaps = (frame.residual(rows, lines[:, j]) for j in every)
            wrong = (
                side * gap < abs(side) * 1e-300 for side, gap in zip(sides(rows), gaps, strict=True)
            )
            return Summands(totals=rows.stack(*map(rows.indicator, wrong)))

        same = np.bincount(points.owners, minlength=q.size).reshape(q.shape) == counts
        return lines, bounded, bounded & same & (self.engine.sum(crossed, active).totals == 0)


def _width(sample: Points, lines: Array, shares: Array) -> Array:
    """A little more than the distance from the line of this share of the rows that are off it."""
    owners, own = sample.owners, lines[sample.owners]
    gaps = np.abs(sample.y - linalg.inner(sample.x, own))
    lengths = np.sqrt(linalg.inner(sample.x, sample.x))
    off = (gaps > ON_LINE * np.abs(own).sum(axis=1)) & (lengths > 0)
    owners, distances = owners[off], gaps[off] / lengths[off]
    order = np.argsort(distances)
    ordered = np.append(distances[order[np.argsort(owners[order], kind="stable")]], np.inf)
    sizes = np.bincount(owners, minlength=len(lines))
    places = np.cumsum(sizes) - sizes + np.nan_to_num(shares * sizes).astype(np.intp)
    return np.asarray(1.001 * ordered[np.where((sizes > 0) & (shares < 1), places, -1)])
