"""A model's expressions with one column changed: their derivatives, and their other inputs."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import polars as pl

from polars_het.model.dtypes import as_number
from polars_het.model.expression_trees import (
    OPAQUE,
    columns_read,
    dtypes_of,
    from_tree,
    holds_rows,
    is_elementwise,
    selectors_of,
    tree,
)
from polars_het.model.functions import variant
from polars_het.model.variables import exactly

_SLOPES: dict[str, Callable[[pl.Expr], pl.Expr | float]] = {
    "Negate": lambda x: -1.0,
    "Abs": lambda x: x.sign(),
    "Exp": lambda x: x.exp(),
    "Log1p": lambda x: 1 / (1 + x),
    "Sqrt": lambda x: 0.5 / x.sqrt(),
    "Cbrt": lambda x: 1 / (3 * x.cbrt() ** 2),
    "Sin": lambda x: x.cos(),
    "Cos": lambda x: -x.sin(),
    "Tan": lambda x: 1 / x.cos() ** 2,
    "Tanh": lambda x: 1 / x.cosh() ** 2,
    "ArcTan": lambda x: 1 / (1 + x * x),
    "ArcSinh": lambda x: 1 / (1 + x * x).sqrt(),
    "Radians": lambda x: math.pi / 180,
}
_STEPS = {"Floor", "Ceil", "Round", "RoundSF", "Sign", "TemporalExpr", "FloorDivide"}
_CHOOSING = {"Clip", "MaxHorizontal", "MinHorizontal", "FillNull", "Coalesce"}


class NoDerivativeError(ValueError):
    """An expression has a function whose derivative is not known."""


def is_replayable(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> bool:
    """Whether `reading` can compute it for each row from other values of its columns."""
    whole = tree(expr)
    named = all(len(columns_read(from_tree(each), schema)) == 1 for each in selectors_of(whole))
    return (
        whole != OPAQUE and named and is_elementwise(expr, schema) and not holds_rows(expr, schema)
    )


def reading(expr: pl.Expr, slots: Mapping[str, str], schema: Mapping[str, pl.DataType]) -> pl.Expr:
    """The expression with a slot in the place of each column."""

    def moved(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(moved, node))
        if not isinstance(node, dict) or "Literal" in node:
            return node
        if "Column" in node or "Selector" in node:
            (name,) = columns_read(from_tree(node), schema)
            return tree(pl.col(slots[name]).alias(name))
        return {key: moved(child) for key, child in node.items()}

    return from_tree(moved(tree(expr)))


def derivative(expr: pl.Expr, name: str, schema: Mapping[str, pl.DataType]) -> pl.Expr | None:
    """Its exact derivative by a column, or None if that is 0 wherever it has one."""
    return _Chain(name, schema).of(tree(expr))


def _sum(parts: Iterable[pl.Expr | None]) -> pl.Expr | None:
    found = [part for part in parts if part is not None]
    return reduce(operator.add, found) if found else None


def _number(node: Any) -> pl.Expr:
    return from_tree(node).cast(pl.Float64)


@dataclass(frozen=True)
class _Chain:
    name: str
    schema: Mapping[str, pl.DataType]

    def times(self, node: Any, factor: pl.Expr | float) -> pl.Expr | None:
        return None if (inner := self.of(node)) is None else inner * factor

    def or_zero(self, node: Any) -> pl.Expr:
        return pl.lit(0.0) if (inner := self.of(node)) is None else inner

    def of(self, node: Any) -> pl.Expr | None:
        expr, own = from_tree(node), self.schema[self.name]
        if self.name not in columns_read(expr, self.schema):
            return None
        if not own.is_numeric() and node == tree(as_number(exactly(self.name), own)):
            return pl.lit(1.0)
        if not ((dtype := dtypes_of(expr, self.schema)[0]).is_numeric() or dtype.is_temporal()):
            return None
        match node:
            case {"Column": _} | {"Selector": _} if own.is_numeric():
                return pl.lit(1.0)
            case {"Alias": [inner, _]} | {"KeepName": inner} | {"RenameAlias": {"expr": inner}}:
                return self.of(inner)
            case {"Cast": {"expr": inner}}:
                cut = dtype.is_integer() and dtypes_of(from_tree(inner), self.schema)[0].is_float()
                return None if cut else self.of(inner)
            case {"Ternary": {"predicate": test, "truthy": a, "falsy": b}}:
                if self.of(a) is None and self.of(b) is None:
                    return None
                return pl.when(from_tree(test)).then(self.or_zero(a)).otherwise(self.or_zero(b))
            case {"BinaryExpr": {"left": a, "op": op, "right": b}}:
                return self.call(op, [a, b], expr)
            case {"Function": {"function": function, "input": inputs}}:
                name = variant(function)
                is_family = name in ("Pow", "Trigonometry")
                return self.call(variant(function[name]) if is_family else name, inputs, expr)
        raise NoDerivativeError

    def call(self, name: str, inputs: list[Any], value: pl.Expr) -> pl.Expr | None:
        if name in _STEPS or all(self.of(each) is None for each in inputs):
            return None
        (a, *_, b), value = inputs * 2, value.cast(pl.Float64)
        x, y = _number(a), _number(b)
        if name in _SLOPES:
            return self.times(a, _SLOPES[name](x))
        if name in _CHOOSING:
            slope = pl.lit(0.0)
            for each in reversed(inputs):
                slope = pl.when(_number(each) == value).then(self.or_zero(each)).otherwise(slope)
            return slope
        if name == "SumHorizontal":
            return _sum(self.times(each, from_tree(each).is_not_null()) for each in inputs)
        partials: dict[str, tuple[pl.Expr | float, pl.Expr | float]] = {
            "Plus": (1.0, 1.0),
            "Minus": (1.0, -1.0),
            "Multiply": (y, x),
            "TrueDivide": (1 / y, -value / y),
            "Modulus": (1.0, -(x // y)),
            "Generic": (y * x ** (y - 1), value * x.log()),
            "Log": (1 / (x * y.log()), -value / (y * y.log())),
        }
        if name not in partials or len(inputs) != 2:
            raise NoDerivativeError
        return _sum(map(self.times, inputs, partials[name]))
