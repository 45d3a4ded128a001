"""Arrays as the columns of a stored table, and back."""

import math

import numpy as np
import polars as pl

from polars_het.common.status import Status
from polars_het.common.tables import Schema
from polars_het.common.types import Array
from polars_het.model.dtypes import is_text

FIRST_FORMAT = 1
"""Is written for all that it holds, so that older releases can read those tables."""

NUMBERS = pl.List(pl.Float64)
MATRIX = pl.List(NUMBERS)
HEAD: Schema = {"n_obs": pl.Int64(), "status": pl.String(), "format_version": pl.Int64()}


def damaged(cause: str) -> ValueError:
    return ValueError(f"the stored table is damaged: {cause}")


def lists(values: Array, known: Array | None = None) -> pl.Series:
    """An array's lines as nested lists, which are null where not `known`."""
    import pyarrow as pa

    nested = pa.array(np.ascontiguousarray(values).ravel())
    for axis in range(values.ndim - 1, 0, -1):
        offsets = np.arange(math.prod(values.shape[:axis]) + 1) * values.shape[axis]
        nested = pa.LargeListArray.from_arrays(offsets, nested)
    return blanked(pl.Series(nested), known)


def blanked(values: pl.Series, known: Array | None) -> pl.Series:
    if known is None or known.all():
        return values
    return pl.select(pl.when(pl.lit(pl.Series(known))).then(pl.lit(values))).to_series()


def array(values: pl.Series, *shape: int, finite: bool = True) -> Array:
    """The numbers of a column of lists of this shape, with NaN for a row that is null."""
    present, flat = values.is_not_null().to_numpy(), values.drop_nulls().rechunk().to_arrow()
    for length in shape:
        if flat.null_count or (np.diff(pl.Series(flat.offsets).to_numpy()) != length).any():
            raise damaged(f"a list in {values.name!r} does not have {length} entries")
        flat = flat.flatten()
    numbers = pl.Series(flat).cast(pl.Float64).to_numpy()  # Arrow's own would import pandas.
    if finite and not np.isfinite(numbers).all():
        raise damaged(f"{values.name!r} has a number that is missing or not finite")
    if present.all():
        return numbers.reshape(len(values), *shape)
    result = np.full((len(values), *shape), np.nan)
    result[present] = numbers.reshape(int(present.sum()), *shape)
    return result


def statuses(values: pl.Series) -> Array:
    codes = {status.label: int(status) for status in Status}
    if unknown := set(values.unique()) - set(codes):
        raise damaged(f"{values.name!r} has the unknown value {unknown.pop()!r}")
    return values.replace_strict(codes, return_dtype=pl.Int8).to_numpy()


def stored_key(dtype: pl.DataType) -> pl.DataType:
    """A dtype for a key that Parquet and DuckDB both hold exactly."""
    if is_text(dtype) or dtype == pl.Null:
        return pl.String()
    if str(dtype).endswith("Int128"):
        return pl.Decimal(38, 0)
    if isinstance(dtype, pl.Duration | pl.Time):
        raise TypeError(
            f"a key is {dtype}, which Parquet does not carry between engines; make it a number"
        )
    if isinstance(dtype, pl.Datetime) and (dtype.time_zone or dtype.time_unit == "ms"):
        return pl.Datetime("us", dtype.time_zone)
    return pl.Float32() if str(dtype) == "Float16" else dtype


def ragged(values: pl.Series, groups: Array, n_groups: int) -> pl.Series:
    """A list for each group, of values that are in the order of their groups."""
    import pyarrow as pa

    ends = np.searchsorted(groups, np.arange(n_groups + 1))
    # Polars 1.38 cannot read a list of structs whose text is in Arrow's older layout.
    entries = values.rechunk().to_arrow(compat_level=pl.CompatLevel.newest())
    return pl.Series(pa.LargeListArray.from_arrays(ends, entries))


def unragged(column: pl.Series) -> tuple[pl.Series, Array]:
    """The entries of all lists, and the row of each."""
    lengths = column.list.len().fill_null(0).to_numpy()
    entries = pl.Series(column.name, column.rechunk().to_arrow().flatten())
    return entries, np.repeat(np.arange(len(column)), lengths)
