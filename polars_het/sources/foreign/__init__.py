"""Frames of other libraries, as Polars frames. A lazy one streams its source anew for each pass."""

from typing import Any, NamedTuple

import polars as pl

from polars_het.common.queries import collect
from polars_het.model.spellings import Spellings

KINDS = (
    "a Polars, pandas or Spark frame, a pyarrow Table or Dataset, a DuckDB relation, or an Arrow "
    "stream"
)


class Foreign(NamedTuple):
    frame: pl.DataFrame | pl.LazyFrame
    spellings: Spellings | None = None


def is_of(data: object, package: str, name: str | None = None) -> bool:
    """Without importing the package."""
    return any(
        f"{kind.__module__.lstrip('_')}.".startswith(f"{package}.")
        and name in (None, kind.__name__)
        for kind in type(data).__mro__
    )


def adopted(data: Any) -> Foreign | None:
    """None for a frame of Polars or Spark, and for what is no frame."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame | pl.Series) or is_of(data, "pyspark"):
        return None
    if is_of(data, "duckdb", "DuckDBPyRelation"):
        from polars_het.sources.foreign.relations import Relation

        relation = Relation(data)
        return Foreign(relation.scan(), relation.spellings)
    if is_of(data, "pandas", "DataFrame"):
        from polars_het.sources.foreign.pandas_frames import from_pandas

        return Foreign(from_pandas(data))
    if is_of(data, "pyarrow", "Dataset"):
        from polars_het.sources.foreign.arrow import scan_dataset

        return Foreign(scan_dataset(data))
    if hasattr(data, "__arrow_c_stream__"):
        from polars_het.sources.foreign.arrow import from_stream

        return Foreign(from_stream(data))
    return None


def as_polars(data: Any) -> Any:
    """All rows of a foreign frame, and anything else as it is."""
    if (found := adopted(data)) is None:
        return data
    return found.frame if isinstance(found.frame, pl.DataFrame) else collect(found.frame)
