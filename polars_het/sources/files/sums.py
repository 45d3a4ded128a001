"""Whether a row holds the sums or the means of rows above it."""

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.sources.files.numbers import loosely


def numbers_in(cells: pl.DataFrame) -> dict[str, str]:
    """The columns that are mostly numbers, with the decimal mark that most cells fit."""
    counts = {mark: [loosely(each, mark).count() for each in cells] for mark in ".,"}
    mark = max(counts, key=lambda each: sum(counts[each]))
    return {c.name: mark for c, n in zip(cells, counts[mark], strict=True) if 2 * n > c.count()}


def values_of(cells: pl.DataFrame, marks: dict[str, str]) -> Array:
    """(rows, columns), with NaN for no number."""
    columns = [loosely(cells[place], mark).to_numpy() for place, mark in marks.items()]
    return np.column_stack([np.zeros((cells.height, 0)), *columns])


def matches(row: Array, above: Array, *, labelled: bool) -> tuple[int, int]:
    """In how many columns it is their sum, and in how many others their mean.

    The addends may be shown with fewer digits than they had. A sum must exceed each of them,
    unless a label says that it is one.
    """
    counts, total = np.isfinite(above).sum(axis=0), np.nansum(above, axis=0)
    whole = (np.nan_to_num(above) % 1 == 0).all(axis=0) & (row % 1 == 0)
    slack = np.where(whole, 0.0, (0.02 if labelled else 0.001) * np.abs(total))
    large = np.abs(row) > np.abs(np.nan_to_num(above)).max(axis=0, initial=0.0)
    is_sum = (np.abs(row - total) <= slack) & (total != 0) & (large | labelled)
    mean = total / np.maximum(counts, 1)
    varies = np.nan_to_num(np.abs(above - mean)).max(axis=0, initial=0.0) > 0
    is_mean = varies & ((np.abs(row - mean) <= 0.005 * np.abs(mean)) | (row == np.round(mean, 1)))
    return int(is_sum.sum()), int((is_mean & ~is_sum).sum())
