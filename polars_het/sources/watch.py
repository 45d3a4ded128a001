"""For a source that each verb reads whole and at once: whether it still has the same rows."""

import math

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.rereading import CHANGED
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable


class Watch:
    def __init__(self) -> None:
        self._seen: dict[Variable, float] = {}
        self._first: list[Variable] = []

    def check(self, inputs: Inputs, rows: pl.DataFrame) -> None:
        """Raise if the rows have changed, by sums that also show values that changed places."""
        variables = [v for v in inputs.variables + inputs.of_rows if v.slot in rows.columns]
        # Every later verb has these too, whichever responses it keeps.
        self._first = self._first or [v for v in variables if v in inputs.variables]
        marks = sum(_marks(rows[v.slot]) for v in self._first if v in variables)
        for variable in variables:
            total = float(np.sum(_marks(rows[variable.slot]) * marks))
            if not math.isclose(self._seen.setdefault(variable, total), total, rel_tol=1e-10):
                raise pl.exceptions.ComputeError(CHANGED)


def _marks(values: pl.Series) -> Array:
    """Above 0 for each row. A float is not hashed, as its last digits may differ between runs."""
    if not values.dtype.is_float():
        return np.asarray(1 + values.hash().to_numpy() / 2.0**64)
    numbers = np.nan_to_num(values.cast(pl.Float64).to_numpy(), posinf=0.0, neginf=0.0)
    size = np.abs(numbers).mean() if numbers.any() else 1.0
    return np.asarray(3 + np.arctan(numbers / size) + np.arctan(np.log(size) / 10) / 2)
