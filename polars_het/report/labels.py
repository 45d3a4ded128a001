"""Users' names and values as text for people."""

import math
from collections.abc import Sequence
from itertools import accumulate

import polars as pl

from polars_het.fitting.fit import Fit
from polars_het.model.design import term_name
from polars_het.sources.query import Model


def printable(value: object) -> str:
    """With control characters spelled out, so that they cannot act on a terminal."""
    text = "null" if value is None else str(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def equation(model: Model, width: float = math.inf) -> str:
    """Terms that start beyond `width` letters are only counted."""
    design = model.design
    names = list(dict.fromkeys(term_name(term) for term in design.terms if term))
    shown = 1 + sum(end < width for end in accumulate(len(name) + 3 for name in names))
    if len(names) > shown + 1:
        names[shown:] = [f"{len(names) - shown} more terms"]
    terms = " + ".join(names) or "1"
    effects = " + ".join(factor.ref.name for factor in design.absorbed)
    ending = f" | {effects}" if effects else "" if design.intercept else " - 1"
    return printable(f"{design.response.ref.name} ~ {terms}{ending}")


def group_labels(fit: Fit, groups: list[int]) -> list[str]:
    """Such as "state = Ohio". Without `by` the only group's label is empty."""
    names = [key.ref.name for key in fit.inputs.keys]
    return key_labels(fit.engine.groups.keys[groups], names) if names else [""] * len(groups)


def key_labels(keys: pl.DataFrame, names: Sequence[str] | None) -> list[str]:
    """Of each row, with the keys' names if they are given."""
    starts = [f"{printable(name)} = " for name in names] if names else [""] * keys.width
    return [
        ", ".join(start + printable(value) for start, value in zip(starts, row, strict=True))
        for row in keys.iter_rows()
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
