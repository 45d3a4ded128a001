"""A Polars expression as SQL, for the operations that mean the same in both."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from polars_het.common.tables import Schema
from polars_het.model.dtypes import is_text, resolution_of
from polars_het.model.expression_trees import columns_read, dtypes_of, from_tree, tree
from polars_het.model.functions import variant
from polars_het.model.variables import Ref
from polars_het.scoring.nodes import Node, call, literal, node, where

_ORDERS = {"Lt": "<", "LtEq": "<=", "Gt": "<", "GtEq": "<="}
_SUMS = {"Plus": "+", "Minus": "-"}
_LOGIC = {"And": "and", "LogicalAnd": "and", "Or": "or", "LogicalOr": "or"}
_OF_A_NUMBER: dict[str, Callable[[Node], Node]] = {
    **{
        name: lambda x, name=name: call(name.lower(), x)
        for name in ("Exp", "Log1p", "Sqrt", "Sin", "Cos", "Tan", "ArcSinh", "Floor")
    },
    "Ceil": lambda x: -call("floor", -x),
}
_DAY = 86_400 * 10**6


class Untranslatable(Exception):
    """SQL has no equal of an operation."""


class Value(NamedTuple):
    """A Date is a whole number of days, and any other time one of microseconds."""

    node: Node
    dtype: pl.DataType
    is_untyped: bool = False  # a constant that takes the type of what it meets

    @staticmethod
    def of_column(name: str, dtype: pl.DataType) -> "Value":
        own = Node("column", value=name)
        if dtype.is_temporal():
            zoned = getattr(dtype, "time_zone", None) is not None
            own = call("instant" if zoned else dtype.base_type().__name__.lower(), own)
        elif is_text(dtype) or dtype.is_float() or dtype == pl.Binary:
            own = call("text" if is_text(dtype) else "hex" if dtype == pl.Binary else "float", own)
        elif dtype.is_nested() or dtype == pl.Object:
            raise Untranslatable
        return Value(own, dtype)

    @property
    def number(self) -> Node:
        """As a model counts it: a date in days, and another time in seconds."""
        own, dtype, _ = self
        if dtype.is_float():
            return own
        if dtype == pl.Boolean:
            return call("indicator", own)
        if dtype.is_temporal() and dtype != pl.Date:
            return call("float", own) / 1e6
        if not (dtype.is_numeric() or dtype in (pl.Date, pl.Null)):
            raise Untranslatable
        return node(own.value) if isinstance(own.value, int) else call("float", own)

    @property
    def ticks(self) -> Node:
        """A whole number, or a time's microseconds."""
        whole = call("whole", self.node)
        return Node("*", (whole, literal(_DAY))) if self.dtype == pl.Date else whole


def in_sql(values: pl.Series) -> pl.Series:
    """Values in the form of a `Value`."""
    dtype = values.dtype
    if isinstance(dtype, pl.Datetime | pl.Duration | pl.Time):
        ticks, unit = values.to_physical(), getattr(dtype, "time_unit", "ns")
        if unit == "ns" and (ticks % 1000 != 0).any():
            raise ValueError("SQL counts time to the microsecond, and the fit has finer labels")
        return ticks // 1000 if unit == "ns" else ticks * {"us": 1, "ms": 1000}[unit]
    if dtype == pl.Binary:
        return values.bin.encode("hex")
    if is_text(dtype) or dtype.is_float():
        return values.cast(pl.String if is_text(dtype) else pl.Float64)
    return values.to_physical() if dtype == pl.Date else values


def translate(expr: pl.Expr, schema: Schema, *, exact: bool) -> list[Value]:
    """Its value, or those of a struct's fields. Only `exact` products stay whole numbers."""
    translator = _Translator(schema, {})
    match tree(expr.meta.undo_aliases()):
        case {"Function": {"function": "AsStruct", "input": fields}}:
            return [translator.value(each, exact) for each in fields]
        case whole:
            return [translator.value(whole, exact)]


