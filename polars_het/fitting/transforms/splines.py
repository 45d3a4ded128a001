"""Regression splines. Each kind is a matrix times the B-splines on its knots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Vector
from polars_het.fitting.transforms.basis import Basis, Columns, Learner, Request, Sample, blend
from polars_het.model.transforms import Spline


@dataclass(frozen=True)
class Splines(Basis):
    """Its numbers are the knots with both bounds, and for a centred one each column's mean."""

    spec: Spline

    @property
    def size(self) -> int:
        return (self.spec.n_knots + 2) * (1 + self.spec.is_centred)

    def learn(self, sample: Sample) -> Learner:
        spec = self.spec
        low, high = (
            own if bound is None else bound - sample.origin
            for own, bound in zip((sample.low, sample.high), spec.bounds, strict=True)
        )
        if spec.knots is None:
            shares = np.linspace(0, 1, spec.n_knots + 2)[1:-1]
            inner = sample.quantiles(shares, low, high, distinct=spec.kind == "cr")
        else:  # A knot outside a group's range makes a column that is collinear.
            inner = np.array(spec.knots) - sample.origin[:, None]
            inner = np.clip(inner, low[:, None], high[:, None])
        # A constant x gets a range of its own, so that a new value shows as not estimable. A bound
        # beyond all of a group's values leaves it none, and then no finite basis.
        high = np.where((sample.low == sample.high) & (low == high), low + 1, high)
        knots = np.column_stack([low, inner, np.where(high > low, high, np.nan)])
        if not spec.is_centred:
            return knots
        uncentred = _natural(knots, _cardinal(knots))
        sums = (yield Request(lambda rows: uncentred(rows, sample.u(rows)))).totals
        return np.hstack([knots, sums / sample.n[:, None]])

    def magnitude(self, numbers: Array, offset: Array) -> Array:
        return np.asarray(1 + offset / (numbers[:, self.spec.n_knots + 1] - numbers[:, 0]))

    def slopes(self, numbers: Array) -> Columns:
        if self.spec.degree == 0:
            return lambda rows, u: rows.stack(*[0.0] * self.spec.width)
        return self.columns(numbers, derivative=1)

    def columns(self, numbers: Array, derivative: int = 0) -> Columns:
        spec, first = self.spec, 0 if self.spec.whole else 1
        knots, means = np.hsplit(numbers, [spec.n_knots + 2])
        if spec.kind == "bs":
            pieces = _BSplines.of(knots, spec.degree)
            return lambda rows, u: rows.stack(*pieces.on_rows(rows, u, derivative)[first:])
        if spec.kind == "ns":
            free = _complement(_at_bounds(knots, derivative=2)[:, :, first:])
            matrix = np.pad(free, [(0, 0), (first, 0), (0, 0)])
        else:
            matrix = _cardinal(knots)
            matrix = matrix @ _complement(means[:, None, :]) if spec.is_centred else matrix
        return _natural(knots, matrix, derivative)


