"""Logarithms in a model's expressions: where they are undefined, and whether a response is one."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from polars_het.model.expression_trees import from_tree, tree
from polars_het.model.functions import variant
from polars_het.model.python_functions import PythonFunction

_PARTIAL = {"Log", "Log1p", "Pow", "Trigonometry"}  # Some numbers are outside their domains.
_PARTIAL_UFUNCS = re.compile(rb"\x8c[\x03-\x07](log(2|10|1p)?|sqrt|arc(sin|cosh?|tanh))\x94")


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
        case {"AnonymousFunction": {"input": [only]} as body} if _is_partial_ufunc(body):
            return _as_float(_without_domains(only))
    return {key: _without_domains(child) for key, child in node.items()}


def _is_partial_ufunc(body: dict[str, Any]) -> bool:
    """NumPy's own pickle of such a function has its name."""
    function = PythonFunction.of(body)
    return function.is_ufunc and _PARTIAL_UFUNCS.search(function.code) is not None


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


def _rises(
    expr: pl.Expr, reads: Mapping[str, pl.DataType], scaled: Iterable[str], start: float
) -> Any:
    """By how much it rises at each doubling of the `scaled` columns, from `start`."""
    values = {name: np.full(4, start * (place + 3.0)) for place, name in enumerate(reads)}
    values |= {name: values[name] * 2.0 ** np.arange(4) for name in scaled}
    frame = pl.DataFrame(values).cast({n: t for n, t in reads.items() if t.is_temporal()})
    return np.diff(frame.select(expr).to_series().cast(pl.Float64).to_numpy())


def logarithm_unit(
    expr: pl.Expr | None, reads: Mapping[str, pl.DataType], *, large: bool = False
) -> float | None:
    """c if the expression is c·ln y, as `log10(y)` and `100 * log(a / b)` are.

    With `large` it need be so only for large y, as `log1p(y)` is.
    """
    if expr is None or not reads:
        return None
    start = 1e12 if large else 1e9 if any(each.is_temporal() for each in reads.values()) else 1.0
    for scaled in (list(reads)[:1], list(reads)):
        with suppress(Exception), np.errstate(all="ignore"):  # It may take no such numbers.
            rises = _rises(expr, reads, scaled, start)
            if abs(rises[0]) > 0 and np.allclose(rises, rises[0], rtol=1e-4, atol=0):
                return float(rises.mean() / np.log(2))
    return None
