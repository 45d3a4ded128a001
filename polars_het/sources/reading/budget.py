"""How much of a source may be held, and whether it is cheap to read again."""

import os
import re
from typing import NamedTuple

import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import Schema

SETTING = "POLARS_HET_MEMORY"

_DEFAULT = "256MB"
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_COSTLY = re.compile(r"\b(?!Parquet|Ipc)\w+ SCAN\b|\b(JOIN|AGGREGATE|SORT|UNIQUE)\b|python|://")
_FILTERED = re.compile(r"\b(FILTER|SELECTION)\b")
_SHRINKING = re.compile(r"\b(FILTER|SELECTION|JOIN|AGGREGATE|UNIQUE|SLICE)\b")
_VIEW = 16  # bytes of each text, besides its letters


def budget() -> float:
    """In bytes."""
    text = os.environ.get(SETTING) or _DEFAULT
    if not (found := re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", text.lower())):
        raise ValueError(f"{SETTING} must be a size such as '512MB', '2GB' or '0'; got {text!r}")
    number, unit, binary = found.groups()
    return float(float(number) * (1024 if binary else 1000) ** _UNITS[unit])


def size_of(batch: pl.DataFrame) -> float:
    texts = sum(dtype in (pl.String, pl.Binary) for dtype in batch.dtypes)
    return batch.estimated_size() + _VIEW * texts * batch.height


def least_size(schema: Schema, n_rows: int) -> float:
    """The size of so many rows, but for their letters."""
    nameless = {str(i): dtype for i, dtype in enumerate(schema.values())}
    return size_of(pl.DataFrame(schema=nameless).clear(64)) / 64 * n_rows


class Survey(NamedTuple):
    """What is known of a source without reading it."""

    is_cheap: bool = False
    n_rows: int | None = None
    likely_rows: int = 0  # a low guess


def survey(frame: pl.LazyFrame) -> Survey:
    """A wrong guess from the plan's text costs time, and never changes a result."""
    plan = frame.explain()
    if _COSTLY.search(plan):
        guess = max(map(int, re.findall(r"ESTIMATED ROWS: (\d+)", plan)), default=0)
        return Survey(likely_rows=int(guess * (0.2 if _SHRINKING.search(plan) else 0.8)))
    return Survey(True, None if _FILTERED.search(plan) else collect(frame.select(pl.len())).item())
