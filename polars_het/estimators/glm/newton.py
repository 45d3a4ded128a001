"""Newton's method for a family's likelihood, and how it shows that an estimate does not exist.

Where rows can be predicted perfectly, the steps settle on a direction that moves those rows towards
their bound, and no other row at all. Such a step proves the separation, and names its rows. So a
group that is not separated pays nothing for the check.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Summands
from polars_het.estimators.glm.families import Family, Local
from polars_het.estimators.glm.spaces import Space, Working
from polars_het.estimators.reweighting import Limits

_UNMOVED = 1e-8  # A separating step moves no row further than this the wrong way,
_MOVED = 0.1  # and some row at least so far the right way.
_MOST_STRETCH = 30
_PILOT = 1e-4  # the tolerance of a fit that only gives a start
_CLEAR = 1e-3  # An index that is so far on its side in every row separates them all.


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its kernels hold no engine, so that Spark can send them."""

    family: Family
    y: ColumnKernel
    prior: ColumnKernel | None  # a row's weight
    offset: ColumnKernel | None

    def side(self, rows: Rows) -> Column:
        return self.family.side(rows, self.y(rows))

    def weighted(self, rows: Rows, value: Column) -> Column:
        return value if self.prior is None else value * self.prior(rows)

    def index(self, rows: Rows, linear: Column) -> Column:
        return linear if self.offset is None else linear + self.offset(rows)

    def plus(self, more: ColumnKernel) -> "Likelihood":
        return Likelihood(
            self.family, self.y, self.prior, lambda rows: self.index(rows, more(rows))
        )

    def working(self, linear: ColumnKernel) -> Working:
        """The weights are the expected information, which every covariance takes for its bread."""

        def kernel(rows: Rows) -> tuple[Column, Column]:
            index = self.index(rows, linear(rows))
            weight, score = self.family.information(rows, self.y(rows), index)
            return self.weighted(rows, weight), self.weighted(rows, score)

        return kernel


class NewtonResult(NamedTuple):
    space: Space  # on the rows that are left
    point: Array
    iterations: Array
    pending: Array  # the groups that have not converged
    separated: Array


def climb(
    space: Space, likelihood: Likelihood, typical: Array, active: Array, limits: Limits
) -> NewtonResult:
    """A group that proves separated loses those rows, and starts again."""
    point, iterations = space.zero(), np.zeros(len(active), dtype=np.int64)
    pending, separated = np.zeros_like(active), np.zeros_like(active)
    while active.any():
        own = likelihood if space.held is None else likelihood.plus(space.given())
        first = _first_point(space, own, typical, active)
        point = np.where(space.spread(active), first, point)
        if (concave := own.family.concave) is not own.family:  # Its maximum is near the right one.
            rough = Limits(limits.max_iter, _PILOT)
            point, steps, *_ = _iterate(space, replace(own, family=concave), point, active, rough)
            iterations = iterations + steps
        point, steps, stalled, active, direction = _iterate(space, own, point, active, limits)
        iterations, pending, separated = iterations + steps, pending | stalled, separated | active
        if active.any():
            space = space.without(direction, likelihood.side, active)
            active = active & (space.start.n_obs > 0)
    return NewtonResult(space, point, iterations, pending, separated)


def _first_point(space: Space, likelihood: Likelihood, typical: Array, active: Array) -> Array:
    """One step from an index that is near each row's own response."""
    family = likelihood.family

    def working(rows: Rows) -> tuple[Column, Column]:
        guess = family.guess(rows, y := likelihood.y(rows), rows.lookup(typical))
        weight, score = family.first_step(rows, y, guess)
        pull = score + weight * (guess - likelihood.index(rows, 0.0))
        return likelihood.weighted(rows, weight), likelihood.weighted(rows, pull)

    def nothing(rows: Rows) -> Summands:
        return Summands(totals=rows.stack(1.0))

    return space.solve(space.start.engine, working, nothing, active).step


def _iterate(
    space: Space, likelihood: Likelihood, point: Array, active: Array, limits: Limits
) -> tuple[Array, Array, Array, Array, Array]:
    """The point, the steps, the groups that stalled, those that are separated, and by what.

    A pass judges the step that led to its point, and finds the next. Each step squares the error,
    so one that follows a step of tol^¼ leaves an error within `tol`. Under a curvature that is
    not exact, a step only shrinks it. It is then scaled by as much as the last one should have
    been (Barzilai and Borwein 1988), and must itself be nearly as short as `tol`.
    """
    step, direction, spread = point, space.zero(), space.spread
    best, steps = np.full(len(active), np.inf), np.zeros(len(active), dtype=np.int64)
    separated, whole = np.zeros_like(active), np.zeros_like(active)
    family = likelihood.family
    last = min(limits.tol ** (0.25 if family.concave is family else 0.8), _MOVED / 2)
    for _ in range(limits.max_iter):
        engine, (linear, moved) = space.bind(point, step)
        working, checks = _kernels(likelihood, linear, moved)
        new, regular, (_, totals, peaks) = space.solve(engine, working, checks, active)
        (loss, size, *bends), (wrong, right, unclear) = totals.T, peaks.T
        if bends:
            stretch = 1 / np.clip(1 - bends[1] / bends[0], 1 / _MOST_STRETCH, 2.0)
            new = new * spread(np.where((steps > 0) & np.isfinite(stretch), stretch, 1.0))
        steps += active
        better = active & np.isfinite(loss) & (loss <= best + 1e-11 * size)
        by_point = active & (unclear < -_CLEAR)
        by_step = active & ~by_point & (wrong <= _UNMOVED) & (right >= _MOVED)
        if (found := by_point | by_step).any():
            direction = np.where(
                spread(by_point), point / _CLEAR, np.where(spread(by_step), step, direction)
            )
        done = better & whole & regular & (np.maximum(wrong, right) <= last)
        if better.all():
            step, point = new, point + new
        else:  # Only a share of the step that made it worse is kept.
            share = active * np.fmin(0.5, family.longest_step / np.fmax(abs(wrong), right))
            point = point + np.where(spread(better), new, spread(share - active) * step)
            step = np.where(spread(better), new, spread(share) * step)
        best, whole = np.where(better, loss, best), better & regular
        separated, active = separated | found, active & ~done & ~found
        limits.report(active | separated)
        if not active.any():
            break
    return point, steps, active, separated, direction


def _kernels(
    likelihood: Likelihood, linear: ColumnKernel, moved: ColumnKernel
) -> tuple[Working, Callable[[Rows], Summands]]:
    family = likelihood.family

    def index(rows: Rows) -> Column:
        return likelihood.index(rows, rows.once(linear))

    def local(rows: Rows) -> Local:
        return family.local(rows, likelihood.y(rows), rows.once(index))

    def working(rows: Rows) -> tuple[Column, Column]:
        score, curvature, _ = rows.once(local)
        return likelihood.weighted(rows, curvature), likelihood.weighted(rows, score)

    def checks(rows: Rows) -> Summands:
        side, step, (_, curvature, loss) = likelihood.side(rows), moved(rows), rows.once(local)
        totals = [loss, abs(loss) + curvature]
        if family.concave is not family:
            excess = family.convexity(rows, likelihood.y(rows), rows.once(index))
            totals += [curvature * step**2, excess * step**2]

        def wrong_way(value: Column) -> Column:
            return rows.where(side == 0, abs(value), -side * value)

        return Summands(
            totals=likelihood.weighted(rows, rows.stack(*totals)),
            peaks=rows.stack(wrong_way(step), side * step, wrong_way(rows.once(linear))),
        )

    return working, checks
