"""Absorbed effects of parts of the rows. Only the parts' means are swept, as a level holds whole
parts, and a row keeps its distance from its part's mean.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.parts import PartsEngine
from polars_het.engine.seam.base import Engine
from polars_het.engine.seam.rows import ColumnKernel, Rows, Vector, VectorKernel
from polars_het.fitting.absorbing.panel import Panel


@dataclass(frozen=True, eq=False)
class PartPanel(Panel):
    """Its rows are parts, and its `copies` their rows."""

    read_last: tuple[VectorKernel, Array] | None = None  # the variables, and their means

    def frame(self, engine: Engine) -> pl.DataFrame:
        return cast(PartsEngine, engine).frame

    def read(self, engine: Engine, kernel: VectorKernel) -> Array:
        """Each part's mean."""
        return np.ascontiguousarray(
            cast(PartsEngine, engine).of_lines(kernel)[self.rows].T / self.copies
        )

    def to_sweep(
        self, engine: Engine, variables: VectorKernel, weight: ColumnKernel | None
    ) -> tuple[Panel, Array]:
        def kernel(rows: Rows) -> Vector:
            root = 1.0 if weight is None else rows.apply("sqrt", weight(rows))
            return rows.stack(1.0, variables(rows)) * root * root

        sums = self.read(engine, kernel)
        means = np.nan_to_num(sums[1:] / sums[0])  # A part with a fault has none.
        return replace(self, read_last=(variables, means)), means.copy()

    def swept(self, engine: Engine, values: Iterable[Array]) -> tuple[Engine, VectorKernel]:
        assert self.read_last is not None
        variables, means = self.read_last
        engine, before = self.write(engine, means)
        engine, after = self.write(engine, values)
        return engine, lambda rows: variables(rows) - rows.columns(before) + rows.columns(after)

    def write(self, engine: Engine, values: Iterable[Array]) -> tuple[Engine, list[str]]:
        return cast(PartsEngine, engine).with_numbers(self.padded(engine, values))
