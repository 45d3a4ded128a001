"""Walk an expression's tree, and build each operation again on types that hold its result."""

import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import polars as pl

from polars_het.model import arithmetic
from polars_het.model.arithmetic import Need, Operand
from polars_het.model.dtypes import exceeds_float
from polars_het.model.expression_trees import from_tree, tree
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

Typer: TypeAlias = Callable[[Any], list[pl.DataType]]

_SUMS = {"Plus": operator.add, "Minus": operator.sub}
_QUOTIENTS = {
    "TrueDivide": operator.truediv,
    "FloorDivide": operator.floordiv,
    "Modulus": operator.mod,
}
_COMPARISONS = {"Eq", "NotEq", "Lt", "LtEq", "Gt", "GtEq", "EqValidity", "NotEqValidity"}
_WHOLE_OPERATORS = _COMPARISONS | {"FloorDivide", "Modulus", "And", "Or", "Xor"}


@dataclass
class Rewriter:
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
                if name.startswith("Rolling") and (
                    kept := self.twice(
                        node, lambda given: {"Function": {**body, "input": given}}, need, 1
                    )
                ):
                    return kept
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
        """The operand, if it is a number. A selector's outputs are cast to one type."""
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
            wider = pl.Int128 if need == "exact" or op in _SUMS else pl.Float64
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

    def integer_types(self, nodes: list[Any]) -> list[pl.DataType]:
        found = (each for node in nodes for dtype in self.dtypes(node) for each in innermost(dtype))
        return [each for each in found if each.is_integer()]

    def recast(self, node: Any, wider: Any, *, strict: bool = True) -> object:
        """The node with another type for its integers, also those in lists and structs."""
        dtypes = self.dtypes(node)
        if not any(map(has_integers, dtypes)):
            return node
        several = len(set(dtypes)) > 1 and not all(dtype.is_integer() for dtype in dtypes)
        dtype = pl.Float64 if several else with_integers_as(dtypes[0], wider)
        return self.changed(from_tree(node).cast(dtype, strict=strict))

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

    def twice(
        self, node: Any, build: Callable[[list[Any]], Any], need: Need, operands: int | None = None
    ) -> object:
        """A whole-numbered function of integers that floats would round runs on both types.

        Any other gives None, as does one that takes no floats.
        """
        (body,) = node.values()
        if not all(dtype.is_integer() for dtype in self.dtypes(node)):
            return None
        given = self.visit(body["input"][:operands], "exact")
        rest = self.visit(body["input"][len(given) :], "exact")
        types = self.integer_types(given)
        if not any(map(exceeds_float, types)):
            return None
        wide = pl.UInt64 if pl.UInt64 in types else pl.Int64
        whole = build([*(self.recast(each, wide, strict=False) for each in given), *rest])
        estimate = build([*(self.recast(each, pl.Float64) for each in given), *rest])
        with suppress(Exception):  # Polars finds its dtype by running it, which may fail.
            if self.dtypes(estimate)[0].is_float():
                return self.changed(
                    arithmetic.unless_wrapped(from_tree(whole), from_tree(estimate), need)
                )
        return None

    def folded(self, body: dict[str, Any], need: Need) -> object:
        """A fold's Python function gets floats if it takes them, and else the widest integers."""
        inputs, ((name, options),) = self.visit(body["input"], need), body["function"].items()
        if not self.integer_types(inputs):
            return {"Function": {**body, "input": inputs}}
        free = {**body, "function": {name: options | {"return_dtype": None}}}

        def on(given: list[Any]) -> dict[str, Any]:
            return {"Function": {**free, "input": given}}

        wider: pl.DataType = pl.Int128()
        with suppress(Exception):
            pl.select(from_tree(on([tree(pl.lit(1.0))] * 2)))
            if kept := self.twice({"Function": body}, on, need):
                return kept
            rounds = need == "offset" and any(map(exceeds_float, self.integer_types(inputs)))
            wider = wider if need == "exact" or rounds else pl.Float64()
        return on([self.recast(each, wider) for each in inputs])

    def python(self, body: dict[str, Any], need: Need) -> object:
        function = PythonFunction.of(body)
        dtype, *others = self.dtypes({"AnonymousFunction": body})
        original = {"AnonymousFunction": body}
        whole = dtype.is_integer() or dtype == pl.Boolean
        if function.is_ufunc and (
            kept := self.twice(original, partial(function.on, declared=False), need)
        ):
            return kept
        inputs = self.visit(body["input"], "exact" if need == "exact" or whole else "rounded")
        node = function.on(inputs, declared=function.is_safe or inputs == body["input"])
        if function.is_safe:
            return node
        if function.is_ufunc and need != "exact" and dtype != pl.Boolean:
            with suppress(Exception):
                floats = [self.input("Pow", each, need) for each in inputs]
                self.dtypes(rounded := function.on(floats, declared=False))
                return rounded
        integers = self.integer_types(inputs)
        if not integers or set(others) - {dtype} or not (whole or dtype.is_numeric()):
            return node
        return self.changed(PythonFunction.of(node["AnonymousFunction"]).checked(dtype))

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
