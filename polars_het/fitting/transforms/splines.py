"""Regression splines. Each kind is a matrix times the B-splines on its knots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Rows, Vector
from polars_het.fitting.transforms.seam import Basis, Lesson, Request, Sample, blend
from polars_het.model.transforms import Spline


@dataclass(frozen=True)
class Splines(Basis):
    """Its numbers are the knots with both bounds, and for a centred one each column's mean."""

    spec: Spline

    @property
    def size(self) -> int:
        return (self.spec.n_knots + 2) * (1 + self.spec.is_centred)

    def given(self) -> list[float]:
        low, high = self.spec.bounds
        assert low is not None and high is not None
        return [low, *(self.spec.knots or ()), high]

    def learn(self, sample: Sample) -> Lesson:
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
        high = np.where((sample.low == sample.high) & (low == high), low + 1, high)
        knots = np.column_stack([low, inner, np.where(high > low, high, np.nan)])
        if not spec.is_centred:
            return knots
        sums = yield Request(lambda rows: _natural(rows, sample.u(rows), knots, _cardinal(knots)))
        return np.hstack([knots, sums / sample.n[:, None]])

    def columns(self, rows: Rows, u: Column, numbers: Array) -> Vector:
        spec = self.spec
        knots, means = np.hsplit(numbers, [spec.n_knots + 2])
        if spec.kind == "bs":
            return rows.stack(*_on_rows(rows, u, knots, spec.degree)[not spec.whole :])
        if spec.kind == "ns":
            first = int(not spec.whole)
            free = _complement(_at_bounds(knots, derivative=2)[:, :, first:])
            matrix = np.pad(free, [(0, 0), (first, 0), (0, 0)])
        else:
            matrix = _cardinal(knots)
            matrix = matrix @ _complement(means[:, None, :]) if spec.is_centred else matrix
        return _natural(rows, u, knots, matrix)


def _b_splines(
    u: Any,
    knots: Array,
    degree: int,
    own: Callable[[Array], Any],
    inside: Callable[[Any], Any],
    total: Callable[..., Any],
    derivative: int = 0,
) -> list[Any]:
    """By the recurrence of Cox and de Boor. Beyond the bounds the end pieces go on, as in R.

    It serves rows and arrays alike: `own` takes a number for each group to its values of u,
    `inside` makes 0 or 1 of a condition, and `total` adds up products.
    """
    edges = np.where(knots >= knots[:, -1:], np.inf, knots)
    edges = np.where(knots <= knots[:, :1], -np.inf, edges)
    past = [inside(u >= own(edge)) for edge in edges.T]
    values = [past[i] - past[i + 1] for i in range(len(past) - 1)]
    for order in range(1, degree + 1):
        t = np.pad(knots, [(0, 0), (order - 1, order - 1)], mode="edge")
        parts: list[list[tuple[Any, Any]]] = [[] for _ in range(len(values) + 1)]
        for i, value in enumerate(values):
            start, stop = t[:, i], t[:, i + order]
            share = value / own(np.where(stop == start, np.inf, stop - start))
            sloped = order > degree - derivative
            parts[i].append((share, -order if sloped else own(stop) - u))
            parts[i + 1].append((share, order if sloped else u - own(start)))
        values = [total(*pairs) for pairs in parts]
    return values


def _on_rows(rows: Rows, u: Column, knots: Array, degree: int) -> list[Column]:
    looked_up: dict[bytes, Column] = {}

    def own(values: Array) -> Column:
        if (key := values.tobytes()) not in looked_up:
            looked_up[key] = rows.lookup(values)
        return looked_up[key]

    return _b_splines(u, knots, degree, own, rows.indicator, lambda *pairs: blend(rows, *pairs))


def _at(points: Array, knots: Array, derivative: int = 0) -> Array:
    """(groups, points, B-splines) of the cubic ones."""
    with np.errstate(all="ignore"):
        values = _b_splines(
            points,
            knots,
            3,
            lambda each: each[:, None],
            lambda condition: condition * 1.0,
            lambda *pairs: sum(a * b for a, b in pairs),
            derivative,
        )
    return np.asarray(np.nan_to_num(np.stack(values, axis=2), posinf=0.0, neginf=0.0))


def _at_bounds(knots: Array, derivative: int) -> Array:
    """In the unit of the range, so that its size does not matter."""
    with np.errstate(all="ignore"):
        shares = (knots - knots[:, :1]) / (knots[:, -1:] - knots[:, :1])
    return _at(shares[:, [0, -1]], shares, derivative)


def _natural(rows: Rows, u: Column, knots: Array, matrix: Array) -> Vector:
    """Combinations of cubic B-splines that go on as straight lines."""
    low, high = rows.lookup(knots[:, 0]), rows.lookup(knots[:, -1])
    within = rows.where(u < low, low, rows.minimum(u, high))
    beyond = (u - within) / (high - low)
    below = rows.minimum(beyond, 0.0)
    vector = rows.stack(*_on_rows(rows, within, knots, 3), below, beyond - below)
    return rows.transform(vector, np.hstack([matrix, _at_bounds(knots, derivative=1) @ matrix]))


def _cardinal(knots: Array) -> Array:
    """(groups, B-splines, knots) the natural splines that are 1 at one knot and 0 at the rest."""
    bends = _at_bounds(knots, derivative=2)
    bends /= np.maximum(np.abs(bends).max(axis=2, keepdims=True), 1.0)
    matrix = np.linalg.pinv(np.hstack([_at(knots, knots), bends]), 1e-13)[:, :, :-2]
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
