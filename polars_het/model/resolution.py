"""How finely an expression's value is known, if narrow floats enter it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from polars_het.model.dtypes import is_text, resolution_of
from polars_het.model.expression_trees import columns_read, dtypes_of, from_tree, operations, tree
from polars_het.model.functions import LABELLING, variant

_RESOLVED = {"Cast", "StructExpr", "ListExpr", "ArrayExpr"}  # may give a narrow float


def coarsest(expr: pl.Expr, schema: Mapping[str, pl.DataType]) -> float:
    """The resolution of the narrowest float that the value is computed from, not only chosen by."""

    def search(node: Any) -> float:
        if isinstance(node, list):
            return max(map(search, node), default=0.0)
        if not isinstance(node, dict) or "Literal" in node:
            return 0.0
        own = 0.0
        if variant(node or "") in ("Column", "Selector", "Cast", "BinaryExpr", "Function"):
            with suppress(pl.exceptions.PolarsError):
                dtypes = dtypes_of(from_tree(node), schema)
                if all(d.is_integer() or d == pl.Boolean or is_text(d) for d in dtypes):
                    return 0.0
                own = max(map(resolution_of, dtypes))
        return max(own, search([child for key, child in node.items() if key not in LABELLING]))

    narrow = any(resolution_of(schema[name]) for name in columns_read(expr, schema))
    return search(tree(expr)) if narrow or operations(expr) & _RESOLVED else 0.0