def of_recipe(ref: Ref, sources: Sequence[Node]) -> Node:
    """Arithmetic on transformed columns, as in `I(scale(x) ** 2)`."""
    assert ref.recipe is not None
    how = ref.recipe.how
    assert isinstance(how, pl.Expr)
    given = {str(i): Value(call("not nan", each), pl.Float64()) for i, each in enumerate(sources)}
    try:
        return _Translator(dict.fromkeys(given, pl.Float64()), given).value(tree(how), False).number
    except Untranslatable:
        raise ValueError(f"{ref.name!r} cannot be written in SQL") from None


class _Translator(NamedTuple):
    schema: Schema
    given: Mapping[str, Value]

    def value(self, part: Any, exact: bool) -> Value:
        if not isinstance(part, dict):
            raise Untranslatable
        expr, kind = from_tree(part), variant(part)
        dtype, body = dtypes_of(expr, self.schema)[0], part[kind]
        if kind in ("Column", "Selector"):
            names = [body] if kind == "Column" else columns_read(expr, self.schema)
            if len(names) > 1:
                raise Untranslatable
            return self.given.get(names[0]) or Value.of_column(names[0], dtype)
        if kind == "Literal":
            return _constant(expr)._replace(is_untyped="Dyn" in body)
        if kind == "Alias":
            return self.value(body[0], exact)
        if kind == "Cast":
            return _cast(self.value(body["expr"], exact or dtype.is_integer()), dtype)
        if kind == "Ternary":
            if "Literal" in (then := body["truthy"]) and _is_kept_number(then, part):
                return self.value(then, exact)
            condition = self.value(body["predicate"], True).node
            both = _alike([self.value(body[side], exact) for side in ("truthy", "falsy")])
            return Value(Node("where", (condition, *(each.node for each in both))), both[0].dtype)
        if kind == "BinaryExpr":
            exact |= body["op"] not in (*_SUMS, "Multiply", "TrueDivide")
            left, right = (self.value(body[side], exact) for side in ("left", "right"))
            return _exactly(_binary(body["op"], left, right, dtype, exact), dtype, exact)
        if kind == "Function":
            name = body["function"]
            if variant(name) in ("Pow", "Trigonometry", "Boolean"):
                name = name[variant(name)]
            own = exact or name in ("Floor", "Ceil")
            found = _function(variant(name), *(self.value(each, own) for each in body["input"]))
            return found if name == "FillNull" else _exactly(found, dtype, exact)
        raise Untranslatable


def _is_kept_number(constant: object, whole: object) -> bool:
    """Whether the whole is `fill_nan` of a constant that is no NaN, as a formula compares them."""
    own = from_tree(constant)
    return tree(own.fill_nan(None)) == whole and pl.select(own.is_not_nan()).item() is True


def _exactly(value: Value, dtype: pl.DataType, exact: bool) -> Value:
    """Where the last bit can decide, doubles cannot stand in for decimals or narrow floats."""
    if exact and (dtype.is_decimal() or resolution_of(dtype)):
        raise Untranslatable
    return value


def _constant(expr: pl.Expr) -> Value:
    values = pl.select(expr).to_series()
    if len(values) != 1 or values.dtype.is_nested():
        raise Untranslatable
    return Value(literal(in_sql(values).item()), values.dtype)


def _float(own: Node) -> Value:
    return Value(own, pl.Float64())


def _alike(values: Sequence[Value]) -> list[Value]:
    """Values of one type, which can be compared or stand for each other."""
    dtypes = [each.dtype for each in values if each.dtype != pl.Null] or [pl.Null()]
    typed = {each.dtype for each in values if not each.is_untyped and each.dtype != pl.Null}
    if len(typed) == 1 and resolution_of(narrow := typed.pop()):  # Polars rounds the constants.
        return [
            Value(node(pl.Series([own.value]).cast(narrow).item()) if untyped else own, narrow)
            for own, _, untyped in values
        ]
    same = all(each == dtypes[0] for each in dtypes) and not dtypes[0].is_decimal()
    if same or all(map(is_text, dtypes)):
        return [Value(each.node, dtypes[0]) for each in values]
    if all(each.is_integer() for each in dtypes):
        return [Value(each.node, pl.Int64()) for each in values]
    if all(each.is_temporal() for each in dtypes):
        return [Value(each.ticks, next(d for d in dtypes if d != pl.Date)) for each in values]
    if any(each.is_temporal() for each in dtypes):
        raise Untranslatable
    return [_float(each.number) for each in values]


