"""Logarithms in a model's expressions: where they are undefined, and whether a response is one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.model.expression_trees import from_tree, tree
from polars_het.model.functions import variant
from polars_het.model.python_functions import PythonFunction

_PARTIAL = {"Log", "Log1p", "Pow", "Trigonometry"}  # Some numbers are outside their domains.
_PARTIAL_UFUNCS = re.compile(rb"\x8c[\x03-\x07](log(2|10|1p)?|sqrt|arc(sin|cosh?|tanh))\x94")
_LOGS = re.compile(rb"\x8c[\x03-\x05]log(2|10|1p)?\x94")
_PROBE = "_het_operand"


def _without_domains(node: Any) -> Any:
    """The tree with each such function's first operand in its place."""
    if isinstance(node, list):
        return [_without_domains(child) for child in node]
    if not isinstance(node, dict) or "Literal" in node:
        return node
    match node:
        case {"Function": {"function": {"Pow": "Generic"}, "input": [_, power]}} if _is_whole(
            power
        ):
            pass
        case {"Function": {"function": name, "input": [first, *_]}} if variant(name) in _PARTIAL:
            return _as_float(_without_domains(first))
        case {"AnonymousFunction": {"input": [only]} as body} if _is_ufunc(body, _PARTIAL_UFUNCS):
            return _as_float(_without_domains(only))
    return {key: _without_domains(child) for key, child in node.items()}


def _is_ufunc(body: dict[str, Any], names: re.Pattern[bytes]) -> bool:
    """NumPy's own pickle of such a function has its name."""
    function = PythonFunction.of(body)
    return function.is_ufunc and names.search(function.code) is not None


def _is_whole(node: Any) -> bool:
    constant = from_tree(node)
    return (
        not constant.meta.root_names() and "Literal" in node and pl.select(constant % 1).item() == 0
    )


def _as_float(node: Any) -> object:
    return tree(from_tree(node).cast(pl.Float64))


def with_domain_errors(value: pl.Expr) -> pl.Expr:
    """Infinity where a logarithm or a root made NaN, which would otherwise pass for missing."""
    original = tree(value)
    if (plain := _without_domains(original)) == original:
        return value
    undefined = value.is_nan() & from_tree(plain).cast(pl.Float64).is_not_nan()
    return pl.when(undefined).then(np.inf).otherwise(value)


class Logarithm(NamedTuple):
    """What an expression has to do with a logarithm."""

    unit: float | None  # c, if it is c·ln v plus a constant
    shifted: bool  # whether v is a number plus a constant, as in log1p(y)


def _around_logarithms(node: Any, operands: list[Any]) -> Any:
    """The tree, unrounded, with a new column for each logarithm's operand. Those are collected."""
    if isinstance(node, list):
        return [_around_logarithms(child, operands) for child in node]
    if not isinstance(node, dict) or "Literal" in node:
        return node
    for kind, body in node.items():
        name = variant(body["function"]) if kind == "Function" else None
        if name in ("Round", "RoundSF"):
            return _around_logarithms(body["input"][0], operands)
        if name in ("Log", "Log1p") or (kind == "AnonymousFunction" and _is_ufunc(body, _LOGS)):
            first, *rest = body["input"]
            if from_tree(first).meta.root_names():
                operands.append(first)
                return {kind: body | {"input": [tree(pl.col(f"{_PROBE}{len(operands)}")), *rest]}}
    return {key: _around_logarithms(child, operands) for key, child in node.items()}


def _adds_constant(node: Any) -> bool:
    match node:
        case {"Cast": {"expr": inner}}:
            return _adds_constant(inner)
        case {"BinaryExpr": {"op": "Plus", "left": left, "right": right}}:
            return any(not from_tree(side).meta.root_names() for side in (left, right))
    return False


def _unit(expr: pl.Expr, reads: Sequence[str], start: float) -> float | None:
    """Its rise with ln of the first column, from `start`, if no column's value changes that."""
    first, *others = reads
    values = {first: start * np.exp(np.tile(np.arange(4.0), 2))}
    values |= {name: np.repeat([place + 2.0, 99.0 - place], 4) for place, name in enumerate(others)}
    with suppress(Exception), np.errstate(all="ignore"):  # It may take no such numbers.
        found = pl.DataFrame(values).select(expr).to_series().cast(pl.Float64).to_numpy()
        rises = np.abs(np.diff(found.reshape(2, 4)))
        rises = rises[np.isfinite(rises)]
        if rises[0] > 0 and np.allclose(rises, rises[0], rtol=1e-4, atol=0):
            return float(rises.mean())
    return None


def logarithm_in(expr: pl.Expr | None) -> Logarithm | None:
    """The logarithm in such as `log10(a - b)` and `100 * log(y)`, if there is one."""
    if expr is None:
        return None
    outer = from_tree(_around_logarithms(tree(expr), operands := list[Any]()))
    names = sorted(dict.fromkeys(outer.meta.root_names()), key=lambda n: not n.startswith(_PROBE))
    if not names:
        return None
    exact = _unit(outer, names, 1.0)
    unit = exact or _unit(outer, names, 1e12)
    if unit is None and not operands:
        return None
    return Logarithm(unit, exact is None or any(map(_adds_constant, operands)))