@dataclass(frozen=True)
class _BSplines:
    """Cox and de Boor's B-splines. Beyond the bounds the end pieces go on, as in R."""

    knots: Array
    edges: Array  # of the pieces
    rates: list[Array]  # for each order, 1 over the width of each spline of the order below

    @staticmethod
    def of(knots: Array, degree: int) -> "_BSplines":
        edges = np.where(knots >= knots[:, -1:], np.inf, knots)
        edges = np.where(knots <= knots[:, :1], -np.inf, edges)
        rates = []
        for order in range(1, degree + 1):
            t = np.pad(knots, [(0, 0), (order - 1, order - 1)], mode="edge")
            widths = t[:, order:] - t[:, :-order]
            rates.append(1 / np.where(widths == 0, np.inf, widths))
        return _BSplines(np.ascontiguousarray(knots), edges, rates)

    def _recur(
        self,
        u: Any,
        own: Callable[[Array], Any],
        inside: Callable[[Any], Any],
        total: Callable[..., Any],
        derivative: int = 0,
    ) -> list[Any]:
        """The recurrence, for rows and arrays alike.

        `own` takes each group's line of numbers to its values of u, `inside` makes 0 or 1 of a
        condition, and `total` adds up products.
        """
        knots, edges, last = own(self.knots), own(self.edges), self.knots.shape[1] - 1
        past = [inside(u >= edges[i]) for i in range(last + 1)]
        values = [before - after for before, after in pairwise(past)]
        for order, rates in enumerate(map(own, self.rates), start=1):
            parts: list[list[tuple[Any, Any]]] = [[] for _ in range(len(values) + 1)]
            sloped = order > len(self.rates) - derivative
            for i, value in enumerate(values):
                start, stop = knots[max(i + 1 - order, 0)], knots[min(i + 1, last)]
                parts[i].append((share := value * rates[i], -order if sloped else stop - u))
                parts[i + 1].append((share, order if sloped else u - start))
            values = [total(*pairs) for pairs in parts]
        return values

    def on_rows(self, rows: Rows, u: Column, derivative: int = 0) -> list[Column]:
        return self._recur(u, rows.lookup, rows.indicator, partial(blend, rows), derivative)

    def at(self, points: Array, derivative: int = 0) -> Array:
        """(groups, points, splines), with 0 for a group that has no knots."""
        values = self._recur(
            points,
            lambda lines: lines.T[:, :, None],
            lambda condition: condition * 1.0,
            lambda *pairs: sum(a * b for a, b in pairs),
            derivative,
        )
        return np.asarray(np.nan_to_num(np.stack(values, axis=2), posinf=0.0, neginf=0.0))


def _at_bounds(knots: Array, derivative: int) -> Array:
    """A derivative at the bounds, in the unit of the range so that its size does not matter."""
    shares = (knots - knots[:, :1]) / (knots[:, -1:] - knots[:, :1])
    return _BSplines.of(shares, 3).at(shares[:, [0, -1]], derivative)


def _natural(knots: Array, matrix: Array, derivative: int = 0) -> Columns:
    """Combinations of cubic B-splines that go on as straight lines."""
    pieces, bounds = _BSplines.of(knots, 3), knots[:, [0, -1]].T.copy()
    matrix = np.hstack([matrix, _at_bounds(knots, derivative=1) @ matrix])
    combinations = np.moveaxis(matrix, 2, 0).copy()

    def columns(rows: Rows, u: Column) -> Vector:
        low, high = map(rows.lookup, bounds)
        within = rows.where(u < low, low, rows.minimum(u, high))
        beyond = (u - within) / (high - low)
        below = rows.minimum(beyond, 0.0)
        lines = (0.0, 0.0) if derivative else (below, beyond - below)
        vector = rows.stack(*pieces.on_rows(rows, within, derivative), *lines)
        # Equal rows must get equal values, which a product by BLAS does not promise.
        return rows.stack(*(rows.dot(vector, rows.lookup(each)) for each in combinations))

    return columns


def _cardinal(knots: Array) -> Array:
    """(groups, B-splines, knots) the natural splines that are 1 at one knot and 0 at the rest."""
    bends = _at_bounds(knots, derivative=2)
    bends /= np.maximum(np.abs(bends).max(axis=2, keepdims=True), 1.0)
    matrix = np.linalg.pinv(np.hstack([_BSplines.of(knots, 3).at(knots), bends]), 1e-13)[:, :, :-2]
    matrix[:, [0, -1]] = matrix[:, [0, -1]].round(12)  # Exact zeros, where noise would be a term.
    return matrix


def _complement(constraints: Array) -> Array:
    """(groups, m, m − c) the directions that c lines of m leave free.

    They are the last columns of Householder's Q, whose signs fix the basis that R and patsy have.
    """
    _, count, m = constraints.shape
    lines, q = np.nan_to_num(constraints), np.tile(np.eye(m), (len(constraints), 1, 1))
    for j in range(count):
        v = linalg.times(linalg.transpose(q), lines[:, j]) * (np.arange(m) >= j)
        v[:, j] += np.where(v[:, j] < 0, -1, 1) * np.sqrt(linalg.inner(v, v))
        size = linalg.inner(v, v)[:, None] / 2
        q -= linalg.times(q, v / np.where(size > 0, size, 1.0))[:, :, None] * v[:, None, :]
    return q[:, :, count:]
