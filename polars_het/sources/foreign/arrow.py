"""Arrow's tables, streams and datasets."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from polars_het.common.warning import warn
from polars_het.sources.foreign.categories import merged
from polars_het.sources.foreign.source import Scan
from polars_het.sources.reading.budget import Survey, budget
from polars_het.sources.reading.kept import within_budget
from polars_het.sources.reading.spill import Spill

BATCH_ROWS = 2**17


def require_distinct(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise pl.exceptions.DuplicateError(f"two columns are named {twice[0]!r}; rename one")


def enum_of(name: str, categories: Iterable[Any]) -> pl.Enum:
    """The categories as text, in their order."""
    labels = [str(each) for each in categories]
    if len(set(labels)) < len(labels):
        raise ValueError(f"two categories of {name!r} read the same; rename one")
    return pl.Enum(labels)


def coded(name: str, codes: pl.Series, labels: Sequence[str], dtype: pl.Enum) -> pl.Series:
    """The column, from each row's place among the labels."""
    return pl.Series(name, labels, dtype).gather(codes)


def plain(name: str, values: Any, field: Any = None) -> pl.Series:
    """A type that Polars lacks is kept as Python's objects, which no model takes."""
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        return pl.Series(name, values)
    try:
        if not _is_foreign(values.type):
            schema = pa.schema([(field or pa.field("", values.type)).with_name(name)])
            table = pa.Table.from_arrays([values], schema=schema)
            return pl.DataFrame(table).to_series().alias(name)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, pa.ArrowException):
        pass
    return pl.Series(name, values.to_pylist(), pl.Object)


def _is_foreign(kind: Any) -> bool:
    """These would make Polars panic, or would be read as the numbers that store them."""
    kinds = pa.types
    odd = kinds.is_decimal256(kind) or kinds.is_interval(kind) or kinds.is_union(kind)
    odd = odd or getattr(kind, "extension_name", "").startswith("pandas.")
    return odd or any(_is_foreign(kind.field(i).type) for i in range(kind.num_fields))


def _ordered(schema: Any) -> list[str]:
    """The dictionaries whose order means something. Polars marks its own."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    of_pandas = {each["field_name"] for each in described if each["pandas_type"] == "categorical"}
    return [
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type)
        and (field.type.ordered or field.name in of_pandas)
        and not any(key.startswith(b"_PL_") for key in field.metadata or ())
    ]


def _enums(schema: Any, tables: Iterable[Any]) -> dict[str, pl.Enum]:
    orders: dict[str, dict[tuple[Any, ...], None]] = {name: {} for name in _ordered(schema)}
    for table in tables if orders else ():
        for name, seen in orders.items():
            for chunk in table[name].chunks:
                seen[_categories(chunk.dictionary)] = None
    enums = {}
    for name, seen in orders.items():
        joined, certain = merged(seen)
        if schema.field(name).type.ordered and not certain:
            warn(
                f"{name!r} is ordered, but its chunks or files have different categories, which "
                f"give no one order; {joined[:20]} is assumed. Give all the same categories."
            )
        enums[name] = enum_of(name, joined)
    return enums


def _categories(dictionary: Any) -> tuple[Any, ...]:
    of_pandas = _is_foreign(dictionary.type)  # such as the intervals of `cut`
    return tuple(dictionary.to_pandas() if of_pandas else dictionary.to_pylist())


def _frame(table: Any, enums: Mapping[str, pl.Enum]) -> pl.DataFrame:
    def series(field: Any, values: Any) -> pl.Series:
        if (dtype := enums.get(name := field.name)) is None:
            return plain(name, values, field)
        pieces = [pl.Series(name, [], dtype)]
        for chunk in values.chunks:
            labels = [None if each is None else str(each) for each in _categories(chunk.dictionary)]
            pieces.append(coded(name, pl.Series(chunk.indices), labels, dtype))  # type: ignore[arg-type]
        return pl.concat(pieces)

    return pl.DataFrame(list(map(series, table.schema, table.columns)))


def from_table(table: Any) -> pl.DataFrame:
    return _frame(table, _enums(table.schema, [table]))


def _as_bytes(batch: Any) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _pieces(reader: Any) -> Iterator[Any]:
    for batch in reader:
        yield from (batch.slice(i, BATCH_ROWS) for i in range(0, len(batch), BATCH_ROWS))


def from_stream(data: Any) -> pl.DataFrame | Scan:
    """It may be readable only once, so what the budget cannot hold goes to a temporary file."""
    try:
        reader = data if isinstance(data, pa.Table) else pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid:
        raise TypeError(f"{type(data)} is one column, and a model needs a table of them") from None
    require_distinct((schema := reader.schema).names)
    if isinstance(data, pa.Table):
        return from_table(data)
    held = within_budget(_pieces(reader), lambda batch: batch.nbytes, budget())
    if isinstance(held, list):
        return from_table(pa.Table.from_batches(held, schema))
    spill = Spill(map(_as_bytes, held))
    pa.default_memory_pool().release_unused()  # Polars, which reads them from here on, has another.
    return _scan_spill(spill, schema)


def _scan_spill(spill: Spill, schema: Any) -> Scan:
    def tables() -> Iterator[Any]:
        return (pa.ipc.open_stream(batch).read_all() for batch in spill)

    def batches(needed: Sequence[str]) -> Iterator[pl.DataFrame]:
        return (_frame(table.select(list(needed)), enums) for table in tables())

    enums = _enums(schema, tables())
    return Scan(_frame(schema.empty_table(), enums).schema, batches, survey=lambda: Survey(True))


def scan_dataset(dataset: Any) -> Scan:
    schema = dataset.schema
    require_distinct(schema.names)
    enums = _enums(schema, _dictionaries(dataset))
    dtypes = _frame(schema.empty_table(), enums).schema

    def batches(needed: Sequence[str]) -> Iterator[pl.DataFrame]:
        from pyarrow.compute import field

        names = {name: field(name) for name in needed}
        yield pl.DataFrame(schema={name: dtypes[name] for name in names})
        for batch in dataset.to_batches(
            columns=names, batch_size=BATCH_ROWS, batch_readahead=2, fragment_readahead=1
        ):
            own = pa.schema([schema.field(name) for name in names])
            yield _frame(pa.Table.from_arrays(batch.columns, schema=own), enums)

    def survey() -> Survey:
        local = getattr(getattr(dataset, "filesystem", None), "type_name", "local") == "local"
        kind = getattr(getattr(dataset, "format", None), "default_extname", "arrow")
        return (
            Survey(True, dataset.count_rows())
            if local and kind in ("parquet", "arrow")
            else Survey()
        )

    return Scan(dtypes, batches, survey=survey)


def _dictionaries(dataset: Any) -> Iterator[Any]:
    for batch in dataset.to_batches(columns=_ordered(dataset.schema), batch_readahead=2):
        yield pa.Table.from_batches([batch])
