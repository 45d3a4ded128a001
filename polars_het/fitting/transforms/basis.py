"""What a transform may ask of the rows, and what it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol, TypeAlias

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, ColumnKernel, Rows, Vector, VectorKernel


class Request(NamedTuple):
    """A request for each group's sums of one vector, and the largest values of another."""

    totals: VectorKernel
    peaks: VectorKernel | None = None


class Answer(NamedTuple):
    totals: Array
    peaks: Array


Learner: TypeAlias = Generator[Request, Answer, Array]
"""Yields a request for each pass that it needs, and returns a line of numbers for each group."""

Columns: TypeAlias = Callable[[Rows, Column], Vector]
"""A transform's columns, from a row's u."""


class Quantiles(Protocol):
    def __call__(self, shares: Array, low: Array, high: Array, *, distinct: bool) -> Array:
        """(groups, shares) the quantiles within the limits, or of distinct values and those."""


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

    @abstractmethod
    def learn(self, sample: Sample) -> Learner: ...

    @abstractmethod
    def columns(self, numbers: Array) -> Columns:
        """It is run for each block of rows, so work on all groups' numbers is done beforehand."""

    @abstractmethod
    def slopes(self, numbers: Array) -> Columns:
        """The derivatives of its columns by u."""

    @abstractmethod
    def magnitude(self, numbers: Array, offset: Array) -> Array:
        """The size that its columns would have had, if x had kept this offset.

        x was rounded at that size, so it says how much of a column is noise.
        """


def blend(rows: Rows, *pairs: tuple[Column, Column]) -> Column:
    """A sum of products that is computed once, however often a recurrence reads it."""
    left, right = zip(*pairs, strict=True)
    return rows.dot(rows.stack(*left), rows.stack(*right))
