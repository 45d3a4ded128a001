"""Users' names and values as text for people."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import polars as pl

from polars_het.common.capabilities import Capability
from polars_het.covariance.cluster import Clustered
from polars_het.fitting.fit import Fit
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import Design, Term, term_name, variables_of
from polars_het.model.variables import Variable
from polars_het.sources.query import Model

_MOST_RESPONSES = 4


def printable(value: object) -> str:
    """The text with control characters spelled out, so that they cannot act on a terminal."""
    text = "null" if value is None else str(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def described(variable: Variable) -> str:
    """Its name, or its expression if Polars has only named that after a part of it."""
    ref = variable.ref
    unnamed = ref.origin != "formula" and ref.name in ("literal", *variable.reads)
    if not unnamed or ref.printed is None or (ref.origin != "lost" and ref.is_column):
        return printable(ref.name)
    text = re.sub(r'col\("(.*?)"\)|dyn \w+: ', lambda match: match[1] or "", ref.printed)
    text = re.sub(r"\.log\(\[2\.71828\d*\]\)", ".log()", text)
    text = text.replace("[", "(").replace("]", ")").removeprefix(".")
    text = re.sub(r"(?<![\w)])\(([\w.]+)\)", r"\1", text)
    return printable(_without_doubled_brackets(f"({text})")[1:-1])


def _without_doubled_brackets(text: str) -> str:
    opened, pairs = [], {}
    for place, letter in enumerate(text):
        if letter == "(":
            opened.append(place)
        elif letter == ")" and opened:
            pairs[opened.pop()] = place
    inner = [(start, stop) for start, stop in pairs.items() if pairs.get(start - 1) == stop + 1]
    dropped = {place for pair in inner for place in pair}
    return "".join(letter for place, letter in enumerate(text) if place not in dropped)


def _depths(text: str) -> list[int]:
    """The depth of the brackets after each letter."""
    return list(accumulate((letter in "([") - (letter in ")]") for letter in text))


def _names(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(term_name(term) for term in terms if term))


def equation(model: Model, width: float = math.inf) -> str:
    """Terms that start beyond `width` letters are only counted."""
    design = model.design
    instrumented = Capability.INSTRUMENTS in model.kind.can and design.endogenous
    names = _names(design.exogenous if instrumented else design.terms)
    shown = 1 + sum(end < width for end in accumulate(len(name) + 3 for name in names))
    if len(names) > shown + 1:
        names[shown:] = [f"{len(names) - shown} more terms"]
    if instrumented:
        sides = (" + ".join(_names(each)) for each in (design.endogenous, design.instruments))
        names.append(f"[{' ~ '.join(sides)}]")
    if design.offset is not None:
        name = described(design.offset)
        names.append(f"offset{name[1:]}" if name.startswith("I(") else f"offset({name})")
    terms = " + ".join(names) or "1"
    effects = " + ".join(factor.ref.name for factor in design.absorbed)
    ending = f" | {effects}" if effects else "" if design.intercept else " - 1"
    responses = ((stack := model.inputs.stack) and stack.responses) or [design.response.ref.name]
    if len(responses) > _MOST_RESPONSES:
        responses[_MOST_RESPONSES - 1 :] = [f"{len(responses) - _MOST_RESPONSES + 1} more"]
    return printable(f"{' + '.join(responses)} ~ {terms}{ending}")


def clustering(model: Model) -> str:
    """The columns of the clusters, if the covariance has any and knows them."""
    slots = model.cov.slots if isinstance(model.cov, Clustered) else ()
    variables = {variable.slot: variable for variable in model.inputs.variables}
    return ", ".join(described(variables[slot]) for slot in slots)


def checked_labels(labels: object) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"`labels` takes a dict from terms to their new names; got {labels!r}")
    return {name: str(label) for name, label in (labels or {}).items()}


def relabelled(
    labels: Mapping[str, str], designs: Sequence[Design], known: Sequence[str]
) -> dict[str, str]:
    """Each term's label. That of a whole categorical or basis is followed by the column's level.

    An interaction that has no label of its own takes those of its factors.
    """
    plain = {v.ref.name for design in designs for v in variables_of(design.terms)}
    factors = {term: [term] if term in plain else _factors(term) for term in known}
    parts = list(dict.fromkeys(part for each in factors.values() for part in each))
    renamed = {}
    # A label of one column comes last, and so wins over that of its whole term.
    for name, label in sorted(labels.items(), key=lambda pair: pair[0] in known):
        for term in _named(name, designs, known, parts):
            levels = [
                inside.removeprefix("T.")
                for inside in re.findall(r"\[(.*?)\]", term)
                if f"[{inside}]".replace(" ", "") not in name.replace(" ", "")
            ]
            renamed[term] = f"{label}: {', '.join(levels)}" if levels else str(label)
    products = {
        term: " × ".join(renamed.get(part, part) for part in own)
        for term, own in factors.items()
        if renamed.keys() & own
    }
    return products | renamed


def _factors(term: str) -> list[str]:
    """Its parts between the colons that are outside all brackets."""
    cuts = [i for i, depth in enumerate(_depths(term)) if term[i] == ":" and not depth]
    return [term[start + 1 : stop] for start, stop in pairwise([-1, *cuts, len(term)])]


def _named(
    name: str, designs: Sequence[Design], known: Sequence[str], parts: Sequence[str]
) -> list[str]:
    """The terms and the factors that a name stands for. It raises if there are none."""
    factors = [part for part in parts if name in (part, part.partition("[")[0])]
    with suppress(pl.exceptions.ColumnNotFoundError):
        factors += chosen_terms([name], designs, list(dict.fromkeys([*known, *parts])))
    return factors or chosen_terms([name], designs, known)


def group_labels(fit: Fit, groups: list[int]) -> list[str]:
    """Such as "state = Ohio". Without `by` the only group's label is empty."""
    names = [key.ref.name for key in fit.inputs.keys]
    return key_labels(fit.engine.groups.keys[groups], names) if names else [""] * len(groups)


def key_labels(keys: pl.DataFrame, names: Sequence[str] | None) -> list[str]:
    """Each row's label, with the keys' names if they are given."""
    starts = [f"{printable(name)} = " for name in names] if names else [""] * keys.width
    return [
        ", ".join(start + printable(value) for start, value in zip(starts, row, strict=True))
        for row in keys.iter_rows()
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def weighting(design: Design) -> tuple[str, str] | None:
    """The kind of the rows' weights, and what gives them."""
    if (decay := design.decay) is not None:
        return "decay", f"of {printable(decay.time.ref.name)} by half in {decay.half_life}"
    if design.counts is not None:
        return "frequencies", described(design.counts)
    return None if design.weights is None else ("weights", described(design.weights))
