"""Give a user's expression arithmetic that cannot overflow, or round as narrow types do.

Casting the columns that it reads would not be enough: `dt.day() ** 2` wraps in Int8, and an id in
a comparison or in `.over` must stay exact. So each operation is found in the expression's tree,
and built again through Polars' public operators. Only a function that is known to be safe keeps its
inputs as they are, and what cannot be widened raises.
"""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_het.model import arithmetic
from polars_het.model.arithmetic import Need, Operand
from polars_het.model.expression_trees import (
    OPAQUE,
    dtypes_of,
    from_tree,
    root_names,
    tree,
)
from polars_het.model.functions import (
    KEEPING,
    LABELLING,
    ONE_OPERAND,
    PASSING,
    ROUNDING,
    TOTALLING,
    has_integers,
    innermost,
    name_of,
    variant,
    with_integers_as,
)
from polars_het.model.python_functions import PythonFunction

Purpose: TypeAlias = Literal["quantity", "label", "name"]
"""A name is a label that results show, so only its whole numbers are widened."""

Typer: TypeAlias = Callable[[Any], list[pl.DataType]]

_SUMS = {"Plus": operator.add, "Minus": operator.sub}
_QUOTIENTS = {
    "TrueDivide": operator.truediv,
    "FloorDivide": operator.floordiv,
    "Modulus": operator.mod,
}
_COMPARISONS = {"Eq", "NotEq", "Lt", "LtEq", "Gt", "GtEq", "EqValidity", "NotEqValidity"}
_WHOLE_OPERATORS = _COMPARISONS | {"FloorDivide", "Modulus", "And", "Or", "Xor"}


def widen(expr: pl.Expr, schema: Mapping[str, pl.DataType], purpose: Purpose) -> pl.Expr:
    """The expression itself, if it has no arithmetic on anything but Float64."""
    _require_known_form()
    original = tree(expr)
    if original == OPAQUE:
        read = [schema[name] for name in root_names(expr)]
        if not any(dtype.is_numeric() and dtype != pl.Float64 for dtype in read):
            return expr
        raise _refusal(expr, "it holds a Python function that cannot be inspected")
    try:
        return _widen(expr, original, schema, purpose)
    except pl.exceptions.PolarsError as error:
        raise _refusal(expr, str(error).splitlines()[0]) from error


def _refusal(expr: pl.Expr, reason: str) -> ValueError:
    return ValueError(
        f"the arithmetic in {expr} cannot be kept from overflowing: {reason}. Compute it as a "
        "column first, with `with_columns`, after casting its inputs to Float64."
    )


def _widen(
    expr: pl.Expr, original: object, schema: Mapping[str, pl.DataType], purpose: Purpose
) -> pl.Expr:
    rewriter = _Rewriter(lambda node: dtypes_of(from_tree(node), schema), purpose == "name")
    rewritten = rewriter.visit(original, "offset" if purpose == "quantity" else "exact")
    if not rewriter.changes:
        return expr
    rewriter.dtypes(rewritten)
    return from_tree(rewritten)


@cache
def _require_known_form() -> None:
    n = pl.col("n")
    square = n.map_batches(lambda values: values * values, pl.Int8)
    expr = (n * n + n**2 + n.cum_sum() + n.sum() + square).alias("total")
    frame = pl.DataFrame({"n": [100, 100]}, schema={"n": pl.Int8})
    totals = frame.select(_widen(expr, tree(expr), frame.schema, "quantity")).to_series()
    if totals.to_list() != [30_300, 30_400]:
        raise RuntimeError(
            f"polars_het cannot read the expressions of Polars {pl.__version__}, so their "
            "arithmetic could overflow unseen. Upgrade polars_het, or pass column names."
        )


