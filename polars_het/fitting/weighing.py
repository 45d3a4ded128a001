"""An estimated variance function, as numbers that can be stored."""

from collections.abc import Sequence
from typing import NamedTuple

from polars_het.common.types import Array
from polars_het.engine.seam.base import Step
from polars_het.fitting.levels import Levels
from polars_het.fitting.regressors import Regressors


class Weighing(NamedTuple):
    kind: str
    z: Regressors | None  # None if its index is the fitted value
    centre: Array  # (groups, p + 1) subtracted from z; the last is added to the index
    slopes: Array  # (groups, p)
    source: Array  # (groups, k) the centred coefficients that give its fitted values
    least: Array  # an index must be above this
    steps: tuple[Step, ...] = ()  # add the slots of z to new rows

    @property
    def levels(self) -> Sequence[Levels]:
        return () if self.z is None else self.z.levels
