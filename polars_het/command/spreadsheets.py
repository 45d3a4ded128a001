"""Files for a spreadsheet, in which text stays text."""

import json
import math
from pathlib import Path

import polars as pl

_FORMULA = r"^([\t\r\n]|\s*[-=+@＝＋－＠])"
_MOST_ROWS, _MOST_COLUMNS, _MOST_LETTERS = 2**20 - 1, 2**14, 2**15 - 1


def flat(table: pl.DataFrame) -> pl.DataFrame:
    """With text for the values that a cell cannot hold."""

    def cells(column: pl.Series) -> pl.Series:
        if isinstance(column.dtype, pl.Duration):
            return column.dt.to_string("iso")
        if column.dtype == pl.Binary:
            return column.bin.encode("hex")
        if column.dtype.is_nested():
            texts = [v if v is None else json.dumps(v, default=str) for v in column.to_list()]
            return pl.Series(column.name, texts, pl.String)
        return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column

    return pl.DataFrame(list(map(cells, table.get_columns())))


def defused(table: pl.DataFrame) -> pl.DataFrame:
    """With an apostrophe before each text that a spreadsheet would run."""

    def safe(text: pl.Series) -> pl.Series:
        return text.str.replace(_FORMULA, "'${0}") if text.dtype == pl.String else text

    names = safe(pl.Series(table.columns, dtype=pl.String))
    return pl.DataFrame(dict(zip(names, map(safe, flat(table).get_columns()), strict=True)))


def _exact(column: pl.Series) -> pl.Series:
    """A cell has 15 digits, and no time zone."""
    long = (column.dtype.is_integer() or column.dtype.is_decimal()) and (
        column.cast(pl.Float64).abs() >= 1e15
    ).any()
    return column.cast(pl.String) if long or getattr(column.dtype, "time_zone", None) else column


def write_workbook(table: pl.DataFrame, path: Path, *, raw: bool) -> None:
    import xlsxwriter

    if table.height > _MOST_ROWS or table.width > _MOST_COLUMNS:
        raise ValueError(f"a sheet cannot hold {table.height:,} rows; write .parquet or .csv")
    table = pl.DataFrame(list(map(_exact, flat(table).get_columns())))
    layouts = {pl.Date: "yyyy-mm-dd", pl.Datetime: "yyyy-mm-dd hh:mm:ss", pl.Time: "hh:mm:ss"}
    with xlsxwriter.Workbook(path, {"constant_memory": True, "strings_to_urls": False}) as book:
        sheet, formats = book.add_worksheet(), {}
        for j, (name, dtype) in enumerate(table.schema.items()):
            sheet.set_column(j, j, max(len(name) + 2, 19 if dtype == pl.Datetime else 12))
            if layout := layouts.get(dtype.base_type()):
                formats[j] = book.add_format({"num_format": layout})
        sheet.freeze_panes(1, 0)
        for i, row in enumerate([table.columns, *table.iter_rows()]):
            for j, value in enumerate(row):
                cell = (
                    str(value) if isinstance(value, float) and not math.isfinite(value) else value
                )
                if isinstance(cell, str) and len(cell) > _MOST_LETTERS:
                    raise ValueError(f"a cell cannot hold the text in row {i}; write .csv")
                if isinstance(cell, str) and not (raw and isinstance(value, str)):
                    sheet.write_string(i, j, cell)
                else:
                    sheet.write(i, j, cell, formats.get(j))
