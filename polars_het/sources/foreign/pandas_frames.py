"""A pandas DataFrame, column by column. pandas itself is never imported."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from polars_het.sources.foreign.arrow import coded, enum_of, from_table, plain, require_distinct


def from_pandas(frame: Any) -> pl.DataFrame:
    """The named levels of its index come first, unless they are also columns."""
    columns = [(str(name), values) for name, values in frame.items()]
    taken, index = {name for name, _ in columns}, frame.index
    levels = [
        (str(name), index.get_level_values(i).to_series())
        for i, name in enumerate(index.names)
        if name is not None and str(name) not in taken
    ]
    require_distinct([name for name, _ in (*levels, *columns)])
    return pl.DataFrame([_series(name, values) for name, values in (*levels, *columns)])


def _series(name: str, values: Any) -> pl.Series:
    kind = type(values.dtype).__name__
    if kind == "CategoricalDtype":
        dtype = enum_of(name, values.cat.categories)
        codes = values.cat.codes.to_numpy()
        return coded(
            name, pl.Series(pa.array(codes, mask=codes < 0)), dtype.categories.to_list(), dtype
        )
    if kind == "PeriodDtype":
        values = values.dt.to_timestamp()
    elif kind == "SparseDtype":
        values = values.sparse.to_dense()
    elif kind != "ArrowDtype":
        values = values.copy()  # A fit keeps its rows, which pandas may later change in place.
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None or (kind == "ObjectDType" and _mixes_times(values, array.type)):
        return pl.Series(name, np.asarray(values, dtype=object).tolist(), pl.Object)
    if pa.types.is_dictionary(array.type):
        return from_table(pa.table([array], ["column"])).to_series().alias(name)
    return plain(name, array)


def _mixes_times(objects: Any, kind: Any) -> bool:
    """Arrow would give all of them the first one's type, and so drop hours or assume a zone."""
    if not pa.types.is_temporal(kind):
        return False
    kinds = {
        (hasattr(each, "hour"), getattr(each, "tzinfo", None) is None) for each in objects.dropna()
    }
    return len(kinds) > 1 or (pa.types.is_time(kind) and (True, False) in kinds)
