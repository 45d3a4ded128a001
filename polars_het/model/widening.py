"""Give a user's expression arithmetic that cannot overflow, or round as narrow types do.

Casting the columns that it reads would not be enough: `dt.day() ** 2` wraps in Int8, and an id in
a comparison or in `.over` must stay exact. So each operation is found in the expression's tree,
and built again through Polars' public operators. Only a function that is known to be safe keeps its
inputs as they are, and what cannot be widened raises.
"""

from collections.abc import Mapping
from functools import cache
from typing import Literal, TypeAlias

import polars as pl

from polars_het.model.expression_trees import OPAQUE, dtypes_of, from_tree, root_names, tree
from polars_het.model.rewriter import Rewriter

Purpose: TypeAlias = Literal["quantity", "label", "name"]
"""A name is a label that results show, so only its whole numbers are widened."""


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
    rewriter = Rewriter(lambda node: dtypes_of(from_tree(node), schema), purpose == "name")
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
