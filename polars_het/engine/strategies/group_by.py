"""The expression strategy: a kernel becomes a lazy join, some columns and a `group_by`."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.types import Array
from polars_het.engine.seam.groups import GROUP, join_groups
from polars_het.engine.seam.rows import Column, ColumnKernel, Function, Kernel, Rows, Sums, Vector
from polars_het.engine.seam.shape import Shape
from polars_het.engine.seam.symbols import SymbolVector
from polars_het.model.dtypes import as_read
from polars_het.model.variables import PREFIX, USABLE


class ExprRows(Rows):
    """Records what a kernel asks for: per-group values to join, and stages of new columns."""

    def __init__(self, keys: pl.DataFrame, frame: pl.LazyFrame) -> None:
        super().__init__()
        self._schema = frame.collect_schema()
        self._keys = keys
        self._joined: list[pl.Series] = []
        self._stages: list[list[pl.Expr]] = []

    def column(self, slot: str) -> Column:
        return as_read(slot, self._schema[slot]).fill_null(np.nan)

    def columns(self, slots: Sequence[str | None]) -> Vector:
        return self.stack(*(1.0 if slot is None else self.column(slot) for slot in slots))

    def stack(self, *parts: Column | Vector | float) -> Vector:
        return SymbolVector.joining(parts, _expr)

    def lookup(self, values: Array) -> Column | Vector:
        if values.ndim == 2:
            return SymbolVector([self.lookup(entry) for entry in values.T])
        if not self._keys.width:
            return _expr(values[0])
        name = f"{PREFIX}joined{len(self._joined)}"
        self._joined.append(pl.Series(name, values.astype(np.float64)))
        return pl.col(name)

    def transform(self, vector: Vector, matrix: Array) -> Vector:
        entries = self.name(vector.entries)
        used = np.asarray(matrix.any(axis=0))
        sums = [
            _total([entries[i] * self.lookup(matrix[:, i, j]) for i in np.flatnonzero(used[:, j])])
            for j in range(matrix.shape[2])
        ]
        return SymbolVector(self.name(sums))

    def dot(self, left: Vector, right: Vector) -> Column:
        return self.name([_total((left * right).entries)])[0]

    def apply(self, function: Function, value: Any) -> Any:
        if isinstance(value, SymbolVector):
            return SymbolVector([self.apply(function, entry) for entry in value.entries])
        if function == "expm1":
            return 2 * (value / 2).sinh() * (value / 2).exp()
        return getattr(value, function)()

    def where(self, condition: Column, then: Column | float, otherwise: Column | float) -> Column:
        return pl.when(condition).then(_expr(then)).otherwise(_expr(otherwise))

    def name(self, values: Sequence[pl.Expr]) -> list[pl.Expr]:
        """Compute the values once, as columns."""
        names = [f"{PREFIX}stage{len(self._stages)}_{i}" for i in range(len(values))]
        self._stages.append([value.alias(name) for value, name in zip(values, names, strict=True)])
        return [pl.col(name) for name in names]

    def run(self, frame: pl.LazyFrame, *, only: Array | None = None) -> pl.LazyFrame:
        """Add the recorded columns: to the rows of `only` some groups, or to all, in order."""
        if self._keys.width:
            on = self._keys.columns
            table = self._keys.hstack(self._joined).with_row_index(GROUP)
            if only is None:
                frame = join_groups(frame, table, on)
            else:
                frame = frame.join(table.filter(only).lazy(), on=on, nulls_equal=True)
        for stage in self._stages:
            frame = frame.with_columns(stage)
        return frame


def _expr(value: Any) -> pl.Expr:
    return value if isinstance(value, pl.Expr) else pl.lit(float(value), dtype=pl.Float64)


def _total(values: Sequence[pl.Expr]) -> pl.Expr:
    return reduce(operator.add, values) if values else _expr(0.0)


def with_column(
    frame: pl.LazyFrame, keys: pl.DataFrame, kernel: ColumnKernel, slot: str
) -> pl.LazyFrame:
    """Add a kernel's column. Equal rows get equal values, which BLAS does not promise."""
    rows = ExprRows(keys, frame)
    value = kernel(rows).alias(slot)
    kept = [name for name in frame.collect_schema() if name != slot]
    return rows.run(frame).with_columns(value).select(*kept, slot)


def aggregate(
    frame: pl.LazyFrame,
    rows: ExprRows,
    kernel: Kernel,
    shape: Shape,
    by: list[str],
    only: Array | None,
) -> tuple[pl.DataFrame, Array, Sums]:
    """Sum a kernel's usable rows. Gives the distinct `by`, their rows in all, and their sums."""
    vector, weight, other, totals, peaks = kernel(rows)

    def usable(part: SymbolVector | None) -> list[pl.Expr]:
        entries = [] if part is None else part.entries
        return rows.name([pl.when(pl.col(USABLE)).then(entry) for entry in entries])

    symmetric = other is None
    left = usable(vector if weight is None or vector is None else vector * weight)
    right = left if symmetric and weight is None else usable(vector if symmetric else other)
    i, j = np.triu_indices(len(left)) if symmetric else np.indices(shape[:2]).reshape(2, -1)
    values = [(left[a] * right[b]).sum() for a, b in zip(i, j, strict=True)]
    values += [total.sum() for total in usable(totals)]
    values += [peak.max().fill_null(-np.inf) for peak in usable(peaks)]
    named = [value.alias(f"sum{n}") for n, value in enumerate([pl.len(), *values])]

    frame = rows.run(frame, only=only)
    query = frame.group_by(by).agg(named).sort(by, nulls_last=True) if by else frame.select(named)
    table = collect(query, "streaming")
    cells = table.drop(by).cast(pl.Float64).to_numpy()
    n_rows, products, summed, largest = np.split(
        cells, np.cumsum([1, len(i), shape.totals]), axis=1
    )
    gram = np.empty((len(cells), shape.vector, shape.other))
    gram[:, i, j] = products
    if symmetric:
        gram[:, j, i] = products
    return table.select(by), n_rows[:, 0].astype(np.int64), Sums(gram, summed, largest)
