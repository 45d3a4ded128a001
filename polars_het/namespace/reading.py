"""`het.read`."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal

import polars as pl

from polars_het.model.arguments import listed_names
from polars_het.sources.files.finding import opened
from polars_het.sources.files.options import Options


def read(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
    totals: Literal["drop", "keep"] | None = None,
    null: str | Sequence[str] = (),
    types: Mapping[str, Literal["text", "number", "date"]] | None = None,
) -> pl.LazyFrame:
    """The rows of a CSV, xlsx, NDJSON, Parquet or Arrow file, or of a pattern or a folder of them.

    It finds the encoding, the separator, the header, the decimal mark and the spelling of dates,
    and leaves out titles, blank rows and totals. A column that could be read in two ways raises
    when it is collected, and the message names the option that settles it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "sales.csv")
    >>> _ = path.write_text("Sales\\n\\nday;price\\n31.01.2024;1.234,5\\n01.02.2024;n/a\\n")
    >>> het.read(path).collect().rows()
    [(datetime.date(2024, 1, 31), 1234.5), (datetime.date(2024, 2, 1), None)]
    """
    markers = listed_names("null", null)
    options = Options(
        separator, decimal, encoding, date_order, skip_rows, sheet, totals, markers, types or {}
    )
    found = opened(os.fspath(path), options)
    options.require_columns(
        found.collect_schema() if isinstance(found, pl.LazyFrame) else found.readings
    )
    return found if isinstance(found, pl.LazyFrame) else found.lazy()
