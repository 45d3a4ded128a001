"""Text under a collation, where several spellings are one value."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import polars as pl

Spellings: TypeAlias = Callable[[str], Mapping[str, str]]
"""For a column, each spelling and the one that stands for it, in the collation's order."""


class Collated(dict[str, pl.DataType]):
    """The schema of a source that may have collations."""

    def __init__(self, schema: Mapping[str, pl.DataType], spellings: Spellings) -> None:
        super().__init__(schema)
        self.spellings = spellings

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # A connection stays in its process.


def spellings_of(name: str, schema: Mapping[str, pl.DataType]) -> Mapping[str, str]:
    known = isinstance(schema, Collated) and schema.get(name) == pl.String
    return schema.spellings(name) if known else {}  # type: ignore[attr-defined]


def joined(spellings: Mapping[str, str]) -> dict[str, str]:
    """The spellings that another stands for."""
    return {own: first for own, first in spellings.items() if own != first}
