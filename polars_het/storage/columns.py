"""Arrays as columns of lists, and the checks of a table that is read back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.status import Status
from polars_het.common.tables import Schema, key_names
from polars_het.common.types import Array
from polars_het.model.dtypes import is_text

FORMAT_VERSION = 1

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
        if flat.null_count or (np.diff(flat.offsets.to_numpy()) != length).any():
            raise damaged(f"a list in {values.name!r} does not have {length} entries")
        flat = flat.flatten()
    numbers: Array = flat.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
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


def _same_kind(found: Any, wanted: Any) -> bool:
    """Whether a copy through another engine could have made this of that."""
    if isinstance(wanted, pl.Struct) and isinstance(found, pl.Struct):
        fields = found.to_schema()
        return all(f.name in fields and _same_kind(fields[f.name], f.dtype) for f in wanted.fields)
    if isinstance(wanted, pl.List) and isinstance(found, pl.List | pl.Array):
        return _same_kind(found.inner, wanted.inner)
    wider = (found.is_integer() and wanted.is_integer()) or (is_text(found) and is_text(wanted))
    return bool(wider or found in (wanted, pl.Null))


def opened(table: object, columns: Schema, what: str) -> pl.DataFrame:
    """The table in memory, with these columns in their types, if its version can be read."""
    if isinstance(table, pl.LazyFrame):
        table = collect(table)
    elif hasattr(table, "toArrow"):
        table = pl.DataFrame(table.toArrow())
    if not isinstance(table, pl.DataFrame):
        raise TypeError(
            f"{what} must be a Polars or Spark frame, as from `pl.read_parquet`; got {type(table)}"
        )
    if "format_version" not in table.columns:
        raise ValueError(f"this is not {what}: it has no column 'format_version'")
    if table.is_empty():
        raise ValueError(f"the table has no rows, and so no model; it must be {what}")
    versions = table["format_version"].unique()
    if not versions.dtype.is_integer() or versions.has_nulls() or min(versions) < 1:
        raise damaged(f"its format_version is {versions.to_list()}")
    if max(versions) > FORMAT_VERSION:
        raise ValueError(
            f"the table has the format version {max(versions)}, which is newer than the "
            f"{FORMAT_VERSION} that this polars_het reads; upgrade it"
        )
    if absent := [name for name in columns if name not in table.columns]:
        raise ValueError(f"the table is damaged, or is not {what}: it lacks the columns {absent}")
    schema = table.schema
    other = {name: dtype for name, dtype in columns.items() if schema[name] != dtype}
    for name, dtype in other.items():
        if not _same_kind(schema[name], dtype):
            raise damaged(f"{name!r} is {schema[name]}, and not {dtype}")
    table = table.cast(other) if other else table  # type: ignore[arg-type]
    for name in (*HEAD, "model"):
        if table[name].has_nulls():
            raise damaged(f"{name!r} has a null")
    return table


def keys_of(table: pl.DataFrame, names: Sequence[str], columns: Schema) -> list[pl.Series]:
    stored = key_names(names, columns, fold=True)
    if absent := [name for name in stored if name not in table.columns]:
        raise damaged(f"it lacks the key {absent[0]!r}")
    return [table.get_column(name) for name in stored]