@dataclass
class _Rewriter:
    dtypes: Typer
    whole_only: bool
    changes: list[tuple[object, Operand | None]] = field(default_factory=list)

    def visit(self, node: Any, need: Need) -> Any:
        if isinstance(node, list):
            return [self.visit(child, need) for child in node]
        if not isinstance(node, dict) or "Literal" in node:
            return node
        match node:
            case {"BinaryExpr": {"left": left, "op": op, "right": right}}:
                inner: Need = "exact" if op in _WHOLE_OPERATORS else need
                inner = "rounded" if op == "TrueDivide" else inner
                return self.binary(op, self.visit(left, inner), self.visit(right, inner), need)
            case {"Function": {"function": {"Pow": "Generic"}, "input": inputs}}:
                inner = "exact" if need == "exact" else "rounded"
                return self.binary("Pow", *self.visit(inputs, inner), need=need)  # type: ignore[misc]
            case {"Function": {"function": function} as body}:
                name = name_of(function)
                if name.endswith(("FoldHorizontal", "ReduceHorizontal")):
                    return self.folded(body, need)
                inputs = self.call(name, node, body["input"], need)
                return self.guarded(name, {"Function": {**body, "input": inputs}})
            case {"AnonymousFunction": body}:
                return self.python(body, need)
            case {"Agg": body} if (name := variant(body)) not in PASSING:
                several = isinstance(body[name], list)
                first, *rest = body[name] if several else [body[name]]
                (first,) = self.call(name, node, [first], need)
                return self.guarded(name, {"Agg": {name: [first, *rest] if several else first}})
            case {"Cast": body}:
                return {"Cast": self.cast(body, need)}
            case {"Eval": body}:
                return {"Eval": self.within_lists(body)}
        return {
            key: self.visit(child, "exact" if key in LABELLING else need)
            for key, child in node.items()
        }

    def operand(self, node: Any) -> Operand | None:
        """None unless it is a number. A selector's outputs are cast to one type."""
        for changed, known in self.changes:
            if changed is node and known is not None:
                return known
        expr, dtypes = from_tree(node), self.dtypes(node)
        if not dtypes or not all(each.is_numeric() or each == pl.Boolean for each in dtypes):
            return None
        if len(set(dtypes)) > 1:
            if all(each.is_integer() for each in dtypes):
                return Operand.of(expr.cast(pl.Int128), pl.Int128())
            return Operand.of(expr, pl.Float32())  # like any number that is not Float64 yet
        scalar = "Literal" in node and variant(node["Literal"]) in ("Dyn", "Scalar")
        return Operand.of(expr, dtypes[0], pl.select(expr).item() if scalar else None)

    def changed(self, expr: pl.Expr, known: Operand | None = None) -> object:
        self.changes.append((node := tree(expr), known))
        return node

    def binary(self, op: str, left: Any, right: Any, need: Need) -> object:
        def node(left: Any, right: Any) -> dict[str, Any]:
            if op == "Pow":
                return {"Function": {"input": [left, right], "function": {"Pow": "Generic"}}}
            return {"BinaryExpr": {"left": left, "op": op, "right": right}}

        same = node(left, right)
        if op not in (*_SUMS, *_QUOTIENTS, "Multiply", "Pow"):
            return same
        a, b = self.operand(left), self.operand(right)
        if a is None or b is None:
            if not any(dtype.is_nested() for dtype in self.dtypes(same)):
                return self.guarded(op, same)
            wider = pl.Int128 if need == "exact" else pl.Float64
            widened = (self.recast(side, wider) for side in (left, right))
            return same if op in _QUOTIENTS else node(*widened)
        if a.dtype == b.dtype == pl.Boolean:
            return same
        varying = [each.dtype for each in (a, b) if each.constant is None]
        whole = a.bits is not None and b.bits is not None and op != "TrueDivide"
        native = self.whole_only or (need == "exact" and any(d.is_decimal() for d in varying))
        if (varying and all(d == pl.Float64 for d in varying)) or (native and not whole):
            return same
        if op in _SUMS:
            result = arithmetic.add(_SUMS[op], a, b)
        elif op in _QUOTIENTS:
            result = arithmetic.divide(_QUOTIENTS[op], a, b, whole=whole)
        else:
            result = (arithmetic.power if op == "Pow" else arithmetic.multiply)(a, b, need)
        if self.whole_only and result.bits is None:
            return same
        return self.changed(result.expr, result)

    def call(self, name: str, node: Any, given: list[Any], need: Need) -> list[Any]:
        """A function's inputs, in a type that holds its results."""
        keeps = name in KEEPING | TOTALLING or (need == "exact" and name not in ROUNDING)
        inner: Need = need if keeps else "exact" if name == "Boolean" else "rounded"
        inputs: list[Any] = self.visit(given, inner)
        if name in KEEPING | TOTALLING | ROUNDING:
            count = 1 if name in ONE_OPERAND else len(inputs)
            return [*(self.input(name, each, need) for each in inputs[:count]), *inputs[count:]]
        if name in PASSING or not self.gives_numbers(node):
            return inputs
        whole = need == "exact" and any(map(has_integers, self.dtypes(node)))
        return [self.recast(each, pl.Int128 if whole else pl.Float64) for each in inputs]

    def gives_numbers(self, node: Any) -> bool:
        return any(each.is_numeric() for dtype in self.dtypes(node) for each in innermost(dtype))

    def recast(self, node: Any, wider: Any) -> object:
        """With another type for its integers, also those in lists and structs."""
        dtypes = self.dtypes(node)
        if not any(map(has_integers, dtypes)):
            return node
        several = len(set(dtypes)) > 1 and not all(dtype.is_integer() for dtype in dtypes)
        dtype = pl.Float64 if several else with_integers_as(dtypes[0], wider)
        return self.changed(from_tree(node).cast(dtype))

    def guarded(self, name: str, node: dict[str, Any]) -> object:
        """Durations and the totals of lists have no wider type, so they raise if they overflow."""
        if name not in (*TOTALLING, "Multiply", "Plus"):
            return node
        (dtype, *_), of_lists = self.dtypes(node), name == "Sum" and "Function" in node
        if not (isinstance(dtype, pl.Duration) or (of_lists and dtype == pl.Int64)):
            return node

        def ticks(operand: Any) -> object:
            physical = from_tree(operand).to_physical()
            return tree(physical.cast(with_integers_as(self.dtypes(tree(physical))[0], pl.Float64)))

        ((kind, body),) = node.items()
        operands = {
            key: list(map(ticks, value)) if key == "input" else ticks(value)
            for key, value in body.items()
            if key in ("input", "left", "right", name)
        }
        estimate = from_tree({kind: body | operands}).fill_nan(0.0).cast(pl.Int64, strict=True)
        return self.changed(from_tree(node) + (estimate * 0).cast(dtype))

    def folded(self, body: dict[str, Any], need: Need) -> object:
        """A fold's Python function gets floats if it takes them, and else the widest integers."""
        inputs, ((name, options),) = self.visit(body["input"], need), body["function"].items()
        if not any(has_integers(dtype) for each in inputs for dtype in self.dtypes(each)):
            return {"Function": {**body, "input": inputs}}
        free = {**body, "function": {name: options | {"return_dtype": None}}}
        wider: pl.DataType = pl.Int128()
        if need != "exact":
            with suppress(Exception):
                pl.select(from_tree({"Function": {**free, "input": [tree(pl.lit(1.0))] * 2}}))
                wider = pl.Float64()
        return {"Function": {**free, "input": [self.recast(each, wider) for each in inputs]}}

    def python(self, body: dict[str, Any], need: Need) -> object:
        function = PythonFunction.of(body)
        inputs = self.visit(body["input"], "exact" if need == "exact" else "rounded")
        node = function.on(inputs, declared=function.is_safe or inputs == body["input"])
        if function.is_safe:
            return node
        if function.is_ufunc and need != "exact":
            with suppress(Exception):  # Polars finds its dtype by running it, which may fail.
                floats = [self.input("Pow", each, need) for each in inputs]
                self.dtypes(rounded := function.on(floats, declared=False))
                return rounded
        if not any(has_integers(dtype) for each in inputs for dtype in self.dtypes(each)):
            return node
        dtypes = self.dtypes(node)
        if len(set(dtypes)) > 1 or not (dtypes[0].is_numeric() or dtypes[0] == pl.Boolean):
            return node
        return self.changed(PythonFunction.of(node["AnonymousFunction"]).checked(dtypes[0]))

    def input(self, name: str, node: Any, need: Need) -> object:
        value = self.operand(node)
        if value is None:  # Polars totals no lists of Int128.
            exact = need == "exact" or (need == "offset" and name in KEEPING)
            return self.recast(node, pl.Int64 if exact and name not in ROUNDING else pl.Float64)
        if value.dtype == pl.Boolean:
            return node
        wider = value.rounded
        if value.bits is not None and name in KEEPING:
            wider = value.whole(value.bits)
        elif value.bits is not None and name in TOTALLING and need != "rounded":
            wider = value.whole(value.bits + 32)
        elif self.whole_only or (value.dtype.is_decimal() and name in KEEPING):
            return node
        return node if tree(wider) == node else self.changed(wider)

    def cast(self, body: dict[str, Any], need: Need) -> dict[str, Any]:
        (target, *_) = self.dtypes({"Cast": body})
        inner = self.visit(body["expr"], need if target.is_float() else "exact")
        if target.is_temporal() and self.dtypes(inner) == [pl.Int128]:
            inner = self.changed(from_tree(inner).cast(pl.Int64))
        return {**body, "expr": inner}

    def within_lists(self, body: dict[str, Any]) -> dict[str, Any]:
        """`pl.element()` has a type only inside its `eval`."""
        outer = {**body, "expr": self.visit(body["expr"], "rounded")}
        lists = outer
        if variant(body["variant"]) == "Cumulative":  # That takes only a scalar evaluation.
            lists = {**outer, "expr": tree(from_tree(outer["expr"]).implode()), "variant": "List"}

        def dtypes(node: Any) -> list[pl.DataType]:
            found = self.dtypes({"Eval": {**lists, "evaluation": node}})
            return [getattr(dtype, "inner", dtype) for dtype in found]

        inside = replace(self, dtypes=dtypes)
        return {**outer, "evaluation": inside.visit(body["evaluation"], "rounded")}
