"""A row's arithmetic as a graph. What depends only on its group or level is worked out at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.types import Array

_FOLDS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "divide": np.divide,
    "<": np.less, "<=": np.less_equal, "=": np.equal, "abs": np.abs, "exp": np.exp,
    "and": np.logical_and, "or": np.logical_or, "where": np.where,
}  # fmt: skip


@dataclass(eq=False)
class Lookup:
    """A table that a row joins: of the groups, or of a factor's levels in each group."""

    size: int
    groups: Array | None = None  # of its rows, if it is not the table of the groups
    on: list[tuple["Node", pl.Series]] = field(default_factory=list)  # these are equal
    span: tuple["Node", pl.Series, pl.Series] | None = None  # a time after one, up to the other


@dataclass(frozen=True, eq=False)
class Node:
    """`op` names a template of the dialects, or else a leaf: column, literal or stored."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None  # a column's name, a literal, or its numbers if they are known
    table: Lookup | None = None  # that has a row for each of those numbers

    __array_ufunc__ = None  # so that NumPy leaves arithmetic to the operators below

    @property
    def is_known(self) -> bool:
        return isinstance(self.value, np.ndarray | float | bool)

    def is_constant(self, value: float) -> bool:
        return self.op == "literal" and self.is_known and bool(self.value == value)

    def __add__(self, other: Any) -> "Node":
        other = node(other)
        if self.is_constant(0) or other.is_constant(0):
            return self if other.is_constant(0) else other
        return call("+", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self if node(other).is_constant(0) else call("-", self, other)

    def __mul__(self, other: Any) -> "Node":
        """A product with 0 stays, as it is null where the other factor is."""
        other = node(other)
        if self.is_constant(1) or other.is_constant(1):
            return self if other.is_constant(1) else other
        return call("*", self, other)

    def __truediv__(self, other: Any) -> "Node":
        other = node(other)
        safe = other.is_known and np.all(other.value != 0)
        return self if other.is_constant(1) else call("/" if safe else "divide", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Node":
        return node(other) - self

    def __rtruediv__(self, other: Any) -> "Node":
        return node(other) / self

    def __neg__(self) -> "Node":
        return 0.0 - self

    def __abs__(self) -> "Node":
        return call("abs", self)

    def __lt__(self, other: Any) -> "Node":
        return _ordered("<", self, other)

    def __le__(self, other: Any) -> "Node":
        return _ordered("<=", self, other)

    def __gt__(self, other: Any) -> "Node":
        return _ordered("<", other, self)

    def __ge__(self, other: Any) -> "Node":
        return _ordered("<=", other, self)

    def __eq__(self, other: Any) -> "Node":  # type: ignore[override]
        return call("=", self, other)

    def __and__(self, other: Any) -> "Node":
        other = node(other)
        if self.is_constant(True) or other.is_constant(True):
            return self if other.is_constant(True) else other
        return call("and", self, other)

    def __or__(self, other: Any) -> "Node":
        return call("or", self, other)

    __rand__, __ror__ = __and__, __or__
    __hash__ = object.__hash__


def _ordered(op: str, low: Any, high: Any) -> Node:
    """To a database NaN is the largest number. To a kernel it is above none."""
    return call(op, low, high if node(high).is_known else call("not nan", high))


def literal(value: object) -> Node:
    """None is null, and an int stays whole."""
    return Node("literal", value=value)


NULL = literal(None)


def node(value: Any) -> Node:
    """A kernel's value. Its NaN stands for null."""
    if isinstance(value, Node):
        return value
    return literal(bool(value) if isinstance(value, bool | np.bool_) else float(value))


def stored(values: Array, table: Lookup) -> Node:
    """A column of a table, unless all groups have the same."""
    if table.groups is None and np.array_equal(values, values[:1].repeat(len(values)), True):
        return node(values[0])
    return Node("stored", value=values, table=table)


def call(op: str, *operands: Any) -> Node:
    args = tuple(map(node, operands))
    tables = {each.table for each in args if each.table is not None}
    levels = [each for each in tables if each.groups is not None]
    if op not in _FOLDS or len(levels) > 1 or not all(each.is_known for each in args):
        return Node(op, args)
    table = levels[0] if levels else next(iter(tables), None)
    values = _FOLDS[op](*(values_in(each, table) for each in args))
    if table is None:
        return node(values[()])
    # Each dummy would otherwise be a column with a row for every level.
    return Node(op, args, values, table) if levels else stored(values, table)


def values_in(known: Node, table: Lookup | None) -> Any:
    """Its numbers for the rows of its own table, or of one of levels."""
    if table is None or known.table is None or known.table is table:
        return known.value
    return known.value[table.groups]


def where(condition: Any, then: Any, otherwise: Any = math.nan) -> Node:
    if (condition := node(condition)).op == "literal":
        return node(then if condition.value else otherwise)
    return call("where", condition, then, otherwise)
