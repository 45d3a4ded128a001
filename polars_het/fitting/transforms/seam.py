"""What a transform may ask of the rows, and what it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol, TypeAlias

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel


class Request(NamedTuple):
    """Answered by each group's sums of a vector, and then the largest of two more values."""

    totals: VectorKernel
    peaks: VectorKernel | None = None


Lesson: TypeAlias = Generator[Request, Array, Array]
"""Yields a request for each pass that it needs, and returns a line of numbers for each group."""

Columns: TypeAlias = Callable[[Rows, Column], Vector]
"""A transform's columns, from a row's u."""


class Quantiles(Protocol):
    def __call__(self, shares: Array, low: Array, high: Array, *, distinct: bool) -> Array:
        """(groups, shares) of the values within the limits, or of the distinct ones and those."""


class Sample(NamedTuple):
    """Each group's values u = x − origin. Only a sum about the origin keeps all their digits."""

    u: ColumnKernel
    origin: Array
    n: Array
    mean: Array
    low: Array
    high: Array
    noise: Array  # a difference that rounding alone can make
    quantiles: Quantiles


class Basis(ABC):
    @property
    @abstractmethod
    def size(self) -> int:
        """How many numbers it learns."""

    def learn(self, sample: Sample) -> Lesson:
        raise NotImplementedError

    @abstractmethod
    def columns(self, numbers: Array) -> Columns:
        """It is run for each block of rows, so work on all groups' numbers is done beforehand."""

    def given(self) -> list[float]:
        """Its numbers, about the origin 0, if its arguments leave nothing to learn."""
        return []


def blend(rows: Rows, *pairs: tuple[Column, Column]) -> Column:
    """A sum of products that is computed once, however often a recurrence reads it."""
    left, right = zip(*pairs, strict=True)
    return rows.dot(rows.stack(*left), rows.stack(*right))
