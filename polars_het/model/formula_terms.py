"""formulaic's algebra of terms, stopped before it makes far more than a model may have."""

import math
from collections.abc import Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, OrderedSet, Token

from polars_het.common.warning import warn
from polars_het.model.limits import MAX_TERMS

_MOST = 20 * MAX_TERMS  # on the way to a model, since later terms may be subtracted

NAME = "`"
"""Starts the text of a factor that is a column, so that one named 1 is not the constant."""


def _require_few(count: int) -> None:
    if count > _MOST:
        raise ValueError(
            f"the formula expands to over {_MOST:,} terms, and the limit is {MAX_TERMS:,}; use "
            "fewer regressors or a lower power"
        )


def _power(terms: Any, exponent: int) -> Any:
    """Repeats are removed after each factor, where formulaic would list all products first."""
    result = terms
    for _ in range(min(exponent, len(terms)) - 1):
        _require_few(len(result) * len(terms) // 2)
        result = OrderedSet(left * right for left in result for right in terms)
    return result


def _subtracts(node: Any) -> bool:
    return isinstance(node, ASTNode) and (
        node.operator.symbol == "-" or any(map(_subtracts, node.args))
    )


class _Bounded:
    def __init__(self, operator: Any, among_effects: bool) -> None:
        self._operator, self._among_effects = operator, among_effects

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)

    def to_terms(self, *operands: Any, context: Any = None) -> Any:
        symbol = self._operator.symbol
        if symbol in ("**", "^") and (text := str(next(iter(operands[1]), ""))).isdecimal():
            if int(text) > 1 and len(terms := list(operands[0])) == 1:
                term = str(terms[0]).replace(NAME, "")
                warn(f"in a formula {term}{symbol}{text} is just {term}; write I({term}**{text})")
            if int(text):
                return _power(operands[0], int(text))
        elif symbol == "^" and self._among_effects:  # fixest's spelling of an interaction
            return OrderedSet(left * right for left in operands[0] for right in operands[1])
        elif symbol in (":", "*"):
            _require_few(math.prod(map(len, operands)))
        elif symbol == "-" and any(str(term).startswith("offset(") for term in operands[-1]):
            raise ValueError("a formula cannot subtract an offset; negate it, as in offset(-x)")
        return self._operator.to_terms(*operands, context=context)


class BoundedParser(DefaultFormulaParser):  # type: ignore[misc]
    def get_tokens_from_formula(self, formula: str, *, context: Any) -> Iterator[Any]:
        for token in super().get_tokens_from_formula(formula, context=context):
            if token.token == "." and formula[token.source_start] == "`":  # not "all the others"
                token.kind = Token.Kind.NAME
            yield token

    def get_terms_from_ast(self, ast: Any, *, context: Any) -> Any:
        found = [(ast, False)] if isinstance(ast, ASTNode) else []
        if found and ast.operator.symbol == "~" and len(ast.args) == 2 and _subtracts(ast.args[0]):
            raise ValueError(
                "the formula needs one response, or several joined by +; write a difference as "
                "I(a - b)"
            )
        for node, among_effects in found:
            for place, child in enumerate(node.args):
                if isinstance(child, ASTNode):
                    found.append(
                        (child, among_effects or (node.operator.symbol == "|" and place > 0))
                    )
                elif child.kind == Token.Kind.NAME:
                    child.token = NAME + child.token
            node.operator = _Bounded(node.operator, among_effects)
            if len(found) > 2 * MAX_TERMS:
                raise ValueError(
                    f"the formula has over {2 * MAX_TERMS:,} parts, and the limit is "
                    f"{MAX_TERMS:,} terms; use fewer regressors"
                )
        return super().get_terms_from_ast(ast, context=context)
