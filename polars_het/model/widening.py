"""Rewrite a user's expression so that its arithmetic cannot overflow or round as narrow types do.

Only the operands of arithmetic are cast. A 64-bit id in a comparison or in `.over` stays exact.
"""

import json
from collections.abc import Mapping
from typing import Any, Literal

import polars as pl

from polars_het.model.expressions import from_json, tree

Kind = Literal["sum", "product", "rounded"]

_OPERATORS: dict[str, Kind] = {
    **dict.fromkeys(["Plus", "Minus"], "sum"),
    **dict.fromkeys(["Multiply", "TrueDivide"], "product"),
}
_FUNCTIONS: dict[str, Kind] = {
    **dict.fromkeys(["Abs", "Negate", "CumSum", "Diff", "SumHorizontal"], "sum"),
    **dict.fromkeys(["Pow", "Log", "Log1p", "Exp", "Trigonometry"], "product"),
}
_AGGREGATES: dict[str, Kind] = {
    "Sum": "sum",
    **dict.fromkeys(["Mean", "Median", "Std", "Var"], "rounded"),
}


def widen(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> pl.Expr:
    """The expression itself, if it needs no cast or Polars cannot take one there."""
    empty, original = pl.LazyFrame(schema=schema), tree(expr)

    def dtype(node: object) -> pl.DataType:
        return empty.select(from_json(json.dumps(node))).collect_schema().dtypes()[0]

    def operand(node: Any, kind: Kind) -> object:
        if "Literal" in node or (wider := _wider(dtype(node), kind)) is None:
            return node
        return tree(from_json(json.dumps(node)).cast(wider))

    def rewrite(node: Any) -> Any:
        if isinstance(node, list):
            return [rewrite(child) for child in node]
        if not isinstance(node, dict) or "Literal" in node:
            return node
        node = {key: rewrite(child) for key, child in node.items()}
        match node:
            case {"BinaryExpr": {"op": op} as body} if op in _OPERATORS:
                body.update(
                    {side: operand(body[side], _OPERATORS[op]) for side in ("left", "right")}
                )
            case {"Function": {"function": function} as body} if kind := _FUNCTIONS.get(
                _name(function)
            ):
                body["input"] = [operand(each, kind) for each in body["input"]]
            case {"Agg": body} if kind := _AGGREGATES.get(name := _name(body)):
                if isinstance(body[name], list):
                    body[name][0] = operand(body[name][0], kind)
                else:
                    body[name] = operand(body[name], kind)
        return node

    try:
        rewritten = rewrite(original)
        if rewritten == original:
            return expr
        dtype(rewritten)
    except pl.exceptions.PolarsError:
        return expr
    return from_json(json.dumps(rewritten))


def _name(node: Any) -> str:
    return str(node if isinstance(node, str) else next(iter(node)))


def _wider(dtype: pl.DataType, kind: Kind) -> type[pl.DataType] | None:
    """Sums of integers stay integers, so that a large offset can be subtracted exactly."""
    if not dtype.is_numeric() or dtype == pl.Float64:
        return None
    if kind == "product" or not dtype.is_integer():
        return pl.Float64
    if kind == "rounded" or dtype in (pl.Int64, pl.Int128):
        return None
    return pl.Int128 if dtype == pl.UInt64 else pl.Int64
