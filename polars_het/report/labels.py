"""Users' names and values as text for people."""

import polars as pl

from polars_het.fitting.fit import Fit
from polars_het.model.design import term_name
from polars_het.sources.query import Model


def printable(value: object) -> str:
    """With control characters spelled out, so that they cannot act on a terminal."""
    text = "null" if value is None else str(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def equation(model: Model) -> str:
    design = model.design
    terms = " + ".join(dict.fromkeys(term_name(term) for term in design.terms if term)) or "1"
    effects = " + ".join(factor.ref.name for factor in design.absorbed)
    ending = f" | {effects}" if effects else "" if design.intercept else " - 1"
    return printable(f"{design.response.ref.name} ~ {terms}{ending}")


def group_labels(fit: Fit, groups: list[int]) -> list[str]:
    """Such as "state = Ohio". Without `by` the only group's label is empty."""
    keys: pl.DataFrame = fit.engine.groups.keys
    names = [printable(key.ref.name) for key in fit.inputs.keys]
    if not names:
        return [""] * len(groups)
    return [
        ", ".join(f"{name} = {printable(value)}" for name, value in zip(names, row, strict=True))
        for row in keys[groups].iter_rows()
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
