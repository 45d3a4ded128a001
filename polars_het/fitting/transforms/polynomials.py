"""Centring, scaling and orthogonal polynomials."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector
from polars_het.fitting.transforms.seam import Basis, Lesson, Request, Sample, blend
from polars_het.model.transforms import Poly, Scale

_LEAST_SHARE = 1e-8  # of the range, below which a polynomial is 0 on all of a group's values


@dataclass(frozen=True)
class Scaled(Basis):
    """Its numbers are what is subtracted from u, and what that is divided by."""

    spec: Scale

    @property
    def size(self) -> int:
        return 2

    def learn(self, sample: Sample) -> Lesson:
        middle = sample.mean if self.spec.center else -sample.origin
        spread = np.ones_like(middle)
        if self.spec.scale:
            # Squares in this unit can neither overflow nor vanish.
            unit = np.maximum(np.abs(sample.high - middle), np.abs(sample.low - middle))

            def squares(rows: Rows) -> Vector:
                return rows.stack(((sample.u(rows) - rows.lookup(middle)) / rows.lookup(unit)) ** 2)

            sums = (yield Request(squares))[:, 0]
            spread = np.where(unit == 0, 1.0, unit * np.sqrt(sums / (sample.n - self.spec.ddof)))
        return np.column_stack([middle, spread])

    def columns(self, rows: Rows, u: Column, numbers: Array) -> Vector:
        return rows.stack((u - rows.lookup(numbers[:, 0])) / rows.lookup(numbers[:, 1]))


@dataclass(frozen=True)
class Powers(Basis):
    spec: Poly

    @property
    def size(self) -> int:
        return 0

    def learn(self, sample: Sample) -> Lesson:
        raise AssertionError("raw powers learn nothing")

    def columns(self, rows: Rows, u: Column, numbers: Array) -> Vector:
        powers = [u]
        while len(powers) < self.spec.degree:
            powers.append(blend(rows, (powers[-1], u)))
        return rows.stack(*powers)


@dataclass(frozen=True)
class Orthogonal(Basis):
    """Polynomials of unit length, by Stieltjes' recurrence bⱼqⱼ = (u − aⱼ)qⱼ₋₁ − bⱼ₋₁qⱼ₋₂.

    Its numbers are a floor, q₀, and then aⱼ and bⱼ for each degree. With too few distinct values
    bⱼ is 0, and so is the column on all of them, which makes it collinear.
    """

    spec: Poly

    @property
    def size(self) -> int:
        return 2 + 2 * self.spec.degree

    def learn(self, sample: Sample) -> Lesson:
        span = sample.high - sample.low
        unit, floor = np.where(span == 0, 1.0, span), _LEAST_SHARE * span + sample.noise
        numbers, a = np.column_stack([floor, sample.n**-0.5]), sample.mean
        for _ in range(self.spec.degree):
            trial = np.column_stack([numbers, a, unit])
            squares, weighted = (yield Request(partial(_moments, sample.u, trial))).T
            b = unit * np.sqrt(squares)
            numbers = np.column_stack([numbers, a, np.where(b <= floor, 0.0, b)])
            a = np.where(b <= floor, 0.0, weighted / squares)
        return numbers

    def columns(self, rows: Rows, u: Column, numbers: Array) -> Vector:
        return rows.stack(*_recurrence(rows, u, numbers))


def _moments(u: ColumnKernel, numbers: Array, rows: Rows) -> Vector:
    square = _recurrence(rows, u(rows), numbers)[-1] ** 2
    return rows.stack(square, square * u(rows))


def _recurrence(rows: Rows, u: Column, numbers: Array) -> list[Column]:
    floor, last = numbers[:, 0], np.zeros(len(numbers))
    q = [rows.lookup(numbers[:, 1])] * 2
    for a, b in zip(numbers[:, 2::2].T, numbers[:, 3::2].T, strict=True):
        r = blend(rows, (u - rows.lookup(a), q[-1]), (rows.lookup(-last), q[-2]))
        if (b == 0).any():
            r = rows.where(abs(r) <= rows.lookup(np.where(b == 0, floor, 0.0)), 0.0, r)
        q.append(r / rows.lookup(np.where(b == 0, 1.0, b)))
        last = b
    return q[2:]
