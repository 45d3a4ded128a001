"""Centring, scaling and orthogonal polynomials."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from operator import mul

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.fitting.transforms.basis import Basis, Columns, Learner, Request, Sample, blend
from polars_het.model.transforms import Poly, Scale

_LEAST_SHARE = 1e-8  # of the range, below which a polynomial is 0 on all of a group's values
_MOST_OVERLAP = 1e-7  # the cosine between two columns


@dataclass(frozen=True)
class Scaled(Basis):
    """Its numbers are what is subtracted from u, and what that is divided by."""

    spec: Scale

    @property
    def size(self) -> int:
        return 2

    def learn(self, sample: Sample) -> Learner:
        middle = sample.mean if self.spec.center else -sample.origin
        spread = np.ones_like(middle)
        if self.spec.scale:
            # Squares in this unit can neither overflow nor vanish.
            unit = np.maximum(np.abs(sample.high - middle), np.abs(sample.low - middle))

            def squares(rows: Rows) -> Vector:
                return rows.stack(((sample.u(rows) - rows.lookup(middle)) / rows.lookup(unit)) ** 2)

            sums = (yield Request(squares)).totals[:, 0]
            spread = np.where(unit == 0, 1.0, unit * np.sqrt(sums / (sample.n - self.spec.ddof)))
        return np.column_stack([middle, spread])

    def columns(self, numbers: Array) -> Columns:
        middle, spread = numbers.T.copy()
        return lambda rows, u: rows.stack((u - rows.lookup(middle)) / rows.lookup(spread))

    def slopes(self, numbers: Array) -> Columns:
        rate = 1 / numbers[:, 1]
        return lambda rows, u: rows.stack(rows.lookup(rate))

    def magnitude(self, numbers: Array, offset: Array) -> Array:
        return np.asarray(offset / numbers[:, 1])


def powers(degree: int) -> Columns:
    return lambda rows, u: rows.stack(*accumulate([u] * degree, mul))


def slopes_of_powers(degree: int) -> Columns:
    return lambda rows, u: rows.stack(1.0, *((j + 1) * u**j for j in range(1, degree)))


@dataclass(frozen=True)
class Orthogonal(Basis):
    """Polynomials of unit length, by Stieltjes' recurrence bⱼqⱼ = (u − aⱼ)qⱼ₋₁ − bⱼ₋₁qⱼ₋₂.

    Its numbers are a floor, q₀, and then aⱼ and bⱼ for each degree. With too few distinct values
    bⱼ is 0, and so is the column on all of them, which makes it collinear.

    A far outlier makes the recurrence unstable. From the degree that is no longer orthogonal to
    those below it, bⱼ is 0 as well, and the floor above every value.
    """

    spec: Poly

    @property
    def size(self) -> int:
        return 2 + 2 * self.spec.degree

    def learn(self, sample: Sample) -> Learner:
        span = sample.high - sample.low
        unit, floor = np.where(span == 0, 1.0, span), _LEAST_SHARE * span + sample.noise
        numbers, a = np.column_stack([floor, sample.n**-0.5]), sample.mean
        for _ in range(self.spec.degree):
            trial = self.columns(np.column_stack([numbers, a, unit]))
            sums = (yield Request(partial(_moments, sample.u, trial))).totals
            weighted, squares, overlaps = sums[:, 0], sums[:, -1], sums[:, 1:-1]
            b = unit * np.sqrt(squares)
            overlaps[:, 0] *= numbers[:, 1]
            lost = np.abs(overlaps).max(axis=1) > _MOST_OVERLAP * np.sqrt(squares)
            numbers[lost & (b > numbers[:, 0]), 0] = np.finfo(float).max
            dropped = b <= numbers[:, 0]
            numbers = np.column_stack([numbers, a, np.where(dropped, 0.0, b)])
            a = np.where(dropped, 0.0, weighted / squares)
        return numbers

    def magnitude(self, numbers: Array, offset: Array) -> Array:
        first, deviation = numbers[:, 1], numbers[:, 3]
        return np.asarray(offset * first / np.where(deviation == 0, np.inf, deviation))

    def slopes(self, numbers: Array) -> Columns:
        return self.columns(numbers, sloped=True)

    def columns(self, numbers: Array, *, sloped: bool = False) -> Columns:
        first, a, b = numbers[:, 1].copy(), numbers[:, 2::2].copy(), numbers[:, 3::2].copy()
        floors, divisors = np.where(b == 0, numbers[:, :1], 0.0), np.where(b == 0, 1.0, b)
        previous = np.insert(-b[:, :-1], 0, 0.0, axis=1)

        def columns(rows: Rows, u: Column) -> Vector:
            q = [rows.lookup(first)] * 2
            middle, last, floor, divisor = map(rows.lookup, (a, previous, floors, divisors))
            for j in range(a.shape[1]):
                r = blend(rows, (u - middle[j], q[-1]), (last[j], q[-2]))
                q.append(rows.where(abs(r) <= floor[j], 0.0, r) / divisor[j])
            slopes = [0.0, 0.0]
            for j in range(a.shape[1] * sloped):
                pairs = (u - middle[j], slopes[-1]), (last[j], slopes[-2]), (1.0, q[j + 1])
                slopes.append(blend(rows, *pairs) / divisor[j])
            return rows.stack(*(slopes if sloped else q)[2:])

        return columns


def _moments(u: ColumnKernel, columns: Columns, rows: Rows) -> Vector:
    """A row's ur², and r times 1 and each column, where r is the last column."""
    q = columns(rows, value := u(rows))
    return rows.stack(value * q[-1], 1.0, q) * q[-1]
