"""A model's response, terms and other columns as one typed value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polars_het.model.variables import Variable

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
    """A number, or a categorical that stands for its dummies: all, or all but the base."""

    variable: Variable
    all_levels: bool = False


Term = tuple[Factor, ...]
"""A product of factors. The empty product is the constant."""


def term_name(term: Term) -> str:
    return ":".join(factor.variable.ref.name for factor in term) if term else INTERCEPT


def variables_of(terms: Sequence[Term]) -> list[Variable]:
    return list(dict.fromkeys(factor.variable for term in terms for factor in term))


class Forgetting(NamedTuple):
    """A `het.Decay` that is bound to its column."""

    time: Variable
    half_life: str  # as the user gave it
    length: float  # of that, in the units of the time as a number
    slot: str | None = None  # of the weights, if sums were taken with them already


@dataclass(frozen=True, eq=False)
class Design:
    response: Variable
    terms: tuple[Term, ...]
    weights: Variable | None
    counts: Variable | None = None
    absorbed: tuple[Variable, ...] = ()
    offset: Variable | None = None
    endogenous: tuple[Term, ...] = ()  # the last of the terms
    instruments: tuple[Term, ...] = ()
    bounds: tuple[float, ...] = ()  # An absorbed level that never leaves one of them says nothing.
    decay: Forgetting | None = None

    @property
    def exogenous(self) -> tuple[Term, ...]:
        return self.terms[: len(self.terms) - len(self.endogenous)]

    @property
    def intercept(self) -> bool:
        return () in self.terms
