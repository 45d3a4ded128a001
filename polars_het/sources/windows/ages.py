"""How a decay's time passes along the sorted rows."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_het.common.caching import cached_property
from polars_het.common.types import Array
from polars_het.fitting.fading import HORIZON
from polars_het.model.design import Forgetting
from polars_het.model.dtypes import as_read
from polars_het.model.inputs import Inputs
from polars_het.model.variables import QUANTITIES, USABLE
from polars_het.sources.windows.spans import Spans

_WILD = 1e25  # A value beyond this may still matter at the horizon.


@dataclass(frozen=True, eq=False)
class Ages:
    """A row that is not usable has the time of the last one that is."""

    times: Array
    rests: Array | None  # what those lost in becoming Float64
    sources: Array | None  # the row that each has its time from, unless that is itself
    length: float  # of a half-life
    wild: Array  # the places of the usable rows that are never forgotten

    @staticmethod
    def of(rows: pl.DataFrame, inputs: Inputs, decay: Forgetting) -> "Ages":
        usable, time = rows[USABLE].to_numpy(), decay.time
        wild = np.zeros(rows.height, dtype=bool)
        for each in inputs.variables:
            if each.role in QUANTITIES and each.slot in rows.columns:
                wild |= np.abs(rows[each.slot].to_numpy()) > _WILD
        tame, sources = usable & ~wild, None
        if tame.any() and not tame.all():
            sources = np.maximum.accumulate(np.where(tame, np.arange(len(tame)), tame.argmax()))

        def carried(slot: str) -> Array:
            values = rows.select(as_read(slot, rows.schema[slot])).to_series().to_numpy()
            return values if sources is None else values[sources]

        rests = None if time.rest is None else carried(time.rest)
        return Ages(carried(time.slot), rests, sources, decay.length, np.flatnonzero(usable & wild))

    def between(self, earlier: Array | slice, later: Array | slice) -> Array:
        """In half-lives."""
        elapsed = self.times[later] - self.times[earlier]
        if self.rests is not None:
            elapsed += self.rests[later] - self.rests[earlier]
        return np.asarray(elapsed / self.length)

    @cached_property
    def steps(self) -> Array:
        """From the row before."""
        return np.append(0.0, self.between(slice(-1), slice(1, None)))

    @cached_property
    def _clock(self) -> Array:
        return np.cumsum(np.clip(np.nan_to_num(self.steps), 0, 2 * HORIZON))

    def recent(self, spans: Spans) -> Spans:
        """Regular windows without the rows that are beyond the horizon."""
        low = np.searchsorted(self._clock, self._clock[np.maximum(spans.high - 1, 0)] - HORIZON)
        return replace(spans, low=np.maximum(spans.low, np.minimum(low, spans.high)))

    @cached_property
    def _backward(self) -> tuple[Array, Array]:
        """The pairs of neighbours among the tame rows between which time goes back."""
        later = np.flatnonzero(self.steps < 0)
        return (later - 1 if self.sources is None else self.sources[later - 1]), later

    def regular(self, spans: Spans) -> Array:
        """The windows whose rows are in the order of their ages, and tame."""
        good = np.ones(len(spans), dtype=bool)
        for firsts, lasts in (self._backward, (self.wild, self.wild)):
            if len(lasts):  # The first of them that starts in a window must end after it.
                good &= (
                    np.append(lasts, len(self.times))[firsts.searchsorted(spans.low)] >= spans.high
                )
        return good
