"""A model of Polars expressions in the words of a formula, for an error to show."""

import re
from typing import Any

import polars as pl

from polars_het.model.design import Design
from polars_het.model.dtypes import is_text
from polars_het.model.expression_trees import from_tree, tree
from polars_het.model.functions import variant
from polars_het.model.python_functions import PythonFunction
from polars_het.model.variables import Variable

_SIGNS = {"Plus": "+", "Minus": "-", "Multiply": "*", "TrueDivide": "/"}
_FUNCTIONS = {"Log": "log", "Log1p": "log1p", "Exp": "exp", "Abs": "abs"}
_UFUNC = re.compile(rb"\x8c[\x03-\x07](log(?:2|10|1p)?|exp|sqrt|square|sin|cos|tan|arcsinh)\x94")


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _summary(node: Any) -> tuple[str, Any] | None:
    """The name and the operand of a mean or a standard deviation, also within groups."""
    match node:
        case {"Over": {"function": inner}} | {"Window": {"function": inner}}:
            return _summary(inner)
        case {"Agg": {"Mean": inner}}:
            return "mean", inner
        case {"Agg": {"Std": [inner, _]}}:
            return "std", inner
    return None


def _text(node: Any) -> str:
    """It raises a LookupError if a formula has no such words."""
    match node:
        case {"Column": name}:
            return _quoted(name)
        case {"Literal": {"Dyn": _} | {"Scalar": _}}:
            return repr(pl.select(from_tree(node)).item())
        case {"Alias": [inner, _]} | {"Cast": {"expr": inner}}:
            return _text(inner)
        case {"BinaryExpr": {"left": a, "op": "Minus", "right": b}} if _summary(b) == ("mean", a):
            return f"center({_text(a)})"
        case {"BinaryExpr": {"left": a, "op": op, "right": b}}:
            if (spread := _summary(b)) and _text(a) == f"center({_text(spread[1])})":
                return f"scale({_text(spread[1])})"
            return f"({_text(a)} {_SIGNS[op]} {_text(b)})"
        case {"Function": {"function": {"Pow": "Generic"}, "input": [a, b]}}:
            return f"({_text(a)} ** {_text(b)})"
        case {"Function": {"function": function, "input": [a, *_]}}:
            return f"{_FUNCTIONS[variant(function)]}({_text(a)})"
        case {"AnonymousFunction": {"input": [a]} as body}:
            return f"{_UFUNC.findall(PythonFunction.of(body).code)[0].decode()}({_text(a)})"
    raise LookupError


def _factor(variable: Variable) -> str:
    """A spline stands in for what a formula cannot say."""
    ref = variable.ref
    if ref.origin == "formula":
        return ref.name
    try:
        text = _quoted(ref.name) if ref.expr is None else _text(tree(ref.expr))
    except LookupError:
        shapes = {
            name: "{}" if is_text(own) else "ns({}, df=4)" for name, own in variable.reads.items()
        }
        return " + ".join(shape.format(_quoted(name)) for name, shape in shapes.items())
    return "I" * text.startswith("(") + text


def as_formula(design: Design) -> str:
    terms = [":".join(_factor(each.variable) for each in term) for term in design.terms if term]
    terms += [] if design.offset is None else [f"offset({_factor(design.offset)})"]
    response = design.response.ref
    left = _factor(design.response)
    left = _quoted(response.name) if left.startswith("ns(") else left
    effects = " + ".join(factor.ref.name for factor in design.absorbed)
    ending = f" | {effects}" if effects else "" if design.intercept else " - 1"
    return f"{left} ~ {' + '.join(terms) or '1'}{ending}"
