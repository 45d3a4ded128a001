"""The language in which a statistic says what to sum, whatever strategy then runs it.

A *kernel* is a function from `Rows` to `Summands`. It is written for one row, in terms of
columns (one number a row) and vectors (several). Both have arithmetic operators; a vector also
has `len`, indexing and slicing, and broadcasts against a column on its right.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_het.common.types import Array

# Polars expressions under one strategy, and NumPy arrays under the other.
Column: TypeAlias = Any
Vector: TypeAlias = Any
Function: TypeAlias = Literal["exp", "expm1", "log", "log1p", "sqrt"]


class Rows(ABC):
    def __init__(self) -> None:
        self._results: dict[object, Any] = {}

    def once(self, kernel: Callable[["Rows"], Any]) -> Any:
        """What the kernel gives, computed only the first time that it is asked for."""
        if kernel not in self._results:
            self._results[kernel] = kernel(self)
        return self._results[kernel]

    @abstractmethod
    def column(self, slot: str) -> Column:
        """A numeric column of the prepared frame, with NaN for null."""

    @abstractmethod
    def columns(self, slots: Sequence[str | None]) -> Vector:
        """Several columns, where None is the constant 1."""

    @abstractmethod
    def stack(self, *parts: Column | Vector | float) -> Vector:
        """Join columns, vectors and constants into one vector."""

    @abstractmethod
    def lookup(self, values: Array) -> Column | Vector:
        """Each row's entry of a per-group array, of shape (groups,) or (groups, m)."""

    @abstractmethod
    def transform(self, vector: Vector, matrix: Array) -> Vector:
        """The row vector times its group's matrix, of shape (groups, m, p)."""

    @abstractmethod
    def dot(self, left: Vector, right: Vector) -> Column: ...

    @abstractmethod
    def apply(self, function: Function, value: Any) -> Any:
        """An elementwise function of a column or a vector."""

    @abstractmethod
    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        """Choose per row. Comparisons with NaN differ between strategies: do not rely on them."""

    def with_products(
        self, vector: Vector, left: list[int], right: list[int], last: Column
    ) -> Vector:
        """The vector, then the products of these pairs of its entries, then one more column."""
        return self.stack(vector, vector[left] * vector[right], last)

    def minimum(self, left: Column, right: Column | float) -> Column:
        return self.where(left < right, left, right)

    def indicator(self, condition: Column) -> Column:
        return self.where(condition, 1.0, 0.0)


class Summands(NamedTuple):
    """What one row adds to its group's sums."""

    vector: Vector | None = None  # gram += weight · vector · other′
    weight: Column | None = None
    other: Vector | None = None  # the vector itself by default
    totals: Vector | None = None  # summed without the weight
    peaks: Vector | None = None  # the largest value is kept


class Sums(NamedTuple):
    """The result of a pass. Groups that it skipped have sums of 0 and peaks of −∞."""

    gram: Array  # (groups, len(vector), len(other))
    totals: Array  # (groups, len(totals))
    peaks: Array  # (groups, len(peaks))


COMBINE: tuple[np.ufunc, ...] = (np.add, np.add, np.maximum)
"""How two parts of the same group merge, for each field of `Sums`."""


def add_into(totals: Sums, part: Sums) -> None:
    for total, addend, combine in zip(totals, part, COMBINE, strict=True):
        combine(total, addend, out=total)


Kernel: TypeAlias = Callable[[Rows], Summands]
VectorKernel: TypeAlias = Callable[[Rows], Vector]
ColumnKernel: TypeAlias = Callable[[Rows], Column]


def slot_reader(slot: str) -> ColumnKernel:
    return lambda rows: rows.column(slot)
