"""What can be learned about a Polars expression without data."""

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import polars as pl
from polars.io.plugins import register_io_source

FITTED = "__het_fitted"

# An expression made of these looks at other rows only to lag them.
_LAGS = frozenset({"Shift", "ShiftAndFill", "Diff", "Ignore", "Over", "Window", "GroupsToRows"})
_ARITHMETIC = frozenset(
    {"Alias", "RenameAlias", "KeepName", "Column", "Literal", "BinaryExpr", "Function", "Ternary"}
    | {"Plus", "Minus", "Multiply", "Divide", "TrueDivide", "RustDivide", "Negate", "Abs"}
    | {"Pow", "Generic", "Sqrt", "Cbrt", "Log", "Log1p", "Exp", "FillNull", "Cast", "Strict"}
    | {"Eq", "NotEq", "Lt", "LtEq", "Gt", "GtEq"}
)


def fitted() -> pl.Expr:
    """The model's fitted values, as an expression for `z`, `order_by` and `split_by`.

    Examples
    --------
    >>> test = workers.het.bp("lwage", ["educ", "exper"], z=het.fitted(), studentize=False)
    >>> test.select("test", "df").row(0)
    ('breusch_pagan', 1.0)
    """
    return pl.col(FITTED).alias("fitted")


def tree(expr: pl.Expr) -> object:
    """The expression as plain data, in the form that `from_json` reads back."""
    try:
        return json.loads(expr.meta.serialize(format="json"))
    except Exception:  # A Python function inside may not serialize; nothing is known of it.
        return "Opaque"


def _names(node: object) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, list):
        for child in node:
            yield from _names(child)
    elif isinstance(node, dict):
        for key, child in node.items():
            if key[0].isupper():
                yield key
            if key == "RenameAlias":
                yield from _names(child["expr"])
            elif key not in ("Column", "Literal"):
                yield from _names(child[0] if key == "Alias" else child)


def operations(expr: pl.Expr) -> set[str]:
    """Polars' names for everything that the expression does."""
    return set(_names(tree(expr)))


def summarises(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> bool:
    """Whether a row's value may depend on a summary of the frame, such as a mean or a rank.

    A lag or a difference depends on other rows too, but means the same on any frame.
    """
    return not (is_elementwise(expr, schema) or operations(expr) <= _ARITHMETIC | _LAGS)


class Pushdown(NamedTuple):
    columns: list[str]
    filtered: bool


def probe(
    schema: Mapping[str, pl.DataType], build: Callable[[pl.LazyFrame], pl.LazyFrame]
) -> Pushdown:
    """What a query asks of its source, seen by running it on no rows."""
    asked = [Pushdown(list(schema), False)]

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, *_: object
    ) -> Iterator[pl.DataFrame]:
        wanted = list(schema) if columns is None else columns
        asked.append(Pushdown(wanted, predicate is not None))
        yield pl.DataFrame(schema={name: schema[name] for name in wanted})

    with suppress(pl.exceptions.PolarsError):
        build(register_io_source(source, schema=dict(schema))).collect()
    return asked[-1] if len(asked) <= 2 else asked[0]


def is_elementwise(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> bool:
    """Whether each row's value depends on that row alone.

    That is when Polars dares to move a filter from after the expression to before it.
    """
    flag = "__het_probe"
    return probe(
        {**schema, flag: pl.Boolean()}, lambda frame: frame.with_columns(expr).filter(flag)
    ).filtered


def separate(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> dict[str, pl.Expr]:
    """One expression for each output of one that may have several, by the output's name."""
    empty = pl.LazyFrame(schema=schema)
    names = empty.select(expr).collect_schema().names()
    text = json.dumps(tree(expr))
    selectors = {json.dumps(node) for node in _selectors(tree(expr))}
    if len(selectors) == 1:
        # Putting each selected column in the selector's place shows which output reads which.
        (selector,) = selectors
        with suppress(pl.exceptions.PolarsError):
            columns = empty.select(from_json(selector)).collect_schema()
            parts = [from_json(text.replace(selector, json.dumps({"Column": c}))) for c in columns]
            if len(parts) == len(names) and empty.select(parts).collect_schema().names() == names:
                return dict(zip(names, parts, strict=True))
    return {name: pl.struct(expr).struct.field(name) for name in names}


def _selectors(node: object) -> Iterator[object]:
    if isinstance(node, dict) and "Selector" in node:
        yield node
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _selectors(child)


def from_json(text: str) -> pl.Expr:
    return pl.Expr.deserialize(io.StringIO(text), format="json")


def operands(expr: pl.Expr, *operators: str) -> list[pl.Expr]:
    """The two sides, in no set order, if the outermost operation is one of these; else none."""
    node = tree(expr)
    if isinstance(node, dict) and node.get("BinaryExpr", {}).get("op") in operators:
        return expr.meta.pop()
    return []


def conjuncts(expr: pl.Expr) -> list[pl.Expr]:
    """Split `a & b & c` into its parts."""
    sides = operands(expr, "And", "LogicalAnd")
    return [part for side in sides for part in conjuncts(side)] if sides else [expr]
