"""Batches that were read once, and can be read again."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import polars as pl

from polars_het.sources.reading.budget import size_of
from polars_het.sources.reading.spill import Spill


def within_budget(batches: Iterable[Any], size: Callable[[Any], float], most: float) -> Any:
    """A list of all batches if they fit, and otherwise an iterator that lets go of them."""
    held, total, rest = [], 0.0, iter(batches)
    for batch in rest:
        held.append(batch)
        if (total := total + size(batch)) > most:
            return chain((held.pop(0) for _ in range(len(held))), rest)
    return held


class Kept:
    """They stay in memory if they take at most so many bytes, and otherwise in a temporary file."""

    def __init__(self, batches: Iterable[pl.DataFrame], most: float) -> None:
        self.height = 0
        held = within_budget(map(self._counted, batches), size_of, most)
        self._batches: list[pl.DataFrame] | Spill = (
            held
            if isinstance(held, list)
            else Spill(batch.write_ipc_stream(None).getvalue() for batch in held)
        )

    def _counted(self, batch: pl.DataFrame) -> pl.DataFrame:
        self.height += batch.height
        return batch

    def __iter__(self) -> Iterator[pl.DataFrame]:
        held = self._batches
        return iter(held) if isinstance(held, list) else map(pl.read_ipc_stream, held)

    def columns(self, names: Iterable[str]) -> Iterator[pl.DataFrame]:
        return (batch[list(names)] for batch in self)