def _cast(value: Value, dtype: pl.DataType) -> Value:
    own = value.dtype
    if own == dtype or (is_text(own) and is_text(dtype)):
        return Value(value.node, dtype)
    if dtype == pl.Float64 and (own.is_numeric() or own == pl.Boolean):
        return _float(value.number)
    if dtype.is_integer() and (own.is_integer() or own == pl.Boolean):
        return Value(value.node if own.is_integer() else call("bit", value.node), dtype)
    raise Untranslatable


def _binary(op: str, a: Value, b: Value, dtype: pl.DataType, exact: bool) -> Value:
    if op in _LOGIC and a.dtype == b.dtype == pl.Boolean:
        return Value(Node(_LOGIC[op], (a.node, b.node)), dtype)
    if op in ("Eq", "NotEq") or (op in _ORDERS and not is_text(a.dtype)):
        sides = _alike([b, a] if op.startswith("Gt") else [a, b])
        holds = Node(_ORDERS.get(op, "="), tuple(each.node for each in sides))
        return Value(call("not", holds) if op == "NotEq" else holds, dtype)
    if a.dtype.is_temporal() or b.dtype.is_temporal():
        if op not in _SUMS or not isinstance(dtype, pl.Duration | pl.Datetime):
            raise Untranslatable
        return Value(Node(_SUMS[op], (a.ticks, b.ticks)), dtype)
    if a.dtype.is_integer() and b.dtype.is_integer() and (op != "Multiply" or exact):
        whole = {**_SUMS, "Multiply": "*", "Modulus": "modulo", "FloorDivide": "quotient"}
        if op in whole:
            return Value(Node(whole[op], (a.ticks, b.ticks)), pl.Int64())
    x, y = a.number, b.number
    if op in ("FloorDivide", "Modulus"):
        times = call("floor", x / y)
        return _float(times if op == "FloorDivide" else x - y * times)
    if op in (*_SUMS, "Multiply", "TrueDivide"):
        return _float(x / y if op == "TrueDivide" else call(_SUMS.get(op, "*"), x, y))
    raise Untranslatable


def _function(name: str, first: Value, *others: Value) -> Value:
    own, dtype, _ = first
    match name, others:
        case (("Floor" | "Ceil"), ()) if dtype.is_integer():
            return first
        case _, () if name in _OF_A_NUMBER:
            return _float(_OF_A_NUMBER[name](first.number))
        case (("Abs" | "Negate" | "Sign"), ()) if dtype.is_integer():
            return Value(call(name.lower(), first.ticks), pl.Int64())
        case (("Abs" | "Negate"), ()) if dtype.is_numeric():
            return _float(abs(first.number) if name == "Abs" else -first.number)
        case "Log", (base,):
            divisor = base.number
            known = divisor.op == "literal" and divisor.is_known and divisor.value > 0
            of_base = math.log(divisor.value) if known else call("log", divisor)
            return _float(call("log", first.number) / of_base)
        case "Generic", (exponent,):
            return _float(_power(first.number, exponent.number))
        case "Not", () if dtype == pl.Boolean:
            return Value(call("not", own), dtype)
        case (("IsNull" | "IsNotNull"), ()):
            return Value(call("is null" if name == "IsNull" else "is not null", own), pl.Boolean())
        case (("IsNan" | "IsNotNan"), ()):
            is_nan = call("is nan", first.number)
            return Value(is_nan if name == "IsNan" else call("not", is_nan), pl.Boolean())
        case "FillNull", (filler,):
            both = _alike([first, filler])
            return Value(call("coalesce", *(each.node for each in both)), both[0].dtype)
        case "ToPhysical", () if dtype.is_temporal():
            unit = "us" if dtype == pl.Date else getattr(dtype, "time_unit", "ns")
            op = {"us": None, "ns": "*", "ms": "quotient"}[unit]
            return Value(own if op is None else Node(op, (own, literal(1000))), pl.Int64())
    raise Untranslatable


def _power(base: Node, exponent: Node) -> Node:
    if exponent.is_constant(2):
        return base * base
    at_zero = where(exponent < 0, math.inf, where(exponent > 0, 0.0, where(exponent == 0, 1.0)))
    return Node("power", (base, exponent, at_zero))
