"""A model's columns on their way from an expression's context into its function."""

from dataclasses import dataclass
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_het.model.arguments import copied, leaves
from polars_het.model.expression_trees import (
    OPAQUE,
    from_tree,
    root_names,
    selectors_of,
    tree,
    with_selectors,
)
from polars_het.model.python_functions import WIDENS_ITSELF
from polars_het.model.variables import PREFIX, exactly

_FILLER = f"{PREFIX}filler"  # A struct needs a field, also if a selector matches no column.


@dataclass(frozen=True, eq=False)
class Context:
    """Polars expands each selector, so that it means what it does where the expression stands."""

    arguments: Any
    names: list[str]
    selectors: list[object]

    @staticmethod
    def of(arguments: object) -> "Context":
        arguments, names, selectors = copied(arguments), [], []
        for leaf in leaves(arguments):
            if not isinstance(leaf, str | pl.Expr):
                raise TypeError(f"expected column names or expressions; got {type(leaf).__name__}")
            names += [leaf] if isinstance(leaf, str) else root_names(leaf)
            if isinstance(leaf, pl.Expr) and leaf.meta.has_multiple_outputs():
                if (whole := tree(leaf)) == OPAQUE:
                    raise ValueError(f"{leaf} cannot be inspected; name its columns")
                selectors += [each for each in selectors_of(whole) if each not in selectors]
        return Context(arguments, list(dict.fromkeys(names)), selectors)

    def packed(self) -> pl.Expr:
        filler = pl.int_range(pl.len()).alias(_FILLER)
        selected = (
            pl.struct(filler, from_tree(selector)).alias(f"{PREFIX}selected{i}")
            for i, selector in enumerate(self.selectors)
        )
        return pl.struct(*map(exactly, self.names), *selected).alias(WIDENS_ITSELF)

    def unpacked(self, rows: pl.Series) -> tuple[pl.DataFrame, Any]:
        """The columns, and the arguments as they apply to just those."""
        packed = rows.struct.unnest()
        if not self.selectors:
            return packed, self.arguments
        fields = packed.get_columns()
        selections = [each.struct.unnest().get_columns()[1:] for each in fields[len(self.names) :]]
        columns = {c.name: c for some in (fields[: len(self.names)], *selections) for c in some}
        places = [[list(columns).index(column.name) for column in some] for some in selections]
        pairs = [
            (old, tree(cs.by_index(at))) for old, at in zip(self.selectors, places, strict=True)
        ]

        def resolved(leaf: str | pl.Expr) -> str | pl.Expr:
            if isinstance(leaf, str) or not leaf.meta.has_multiple_outputs():
                return leaf
            return from_tree(with_selectors(tree(leaf), pairs))

        return pl.DataFrame(list(columns.values())), copied(self.arguments, resolved)
