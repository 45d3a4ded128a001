"""A table's values as SQL."""

from collections.abc import Iterator, Mapping

import polars as pl

from polars_het.scoring.dialects import Dialect


def as_rows(dialect: Dialect, columns: Mapping[str, pl.Series]) -> Iterator[str]:
    """The first row's casts give the columns their types."""
    cells = []
    for values in columns.values():
        texts = {each: dialect.value(each) for each in values.unique().to_list() if each == each}
        nan = dialect.applied("nan") if values.dtype.is_float() else ""
        own = [texts[each] if each == each else nan for each in values.to_list()]
        cells.append([f"CAST({own[0]} AS {dialect.type_of(values.dtype)})", *own[1:]])
    return (f"({', '.join(row)})" for row in zip(*cells, strict=True))


def as_lists(dialect: Dialect, columns: Mapping[str, pl.Series]) -> str:
    """DuckDB reads a list of numbers from text many times as fast as it parses VALUES."""

    def listed(values: pl.Series) -> str:
        if values.dtype == pl.String:
            texts = ", ".join(map(dialect.value, values.unique().sort()))
            return f"LIST_SELECT([{texts}], {listed(values.rank('dense'))})"
        numbers = values.cast(pl.String).fill_null("NULL").str.join(", ").item()
        return f"CAST('[{numbers}]' AS {dialect.type_of(values.dtype)}[])"

    return "SELECT\n  " + ",\n  ".join(f"UNNEST({listed(each)})" for each in columns.values())
