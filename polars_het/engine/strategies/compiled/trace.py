"""Run a kernel on symbols, and record its arithmetic as a list of operations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_het.common.types import Array
from polars_het.engine.seam.rows import Column, Function, Rows, Summands, Vector
from polars_het.engine.seam.symbols import SymbolVector
from polars_het.engine.strategies.compiled import functions

_INLINE_CELLS = 100  # A larger matrix product is left to a routine that works on tiles.
_MULTIPLIED = 16  # A higher power goes by way of the logarithm.


class Operation(NamedTuple):
    name: str
    operands: tuple[int, ...] = ()  # places of earlier operations
    detail: Any = None


class Product(NamedTuple):
    """A row vector times its group's matrix, which is too large to write out."""

    inputs: tuple[int, ...]
    table: int
    width: int  # of the result, padded to whole blocks
    triangular: bool


class Program(NamedTuple):
    """All that the code depends on, so that it can be looked up by this."""

    operations: tuple[Operation, ...]
    products: tuple[Product, ...]
    strides: tuple[int, ...]  # the cells of each table that belong to one group
    n_columns: int
    vector: tuple[int, ...] = ()
    other: tuple[int, ...] = ()
    symmetric: bool = False
    totals: tuple[int, ...] = ()
    peaks: tuple[int, ...] = ()
    stored: tuple[int, ...] = ()  # values to give for each row, in place of sums


def _method(name: str, *, swapped: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, SymbolVector):
            return NotImplemented
        return self.rows.record(name, *((other, self) if swapped else (self, other)))

    return method


class Symbol:
    """A column: one operation's value."""

    __array_ufunc__ = None

    def __init__(self, rows: "TracedRows", place: int) -> None:
        self.rows, self.place = rows, place

    __add__, __radd__ = _method("fadd"), _method("fadd", swapped=True)
    __sub__, __rsub__ = _method("fsub"), _method("fsub", swapped=True)
    __mul__, __rmul__ = _method("fmul"), _method("fmul", swapped=True)
    __truediv__, __rtruediv__ = _method("fdiv"), _method("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__ = map(_method, ("olt", "ole", "ogt", "oge"))
    __eq__, __and__, __or__ = map(_method, ("oeq", "and", "or"))

    def __neg__(self) -> "Symbol":
        return self.rows.record("fneg", self)

    def __abs__(self) -> "Symbol":
        return self.rows.record("fabs", self)

    def __invert__(self) -> "Symbol":
        return self.rows.record("oeq", self, 0.0)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on a column; use `rows.where`")

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, Symbol) or exponent % 1 or abs(exponent) > _MULTIPLIED:
            if not isinstance(exponent, Symbol) and exponent == 0.5:
                return self.rows.record("sqrt", self)
            return functions.power(self.rows, self, self.rows.symbol(exponent))
        product = math.prod([self] * abs(int(exponent)), start=self.rows.symbol(1.0))
        return 1 / product if exponent < 0 else product

    def __rpow__(self, base: Any) -> Any:
        return self.rows.symbol(base) ** self


class TracedRows(Rows):
    def __init__(self) -> None:
        super().__init__()
        self.slots: dict[str, int] = {}
        self.tables: list[Array] = []
        self._operations: dict[Operation, int] = {}
        self._products: list[Product] = []
        self._one = self.symbol(1.0).place

    def symbol(self, value: Any) -> Symbol:
        if isinstance(value, Symbol):
            return value
        return self.record("constant", detail=float(value).hex())

    def record(self, name: str, *operands: Any, detail: Any = None) -> Symbol:
        """The operation's value. One that was recorded before is not repeated."""
        places = tuple(self.symbol(operand).place for operand in operands)
        if name == "fmul" and self._one in places:
            return Symbol(self, places[places[0] == self._one])
        key = Operation(name, places, detail)
        return Symbol(self, self._operations.setdefault(key, len(self._operations)))

    def _table(self, values: Array) -> int:
        self.tables.append(np.ascontiguousarray(values, dtype=np.float64))
        return len(self.tables) - 1

    def column(self, slot: str) -> Column:
        return self.record("column", detail=self.slots.setdefault(slot, len(self.slots)))

    def columns(self, slots: Sequence[str | None]) -> Vector:
        return self.stack(*(1.0 if slot is None else self.column(slot) for slot in slots))

    def stack(self, *parts: Column | Vector | float) -> Vector:
        return SymbolVector.joining(parts, self.symbol)

    def lookup(self, values: Array) -> Column | Vector:
        table = self._table(values)
        if values.ndim == 1:
            return self.record("lookup", detail=(table, 0))
        return self.stack(
            *(self.record("lookup", detail=(table, i)) for i in range(values.shape[1]))
        )

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        _, m, p = matrix.shape
        triangular = m == p and not any(matrix[:, i, :i].any() for i in range(1, m))
        if m * p > _INLINE_CELLS:
            table = self._table(np.pad(matrix, [(0, 0), (0, 0), (0, -p % 4)]))
            inputs = tuple(entry.place for entry in vector.entries)
            self._products.append(Product(inputs, table, p + -p % 4, triangular))
            number = len(self._products) - 1
            return self.stack(*(self.record("product", detail=(number, j)) for j in range(p)))
        table, columns = self._table(matrix), []
        for j in range(p):
            used = range(j + 1 if triangular else m)
            line = [self.record("lookup", detail=(table, i * p + j)) for i in used]
            columns.append(self.dot(vector[: len(line)], self.stack(*line)))
        return self.stack(*columns)

    def dot(self, left: Vector, right: Vector) -> Column:
        total = left[0] * right[0]
        for a, b in zip(left.entries[1:], right.entries[1:], strict=True):
            total = self.record("fmuladd", a, b, total)
        return total

    def apply(self, function: Function, value: Any) -> Any:
        if isinstance(value, SymbolVector):
            return self.stack(*(self.apply(function, entry) for entry in value.entries))
        if function == "sqrt":
            return self.record("sqrt", value)
        return getattr(functions, function)(self, self.symbol(value))

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return self.record("select", condition, then, otherwise)

    def program(self, summands: Summands, stored: Vector | None = None) -> Program:
        def places(vector: Vector | None) -> tuple[int, ...]:
            return () if vector is None else tuple(entry.place for entry in vector.entries)

        vector, weight, other, totals, peaks = summands
        left = vector if vector is None or weight is None else vector * weight
        return Program(
            tuple(self._operations),
            tuple(self._products),
            tuple(math.prod(table.shape[1:]) for table in self.tables),
            len(self.slots),
            places(left),
            places(vector if other is None else other),
            other is None,
            places(totals),
            places(peaks),
            places(stored),
        )
