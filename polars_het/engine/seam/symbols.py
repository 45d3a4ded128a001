"""A vector for the strategies whose columns are symbols, and not arrays."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from polars_het.engine.seam.rows import Column


class SymbolVector:
    """A list of columns with elementwise arithmetic."""

    def __init__(self, entries: Sequence[Column]) -> None:
        self.entries = list(entries)

    @staticmethod
    def joining(parts: Iterable[Any], column: Callable[[Any], Column]) -> "SymbolVector":
        """One vector from other vectors, and from what `column` makes a column of."""
        entries = []
        for part in parts:
            entries += part.entries if isinstance(part, SymbolVector) else [column(part)]
        return SymbolVector(entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int | slice | list[int]) -> Any:
        if isinstance(index, list):
            return SymbolVector([self.entries[i] for i in index])
        return (
            SymbolVector(self.entries[index]) if isinstance(index, slice) else self.entries[index]
        )

    def _combine(self, other: Any, operation: Callable[[Any, Any], Any]) -> "SymbolVector":
        others = other.entries if isinstance(other, SymbolVector) else [other] * len(self)
        return SymbolVector([operation(a, b) for a, b in zip(self.entries, others, strict=True)])

    def __add__(self, other: Any) -> "SymbolVector":
        return self._combine(other, operator.add)

    def __sub__(self, other: Any) -> "SymbolVector":
        return self._combine(other, operator.sub)

    def __mul__(self, other: Any) -> "SymbolVector":
        return self._combine(other, operator.mul)

    def __truediv__(self, other: Any) -> "SymbolVector":
        return self._combine(other, operator.truediv)
