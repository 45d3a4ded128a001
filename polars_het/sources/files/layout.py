"""Where a table starts among a file's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from polars_het.common.warning import warn
from polars_het.sources.files.columns import MISSING
from polars_het.sources.files.dates import is_date
from polars_het.sources.files.numbers import is_number
from polars_het.sources.files.options import FileError, flag

HEAD_ROWS = 200
BLANKS = " \t\r\n\x00\x1a\u00a0\u200b\u202f\u3000\ufeff"

_UNIT = re.compile(r"^[(\[]|^\W+$|^(?i:[ckm]?[gm]|usd|eur|gbp|pcs|pieces|text|date|°.|.{1,3}/.)$")

Row = Sequence[str]


class Layout(NamedTuple):
    names: list[str]  # for each field, and "" where the header has none
    skipped: int  # the rows before the data


def values_among(rows: Sequence[Row]) -> set[str]:
    """The cells that are numbers or dates."""
    cells = pl.Series(list({cell for row in rows for cell in row}), dtype=pl.String)
    return set(cells.filter(is_number(cells) | is_date(cells)))


def stripped(rows: Sequence[Row]) -> list[Row]:
    return [[cell.strip(BLANKS) for cell in row] for row in rows]


def _filled(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row) if cell]


def _header(rows: Sequence[Row], values: set[str]) -> int:
    """The fullest row of names after the last gap above the data, or of several the last."""
    counts = Counter(len(_filled(row)) for row in rows if any(row))
    width = max(counts, key=lambda n: (n * counts[n], n))
    full = [i for i, row in enumerate(rows) if len(_filled(row)) >= max(width - 1, width // 2 + 1)]
    full = [i for i in full if not rows[i][0].endswith(":")] or full
    data = next((i for i in full if values.intersection(rows[i])), None)
    names = [i for i in full if data is not None and i < data and not set(MISSING) & {*rows[i]}]
    distinct = [i for i in names if len({*rows[i]} - {""}) == len(_filled(rows[i]))] or names
    plain = [i for i in distinct if not rows[i][0].startswith("#")] or distinct
    if not plain:
        return full[0]
    start = max((i for i in range(plain[-1]) if not any(rows[i])), default=-1)
    near = [i for i in plain if i > start]
    return max(near, key=lambda i: (len(_filled(rows[i])), not any(map(_UNIT.search, rows[i])), i))


def _is_units(row: Row, later: Sequence[Row], values: set[str]) -> bool:
    """Whether it has no value, and only a few letters or signs above the numbers."""
    if not later or values.intersection(row):
        return False
    numeric = [j for j in _filled(row) if any(j < len(r) and r[j] in values for r in later)]
    units = [j for j in numeric if row[j] not in MISSING and len(row[j]) < 16]
    return len(units) > 1 or (bool(units) and numeric == _filled(row))


def layout_of(head: Sequence[Row], skip_rows: int | None, name: str) -> Layout:
    rows = stripped(head)
    if not any(map(any, rows[skip_rows or 0 :])):
        raise FileError(f"{name} is empty")
    values = values_among(rows)
    at = _header(rows, values) if skip_rows is None else skip_rows
    names = list(rows[at])
    if skip_rows is None and values.issuperset(filter(None, names)):
        raise FileError(
            f"{name} has no header: row {at + 1} has {names[0]!r} where a column's name should be. "
            f"Add one, or if those are the names, say so with {flag('skip_rows', str(at))}"
        )
    if twice := [each for each, count in Counter(names).items() if each and count > 1]:
        raise FileError(
            f"{name} has two columns named {twice[0]!r}. Rename one, or if row {at + 1} is not "
            f"the header, count the rows above that in {flag('skip_rows', 'N')}"
        )
    units = at + 1 < len(rows) and _is_units(rows[at + 1], rows[at + 2 : at + 12], values)
    if units:
        warn(f"row {at + 2} of {name} is left out, as it has units and no values")
    return Layout(names, at + 1 + units)
