"""Hypotheses as people type them. The text is translated, and never evaluated."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise, permutations
from typing import NamedTuple

import polars as pl

from polars_het.common.types import OneColumn
from polars_het.model.design import Design, Term, term_name
from polars_het.model.translator import Translator
from polars_het.model.variables import Ref

_LEVEL = r"(\[[^\]]*\])?"
_STAND_IN = "_het_term"


class UnknownNameError(Exception):
    pass


def _pattern(term: Term) -> re.Pattern[str]:
    """A term's name, and a level if it has one. Only a formula's calls may be spaced otherwise."""

    def spelled(ref: Ref) -> str:
        if ref.origin != "formula":
            return re.escape(ref.name)
        tokens = re.findall(r"\w+|'[^']*'|`[^`]*`|\S", ref.name)
        return r"\s*".join(map(re.escape, tokens)).replace("'", "['\"]")

    if not term:
        return re.compile(term_name(term) + r"(?![\w.])")
    factors = (
        spelled(each.ref) + (_LEVEL if each.role == "level" or each.basis else "()")
        for each in (factor.variable for factor in term)
    )
    return re.compile(r"\s*:\s*".join(factors) + r"(?!(?<=\w)[\w.])")


class _Spelling(NamedTuple):
    term: Term
    typed: Term  # its factors in the order of the pattern
    pattern: re.Pattern[str]

    def name(self, match: re.Match[str]) -> str:
        levels = dict(zip(self.typed, match.groups(""), strict=True))
        names = (factor.variable.ref.name + levels[factor] for factor in self.term)
        return ":".join(names) or term_name(self.term)


def _spellings(design: Design) -> list[_Spelling]:
    """An interaction's factors may come in any order, and the table's own is tried first."""
    others = ((t, p) for t in design.terms if len(t) <= 4 for p in permutations(t) if p != t)
    orders = [*zip(design.terms, design.terms, strict=True), *others]
    return [_Spelling(term, typed, _pattern(typed)) for term, typed in orders]


def respelled(text: str, design: Design) -> str:
    """A term's name as tables have it, if it was spaced or quoted otherwise."""
    matches = ((each.pattern.fullmatch(text.strip()), each) for each in _spellings(design))
    return next((each.name(match) for match, each in matches if match), text)


def _with_stand_ins(text: str, design: Design) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each term. The longest name that fits is the one meant."""
    spellings = _spellings(design)
    code, names, at = "", dict[str, str](), 0
    while at < len(text):
        found = [(match, each) for each in spellings if (match := each.pattern.match(text, at))]
        found = [pair for pair in found if pair[0].end() > at]
        if quoted := re.compile(r"`([^`]*)`").match(text, at):
            name, at = quoted[1], quoted.end()
        elif found:
            match, spelling = max(found, key=lambda pair: pair[0].end())
            name, at = spelling.name(match), match.end()
        else:
            word = re.compile(r"[\w.]+|.", re.DOTALL).match(text, at)
            assert word is not None
            code, at = code + word[0], word.end()
            continue
        names[f"{_STAND_IN}{len(names)}"] = name
        code += f" {list(names)[-1]} "
    return re.sub(r"(?<![=<>!])=(?!=)", "==", code).replace("^", "**").strip(), names


class _Reader(Translator):
    def __init__(self, text: str, names: Mapping[str, str]) -> None:
        super().__init__(text, dict.fromkeys(names.values(), pl.Float64()))
        self.names = names

    def unsupported(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.term!r} cannot be read. Write terms, numbers, + - * / ** and functions such "
            "as log and exp; in `wald` also `=`, and commas between restrictions."
        )

    def column(self, name: str) -> pl.Expr:
        if name not in self.names:
            raise UnknownNameError(name)
        return super().column(self.names[name])


def _set_to_zero(node: ast.Compare, names: Mapping[str, str]) -> list[str]:
    """The terms of `a = b = 0`. As names, they may stand for several columns."""
    *sides, last = node.left, *node.comparators
    terms = [names[side.id] for side in sides if isinstance(side, ast.Name) and side.id in names]
    plain = len(terms) == len(sides) and all(isinstance(sign, ast.Eq) for sign in node.ops)
    return terms if plain and isinstance(last, ast.Constant) and last.value == 0 else []


def read(text: str, design: Design, *, equations: bool) -> list[OneColumn]:
    """The terms and functions that the text lists, with an equation as a difference."""
    code, names = _with_stand_ins(text, design)
    reader, items = _Reader(text, names), list[OneColumn]()
    try:
        whole = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise UnknownNameError(text) from None
    if not names:
        raise UnknownNameError(text)
    for node in whole.elts if isinstance(whole, ast.Tuple) else [whole]:
        if isinstance(node, ast.Name) and node.id in names:
            items.append(names[node.id])
        elif not isinstance(node, ast.Compare):
            spelled = re.sub(rf"{_STAND_IN}\d+", lambda m: names.get(m[0], m[0]), ast.unparse(node))
            items.append(reader.value(node).alias(text if node is whole else spelled))
        elif equations and (zeros := _set_to_zero(node, names)):
            items += zeros
        elif equations and all(isinstance(sign, ast.Eq) for sign in node.ops):
            sides = [reader.value(side) for side in (node.left, *node.comparators)]
            items += [left - right for left, right in pairwise(sides)]
        else:
            raise reader.unsupported("")
    return items
