"""What a kernel yields, learned without rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Function, Kernel, Rows, Sums, Vector


class Shape(NamedTuple):
    """The lengths of the parts of a kernel's `Summands`."""

    vector: int
    other: int
    totals: int
    peaks: int

    @property
    def width(self) -> int:
        return max(*self, 1)

    def zeros(self, n_groups: int) -> Sums:
        return Sums(
            np.zeros((n_groups, self.vector, self.other)),
            np.zeros((n_groups, self.totals)),
            np.full((n_groups, self.peaks), -np.inf),
        )


class _NoRows(Rows):
    """A column is an empty array, and a vector is (m, 0)."""

    def column(self, slot: str) -> Column:
        return np.empty(0)

    def columns(self, slots: Sequence[str | None]) -> Vector:
        return np.empty((len(slots), 0))

    def stack(self, *parts: Column | Vector | float) -> Vector:
        shapes: list[tuple[int, ...]] = [getattr(part, "shape", ()) for part in parts]
        return np.empty((sum(shape[0] if len(shape) == 2 else 1 for shape in shapes), 0))

    def lookup(self, values: Array) -> Column | Vector:
        return values[:0].T

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        return np.empty((matrix.shape[2], 0))

    def dot(self, left: Vector, right: Vector) -> Column:
        return np.empty(0)

    def apply(self, function: Function, value: Any) -> Any:
        return value

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return np.empty(0)


def shape_of(kernel: Kernel) -> Shape:
    summands = kernel(_NoRows())
    other = summands.vector if summands.other is None else summands.other
    parts = (summands.vector, other, summands.totals, summands.peaks)
    return Shape(*(0 if part is None else len(part) for part in parts))
