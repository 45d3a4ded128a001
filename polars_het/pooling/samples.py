"""Many samples of numbers in one array, so that all are summarised at once."""

from dataclasses import dataclass

import numpy as np

from polars_het.common.caching import cached_property
from polars_het.common.types import Array


@dataclass(frozen=True, eq=False)
class Samples:
    """The values of a sample are adjacent, and no sample is empty."""

    sizes: Array

    @cached_property
    def _starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, dtype=np.float64)

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self._starts)

    def most(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self._starts)

    def each(self, summaries: Array) -> Array:
        """For each value, the summary of its sample."""
        return np.repeat(summaries, self.sizes)

    def ranked(self, values: Array, *places: Array) -> list[Array]:
        """The values at these places of each sorted sample, counted from 0."""
        if len(self.sizes) * 200 < len(values):
            ordered = np.concatenate([np.sort(part) for part in np.split(values, self._starts[1:])])
        else:
            ordered = values[np.lexsort((values, self.each(self._starts)))]
        return [ordered[self._starts + place] for place in places]
