"""Users' names and values as text for people."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import accumulate

import polars as pl

from polars_het.common.refusals import Trait
from polars_het.covariance.cluster import Clustered
from polars_het.fitting.fit import Fit
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import Design, Term, term_name
from polars_het.sources.query import Model

_MOST_RESPONSES = 4


def printable(value: object) -> str:
    """With control characters spelled out, so that they cannot act on a terminal."""
    text = "null" if value is None else str(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _names(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(term_name(term) for term in terms if term))


def equation(model: Model, width: float = math.inf) -> str:
    """Terms that start beyond `width` letters are only counted."""
    design = model.design
    instrumented = Trait.IV in model.estimator.traits and design.endogenous
    names = _names(design.exogenous if instrumented else design.terms)
    shown = 1 + sum(end < width for end in accumulate(len(name) + 3 for name in names))
    if len(names) > shown + 1:
        names[shown:] = [f"{len(names) - shown} more terms"]
    if instrumented:
        sides = (" + ".join(_names(each)) for each in (design.endogenous, design.instruments))
        names.append(f"[{' ~ '.join(sides)}]")
    if design.offset is not None:
        name = design.offset.ref.name
        names.append(f"offset{name[1:]}" if name.startswith("I(") else f"offset({name})")
    terms = " + ".join(names) or "1"
    effects = " + ".join(factor.ref.name for factor in design.absorbed)
    ending = f" | {effects}" if effects else "" if design.intercept else " - 1"
    responses = list(stack.names) if (stack := model.inputs.stack) else [design.response.ref.name]
    if len(responses) > _MOST_RESPONSES:
        responses[_MOST_RESPONSES - 1 :] = [f"{len(responses) - _MOST_RESPONSES + 1} more"]
    return printable(f"{' + '.join(responses)} ~ {terms}{ending}")


def clustering(model: Model) -> str:
    """The columns of the clusters, if the covariance has any and knows them."""
    slots = model.cov.slots if isinstance(model.cov, Clustered) else ()
    names = {variable.slot: variable.ref.name for variable in model.inputs.variables}
    return ", ".join(printable(names[slot]) for slot in slots)


def checked_labels(labels: object) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"`labels` takes a dict from terms to their new names; got {labels!r}")
    return {name: str(label) for name, label in (labels or {}).items()}


def relabelled(
    labels: Mapping[str, str], designs: Sequence[Design], known: Sequence[str]
) -> dict[str, str]:
    """By term. The label of a whole categorical or basis is followed by each column's level."""
    renamed = {}
    # A label of one column comes last, and so wins over that of its whole term.
    for name, label in sorted(labels.items(), key=lambda pair: pair[0] in known):
        for term in chosen_terms([name], designs, known):
            levels = [
                inside.removeprefix("T.")
                for inside in re.findall(r"\[(.*?)\]", term)
                if f"[{inside}]".replace(" ", "") not in name.replace(" ", "")
            ]
            renamed[term] = f"{label}: {', '.join(levels)}" if levels else str(label)
    return renamed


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
