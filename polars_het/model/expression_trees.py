"""What can be learned about a Polars expression without data."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import polars as pl
from polars.io.plugins import register_io_source

from polars_het.common.queries import collect

FITTED = "__het_fitted"
OPAQUE = "Opaque"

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
    """The expression as plain data, which `from_tree` reads back bit for bit.

    Polars does not promise to keep this form. Whatever needs it for a right number checks that it
    is as expected, and raises otherwise.
    """
    try:
        return msgpack.unpackb(expr.meta.serialize(format="binary"), strict_map_key=False)
    except Exception:  # A Python function inside may not serialize; nothing is known of it.
        return OPAQUE


def from_tree(node: object) -> pl.Expr:
    return pl.Expr.deserialize(io.BytesIO(msgpack.packb(node)), format="binary")


def nodes(node: object) -> Iterator[dict[str, Any]]:
    """Every mapping in a tree, outermost first."""
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from nodes(child)


def dtypes_of(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> list[pl.DataType]:
    return pl.LazyFrame(schema=schema).select(expr).collect_schema().dtypes()


def root_names(expr: pl.Expr) -> list[str]:
    """The columns that it names. Polars 1 also lists `pl.element()`, as the empty name."""
    names = expr.meta.root_names()
    return [name for name in names if name] if "" in names and "Eval" in operations(expr) else names


def columns_read(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> list[str]:
    """The columns that it names, and those that its selectors match in this schema."""
    names, empty = root_names(expr), pl.LazyFrame(schema=schema)
    for selector in selectors_of(tree(expr)):
        with suppress(pl.exceptions.PolarsError):  # It selects fields, and not columns.
            names += empty.select(from_tree(selector)).collect_schema().names()
    return list(dict.fromkeys(names))


def holds_rows(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> bool:
    """Whether it has a Series that is matched with the frame's rows, and not a table to look in."""
    if not any("Series" in node or "Range" in node for node in nodes(tree(expr))):
        return False

    def height(n_rows: int) -> int | None:
        with suppress(pl.exceptions.PolarsError):
            return pl.DataFrame(schema=schema).clear(n_rows).select(expr).height
        return None

    return not all(height(n_rows) in (1, n_rows) for n_rows in (2, 3))


def _names(node: object) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, list):
        for child in node:
            yield from _names(child)
    elif isinstance(node, dict):
        for key, child in node.items():
            if str(key)[0].isupper():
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
    predicate: pl.Expr | None

    @property
    def filtered(self) -> bool:
        return self.predicate is not None


def probe(
    schema: Mapping[str, pl.DataType], build: Callable[[pl.LazyFrame], pl.LazyFrame]
) -> Pushdown:
    """What a query asks of its source, seen by running it on no rows."""
    asked = [Pushdown(list(schema), None)]

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, *_: object
    ) -> Iterator[pl.DataFrame]:
        wanted = list(schema) if columns is None else columns
        asked.append(Pushdown(wanted, predicate))
        yield pl.DataFrame(schema={name: schema[name] for name in wanted})

    with suppress(pl.exceptions.PolarsError):
        collect(build(register_io_source(source, schema=dict(schema))))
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
    whole = tree(expr)
    selectors = selectors_of(whole)
    if selectors and all(selector == selectors[0] for selector in selectors):
        # Putting each selected column in the selector's place shows which output reads which.
        with suppress(pl.exceptions.PolarsError):
            columns = empty.select(from_tree(selectors[0])).collect_schema()
            parts = [
                from_tree(with_selectors(whole, [(selectors[0], {"Column": name})]))
                for name in columns
            ]
            if len(parts) == len(names) and empty.select(parts).collect_schema().names() == names:
                return dict(zip(names, parts, strict=True))
    return {name: pl.struct(expr).struct.field(name) for name in names}


def selectors_of(node: object) -> list[object]:
    return [each for each in nodes(node) if "Selector" in each]


def with_selectors(node: object, replacements: Sequence[tuple[object, object]]) -> object:
    """The tree with other nodes in place of its selectors."""
    if isinstance(node, list):
        return [with_selectors(child, replacements) for child in node]
    if not isinstance(node, dict):
        return node
    if "Selector" in node:
        return next(new for old, new in replacements if old == node)
    return {key: with_selectors(child, replacements) for key, child in node.items()}


def with_columns_as(expr: pl.Expr, values: Mapping[str, pl.Expr]) -> pl.Expr:
    """The expression with others in the place of some columns, if it can be taken apart."""

    def changed(node: object) -> object:
        if isinstance(node, list):
            return list(map(changed, node))
        if not isinstance(node, dict) or "Literal" in node:
            return node
        if node.get("Column") in values:
            return tree(values[node["Column"]])
        return {key: changed(child) for key, child in node.items()}

    return pl.lit(True) if (whole := tree(expr)) == OPAQUE else from_tree(changed(whole))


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
