"""Doubts about some groups' results, which a call reports in one warning."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

from polars_het.common.types import Array
from polars_het.common.warning import warn

Cautions: TypeAlias = Mapping[str, Array]
"""For each cause with its cure, the mask of the groups that it applies to."""

MISSES = "so a 95% interval may cover under 90%, and a test reject too often"
MATERIAL_BIAS = 0.65  # standard errors, with which a 95% interval covers 90%


class Tally:
    """The cautions of a call whose groups may come in pieces, and from several threads."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, dict[str, int]]] = []

    def add(self, n_groups: int, cautions: Cautions) -> None:
        self._pieces.append((n_groups, {text: int(mask.sum()) for text, mask in cautions.items()}))

    def message(self, noun: str) -> str:
        total, counts = sum(n for n, _ in self._pieces), Counter[str]()
        for _, own in self._pieces:
            counts.update(own)
        return " Also, ".join(
            f"in {count:,} of {total:,} {noun}, {text}." if total > 1 else f"{text}."
            for text, count in counts.items()
            if count
        )


@contextmanager
def tallied(noun: str = "groups") -> Iterator[Tally]:
    """Warn at the end of what was added."""
    yield (tally := Tally())
    if message := tally.message(noun):
        warn(message)
