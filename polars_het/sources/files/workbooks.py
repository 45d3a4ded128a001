"""The cells of a spreadsheet, as text."""

import re
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import Any

from polars_het.common.checks import suggestion
from polars_het.sources.files.layout import Row
from polars_het.sources.files.options import FileError, Options, flag


def _text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        spelled = repr(cell)  # With one more digit, its point cannot be taken to mark thousands.
        return spelled + "0" * bool(re.fullmatch(r"-?\d{1,3}\.\d{3}", spelled))
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _grid(book: Any, name: str) -> list[list[object]]:
    """A value that is merged down some rows is that of each."""
    from python_calamine import MergedCellsNotSupported

    sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    grid: list[list[object]] = sheet.to_python(skip_empty_area=False)
    with suppress(MergedCellsNotSupported):
        for (top, j), (bottom, right) in sheet.merged_cell_ranges:
            for row in grid[top + 1 : bottom + 1] if j == right and j < len(grid[0]) else ():
                row[j] = grid[top][j]
    return grid


def rows_of(path: Path, options: Options) -> list[Row]:
    """Those of the only sheet that has a table, or of the one that was asked for."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            raise FileError(
                f"{path} has no sheet {options.sheet!r}; {suggestion(options.sheet, names)}"
            )
        grids = {name: _grid(book, name) for name in names if options.sheet in (None, name)}
    except CalamineError as error:
        raise FileError(f"{path} is not a workbook that can be read: {error}") from None
    tables = [
        name
        for name, grid in grids.items()
        if sum(any(isinstance(cell, int | float) for cell in row) for row in grid[:200]) > 2
    ]
    if len(tables) > 1:
        raise FileError(
            f"{path} has tables in the sheets {tables}; choose with {flag('sheet', 'NAME')}"
        )
    grid = grids[tables[0]] if tables else max(grids.values(), key=len)
    return [list(map(_text, row)) for row in grid]
