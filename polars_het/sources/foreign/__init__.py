"""Frames of other libraries, as a Polars DataFrame or as a scan that each pass reads anew."""

from typing import Any

import polars as pl

from polars_het.common.queries import collect
from polars_het.sources.foreign.source import Scan

KINDS = (
    "a Polars, pandas or Spark frame, a pyarrow Table or Dataset, a DuckDB relation, or an Arrow "
    "stream"
)


def is_of(data: object, package: str, name: str | None = None) -> bool:
    """Whether the data is of a package's class, found without importing the package."""
    return any(
        f"{kind.__module__.lstrip('_')}.".startswith(f"{package}.")
        and name in (None, kind.__name__)
        for kind in type(data).__mro__
    )


def adopted(data: Any) -> pl.DataFrame | Scan | None:
    """The rows of a foreign frame, or None for one of Polars or Spark, and for no frame."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame | pl.Series) or is_of(data, "pyspark"):
        return None
    if is_of(data, "duckdb", "DuckDBPyRelation"):
        from polars_het.sources.foreign.relations import Relation

        return Relation(data).scan()
    if is_of(data, "pandas", "DataFrame"):
        from polars_het.sources.foreign.pandas_frames import from_pandas

        return from_pandas(data)
    if is_of(data, "pyarrow", "Dataset"):
        from polars_het.sources.foreign.arrow import scan_dataset

        return scan_dataset(data)
    if hasattr(data, "__arrow_c_stream__"):
        from polars_het.sources.foreign.arrow import from_stream

        return from_stream(data)
    return None


def as_polars(data: Any) -> Any:
    """All rows of a foreign frame, and anything else as it is."""
    if (found := adopted(data)) is None:
        return data
    return found if isinstance(found, pl.DataFrame) else collect(found.lazy())
