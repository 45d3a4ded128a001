"""For a source that each verb reads whole and at once: whether it still has the same rows."""

import math

import polars as pl

from polars_het.engine.rereading import CHANGED
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


class Watch:
    def __init__(self) -> None:
        self._seen: dict[Variable, float] = {}

    def check(self, inputs: Inputs, rows: pl.DataFrame) -> None:
        """By a sum for each variable, which the order of the rows does not change."""
        for variable in inputs.variables + inputs.of_rows:
            if variable.slot in rows.columns and variable.mixed is None:
                total = _digest(rows[variable.slot])
                if not math.isclose(self._seen.setdefault(variable, total), total, rel_tol=1e-9):
                    raise pl.exceptions.ComputeError(CHANGED)


def _digest(values: pl.Series) -> float:
    if values.dtype.is_float():  # Its last digits may differ between runs.
        return float(values.filter(values.is_finite()).cast(pl.Float64).abs().sum())
    return float(values.hash().cast(pl.Float64).sum())
