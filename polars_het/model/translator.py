"""Arithmetic written as Python becomes a Polars expression. Nothing in it is run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from polars_het.model.dtypes import as_number, is_quantity
from polars_het.model.expression_trees import dtypes_of
from polars_het.model.transforms import TRANSFORMS
from polars_het.model.variables import exactly, require_columns

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: lambda value: value,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "log": pl.Expr.log, "log2": lambda value: value.log(2), "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p, "exp": pl.Expr.exp, "sqrt": pl.Expr.sqrt, "abs": pl.Expr.abs,
    "square": lambda value: value**2, "sin": pl.Expr.sin, "cos": pl.Expr.cos, "tan": pl.Expr.tan,
    "arcsinh": pl.Expr.arcsinh, "floor": pl.Expr.floor, "ceil": pl.Expr.ceil,
}  # fmt: skip
_ELSEWHERE = {"factor": "C", "as_factor": "C", "as.factor": "C", "i": "C", "ln": "log"}


def function_name(call: ast.Call) -> str:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(call.func))


class Translator:
    def __init__(self, term: str, schema: Mapping[str, pl.DataType]) -> None:
        self.term, self.schema = term, schema
        self.read: set[str] = set()

    def unsupported(self, reason: str) -> ValueError:
        return ValueError(f"the formula's term {self.term!r} is not supported: {reason}")

    def dtype(self, expr: pl.Expr) -> pl.DataType:
        try:
            return dtypes_of(expr, {name: self.schema[name] for name in self.read})[0]
        except pl.exceptions.PolarsError as error:
            raise self.unsupported(str(error).splitlines()[0]) from error

    def column(self, name: str) -> pl.Expr:
        require_columns("formula", [name], self.schema)
        self.read.add(name)
        return exactly(name)

    def number(self, node: ast.expr) -> pl.Expr:
        expr = self.value(node)
        if not is_quantity(dtype := self.dtype(expr)):
            raise self.unsupported(
                f"{ast.unparse(node)} is {dtype}, and not a number; parse it first"
            )
        return expr if dtype.is_numeric() else as_number(expr, dtype)

    def constant(self, node: ast.expr) -> float | None:
        """The value of arithmetic on numbers alone, which Python does without overflow."""
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return number if abs(number) < 2**63 else float(number)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                values = [self.constant(operand)]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                values = [last := self.constant(right)]
                values.insert(0, None if last is None else self.constant(left))
            case _:
                return None
        if None in values:
            return None
        try:
            rounded = float(_OPERATORS[type(op)](*(float(value or 0) for value in values)))
        except (ArithmeticError, TypeError):
            raise self.unsupported(f"{ast.unparse(node)} is not a finite number") from None
        return _OPERATORS[type(op)](*values) if abs(rounded) < 2**63 else rounded

    def value(self, node: ast.expr) -> pl.Expr:
        if (number := self.constant(node)) is not None:
            return pl.lit(number)
        match node:
            case ast.Name(name):
                return self.column(name)
            case ast.Constant(bool() | str() as constant):
                return pl.lit(constant)
            case ast.Attribute() if ast.unparse(node) in ("np.pi", "numpy.pi"):
                return pl.lit(math.pi)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], self.number(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], self.number(left), self.number(right))
            case ast.BinOp(_, ast.BitXor(), _):
                raise self.unsupported("write a power as `**`")
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return self.apply(_LOGIC[type(op)], self.value(left), self.value(right))
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _LOGIC:
                return self.apply(_LOGIC[type(comparison)], self.missing(left), self.missing(right))
            case ast.Call(_, [argument], []):
                function = function_name(node)
                if function == "I":
                    return self.value(argument)
                if function == "Q" and isinstance(argument, ast.Constant):
                    return self.column(str(argument.value))
                if function in _ELSEWHERE:
                    raise self.unsupported(f"write {_ELSEWHERE[function]}(...)")
                if function in _FUNCTIONS:
                    return _FUNCTIONS[function](self.number(argument))
            case ast.Call() if function_name(node) in ("relevel", "i"):
                raise self.unsupported("write C(x, Treatment('west'))")
            case ast.Call(_, [base, exponent], []) if function_name(node) == "power":
                return self.number(base) ** self.number(exponent)
        raise self.unsupported(
            f"a formula has arithmetic in I(), C(), {', '.join([*TRANSFORMS, *_FUNCTIONS])} and "
            "power. For anything else, pass a Polars expression in `x`."
        )

    def missing(self, node: ast.expr) -> pl.Expr:
        """The value with null for NaN, which Polars would compare as the largest number."""
        expr = self.value(node)
        return expr.fill_nan(None) if self.dtype(expr).is_float() else expr

    @staticmethod
    def apply(function: Callable[..., Any], *operands: pl.Expr) -> pl.Expr:
        result: pl.Expr = function(*operands)
        return result
