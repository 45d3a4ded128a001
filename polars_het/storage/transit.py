"""A stored table as it comes back from DuckDB, pandas or JSON, which change its types."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema, key_names
from polars_het.estimators.registry import LATEST_FORMAT
from polars_het.model.dtypes import is_text, unit_of
from polars_het.storage.columns import HEAD, blanked, damaged, ragged, stored_key, unragged
from polars_het.storage.dtype_text import dtype_text, parse_dtype


def opened(table: object, columns: Schema, what: str) -> pl.DataFrame:
    """The table in memory, with these columns in their types, if its version can be read."""
    if isinstance(table, pl.LazyFrame):
        table = collect(table)
    elif hasattr(table, "toArrow"):
        table = pl.DataFrame(table.toArrow())
    if not isinstance(table, pl.DataFrame):
        raise TypeError(f"{what} must be a frame, as from `pl.read_parquet`; got {type(table)}")
    if "format_version" not in table.columns:
        raise ValueError(f"this is not {what}: it has no column 'format_version'")
    if table.is_empty():
        raise ValueError(f"the table has no rows, and so no model; it must be {what}")
    versions = _retyped(table["format_version"], pl.Int64(), "format_version").unique()
    if versions.has_nulls() or min(versions) < 1:
        raise damaged(f"its format_version is {versions.to_list()}")
    if max(versions) > LATEST_FORMAT:
        raise ValueError(
            f"the table has the format version {max(versions)}, which is newer than the "
            f"{LATEST_FORMAT} that this polars_het reads; upgrade it"
        )
    if absent := [name for name in columns if name not in table.columns]:
        raise ValueError(f"the table is damaged, or is not {what}: it lacks the columns {absent}")
    other = [name for name, dtype in columns.items() if table.schema[name] != dtype]
    table = table.with_columns(_retyped(table[name], columns[name], name) for name in other)
    for name in (*HEAD, "model"):
        if table[name].has_nulls():
            raise damaged(f"{name!r} has a null")
    return table


def _retyped(values: pl.Series, wanted: Any, column: str) -> pl.Series:
    """The values in the type that they were written in, if nothing was lost on the way."""
    found, name = values.dtype, values.name
    if found == wanted:
        return values
    values = values.fill_nan(None) if found.is_float() else values
    if not values.count():  # With no value to go by, the type is a guess.
        return pl.Series(name, dtype=wanted).clear(len(values))
    known = values.is_not_null().to_numpy()
    if isinstance(wanted, pl.Struct) and isinstance(found, pl.Struct):
        fields = values.struct.unnest()
        if absent := [each.name for each in wanted.fields if each.name not in fields.columns]:
            raise damaged(f"{column!r} lacks the field {absent[0]!r}; some writers drop nulls")
        own = [_retyped(fields[each.name], each.dtype, column) for each in wanted.fields]
        return blanked(pl.DataFrame(own).to_struct(), known).alias(name)
    if isinstance(wanted, pl.List) and isinstance(found, pl.List | pl.Array):
        entries, rows = unragged(values.cast(pl.List(found.inner)))
        own_lists = ragged(_retyped(entries, wanted.inner, column), rows, len(values))
        return blanked(own_lists, known).alias(name)
    whole = found.is_integer() or (found == pl.Float64 and _is_whole(values))
    if (whole and wanted.is_numeric()) or (is_text(found) and is_text(wanted)):
        return values.cast(wanted)
    raise damaged(f"{column!r} has {found} where it had {wanted}")


def _is_whole(values: pl.Series) -> bool:
    """And small enough that no digit was rounded."""
    return bool(((values % 1 == 0) & (values.abs() < 2**53)).all())


def keys_of(table: pl.DataFrame, model: Mapping[str, Any], columns: Schema) -> list[pl.Series]:
    entries = [entry for entry in model["inputs"] if entry["role"] == "key"]
    stored = key_names([entry["name"] for entry in entries], columns, fold=True)
    if absent := [name for name in stored if name not in table.columns]:
        raise damaged(f"it lacks the key {absent[0]!r}")
    return [
        _key(table.get_column(name), entry) for name, entry in zip(stored, entries, strict=True)
    ]


def _key(key: pl.Series, entry: Mapping[str, Any]) -> pl.Series:
    """The key in the type that Polars stored, if that holds it. One from SQL has no such type."""
    own = parse_dtype(entry["type"], entry["unit"])
    if dtype_text(own) != entry["type"] or key.dtype == (wanted := stored_key(own)):
        return key
    if isinstance(key.dtype, pl.Datetime) and (key.dtype.time_zone is None) == (
        entry["unit"] == "instant"
    ):
        raise damaged(
            f"the key {key.name!r} was {wanted}, and is {key.dtype}; restore its time zone"
        )
    if key.dtype.is_float() and not wanted.is_float():
        key = key.fill_nan(None)
        if wanted.is_integer() and not _is_whole(key):
            raise damaged(
                f"the key {key.name!r} was {wanted}, and has lost digits as {key.dtype}. pandas "
                "does that to integers with nulls, unless they have its nullable or Arrow types."
            )
    with suppress(pl.exceptions.PolarsError):
        if key.dtype == pl.String and isinstance(wanted, pl.Datetime):
            return key.str.to_datetime(time_unit=wanted.time_unit, time_zone=wanted.time_zone)
        if key.dtype == pl.String and wanted == pl.Date:
            return key.str.to_date()
        same = key.cast(wanted)
        narrowed = unit_of(key.dtype) == entry["unit"] or key.dtype.is_temporal()
        if wanted == pl.Float32 or not narrowed or same.cast(key.dtype).equals(key):
            return same
    return key
