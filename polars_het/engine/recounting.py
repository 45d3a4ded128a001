"""The census of rows that each verb of a chain reads whole, and must find as they were."""

from functools import reduce
from operator import xor

import polars as pl

from polars_het.engine.rereading import Census
from polars_het.engine.seam.rows import Summands
from polars_het.engine.streaming import StreamingEngine
from polars_het.model.inputs import MARK, Audit, Inputs
from polars_het.model.variables import USABLE, Variable


class Recounts:
    """Each response has a census of its own, as a later verb may keep only some."""

    def __init__(self) -> None:
        self._first: list[Variable] = []
        self._censuses: dict[tuple[str, ...], Census] = {}

    def check(self, inputs: Inputs, rows: pl.DataFrame) -> None:
        """Raise if the columns that the first verb read have changed in these prepared rows."""
        self._first = self._first or [v for v in inputs.variables if v.slot in rows.columns]
        own = [v.slot for v in inputs.of_rows if v not in inputs.variables]
        stacked = tuple(inputs.stack.names) if inputs.stack else ()
        apart: list[tuple[str, ...]] = [(slot,) for slot in own if slot in rows.columns]
        for key in apart or [stacked]:
            slots = [*(key if apart else ()), *(variable.slot for variable in self._first)]
            floats = [slot for slot in slots if rows[slot].dtype.is_float()]
            hashes = (pl.col(slot).hash(i) for i, slot in enumerate(slots) if slot not in floats)
            marked = rows.lazy().select(
                *(pl.when(pl.col(slot).is_finite()).then(slot).otherwise(0.0) for slot in floats),
                (1 + reduce(xor, hashes, pl.lit(0, pl.UInt64)) / 2.0**64).alias(MARK),
                pl.lit(True).alias(USABLE),
            )
            census = self._censuses.setdefault(key, Census())
            engine = StreamingEngine(frame=marked, by=[], audit=Audit(floats, MARK), census=census)
            engine.sum(lambda each: Summands(totals=each.stack(1.0)))
