"""Functions of the coefficients, written as term names and Polars expressions."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.checks import suggestion
from polars_het.common.types import Array, OneColumn
from polars_het.fitting.regressors import Regressors
from polars_het.inference import hypothesis_text
from polars_het.inference.derivatives import jacobian
from polars_het.model.design import Design, Factor, Term, term_name
from polars_het.model.expression_trees import conjuncts, is_elementwise, operands, probe, separate


class Linearised(NamedTuple):
    names: list[str]
    values: Array  # (groups, m)
    jacobian: Array  # (groups, m, k)
    needs: Array  # (m, k) the coefficients that each function is made of
    optional: Array  # (m,) whether a group that lacks the term just goes without


def parse(verb: str, given: Iterable[object], design: Design) -> list[OneColumn]:
    """Check what can be known without data, and write each equation as a difference."""
    items = [part for item in _flatten(verb, given) for part in _typed(verb, item, design)]
    if not items:
        raise ValueError(
            f"`{verb}` needs a term's name, or an expression such as pl.col('a') / pl.col('b')"
        )
    if verb == "wald":
        items = [part for item in items for part in _restrictions(item)]
    for item in items:
        names = [item] if isinstance(item, str) else item.meta.root_names()
        for name in names:
            if not any(_may_name(term, name) for term in design.terms):
                raise unknown_term(name, [term_name(term) for term in design.terms])
        if isinstance(item, pl.Expr) and not _several(item):
            _check_expression(item, names)
    if verb == "delta":
        single = [item for item in items if isinstance(item, str) or not _several(item)]
        require_distinct([i if isinstance(i, str) else i.meta.output_name() for i in single])
    return items


def _flatten(verb: str, given: Iterable[object]) -> Iterator[OneColumn]:
    for item in given:
        if isinstance(item, str | pl.Expr):
            yield item
        elif isinstance(item, list | tuple):
            yield from _flatten(verb, item)
        else:
            raise TypeError(
                f"`{verb}` takes term names, text such as 'a - 2 * b', and Polars expressions; "
                f"got {item!r}"
            )


def _typed(verb: str, item: OneColumn, design: Design) -> list[OneColumn]:
    if not isinstance(item, str) or item in map(term_name, design.terms):
        return [item]
    try:
        parts = hypothesis_text.read(item, design, equations=verb == "wald")
    except (hypothesis_text.UnknownNameError, ValueError) as error:
        if any(_may_name(term, item) for term in design.terms):
            return [item]
        if isinstance(error, ValueError):
            raise
        raise unknown_term(str(error), [term_name(term) for term in design.terms]) from None
    if verb not in ("wald", "delta") and not all(isinstance(part, str) for part in parts):
        raise ValueError(f"`{verb}` takes the names of terms; got {item!r}")
    return parts


def _restrictions(item: OneColumn) -> list[OneColumn]:
    if isinstance(item, str):
        return [item]
    parts = conjuncts(item if _several(item) else item.meta.undo_aliases())
    equations = ((part, operands(part, "Eq", "EqValidity")) for part in parts)
    return [sides[1] - sides[0] if sides else part for part, sides in equations]


def _several(expr: pl.Expr) -> bool:
    return expr.meta.has_multiple_outputs() or (
        expr.meta.is_column_selection() and not expr.meta.is_column()
    )


def _may_name(term: Term, name: str) -> bool:
    """Whether this can be the name of one of the term's columns, or of them all."""

    def ending(factor: Factor) -> str:
        if factor.variable.role == "level":
            return rf"\[{'' if factor.all_levels else 'T[.]'}.*\]"
        return r"\[\d+\]" if factor.variable.basis else ""

    if term_name(term) == name:
        return True
    pattern = ":".join(re.escape(factor.variable.ref.name) + ending(factor) for factor in term)
    return bool(term) and re.fullmatch(pattern, name, re.DOTALL) is not None


def _columns_named(name: str, design: Design, known: Sequence[str]) -> list[str]:
    """The terms that a name stands for: itself, or those of a categorical or a basis."""
    if name in known or (name := hypothesis_text.respelled(name, design)) in known:
        return [name]
    terms = [term for term in design.terms if term_name(term) == name]
    alone = (term for term in design.terms if len(term) == 1 and term[0].variable.role == "level")
    terms = terms or [term for term in alone if list(term[0].variable.reads) == [name]]
    return [each for each in known if any(_may_name(term, each) for term in terms)]


def chosen_terms(
    names: Iterable[str], designs: Sequence[Design], known: Sequence[str]
) -> list[str]:
    chosen: list[str] = []
    for name in names:
        found = [t for design in designs for t in _columns_named(name, design, known)]
        found = found or [each for each in known if name in (each, each.partition("[")[0])]
        if not found:
            raise unknown_term(name, known)
        chosen += found
    return list(dict.fromkeys(chosen))


def _check_expression(expr: pl.Expr, names: Sequence[str]) -> None:
    if not names:
        raise ValueError(f"{expr} uses no coefficient; write one as pl.col('term')")
    schema = dict.fromkeys(names, pl.Float64())
    if pl.LazyFrame(schema=schema).select(expr).collect_schema().dtypes() != [pl.Float64]:
        raise TypeError(
            f"{expr} is not a smooth Float64 function of the coefficients, or in `wald` an `==`"
        )
    if not is_elementwise(expr, schema):
        raise ValueError(f"{expr} mixes the coefficients of different groups; use each on its own")


def unknown_term(name: str, terms: Sequence[str]) -> Exception:
    hint = suggestion(name, terms)
    if name in terms:
        hint = (
            "that is the name of several, which can only be tested together against 0. Name one "
            "as the fit's column `term` does, with its level or number in square brackets."
        )
    return pl.exceptions.ColumnNotFoundError(f"the model has no term {name!r}; {hint}")


def require_distinct(names: Sequence[str]) -> None:
    for i, name in enumerate(names):
        if name in names[:i]:
            raise ValueError(f"two expressions are named {name!r}; rename one with `.alias`")


@dataclass(frozen=True, eq=False)
class NamedCoefficients:
    x: Regressors
    values: Array  # (groups, k), NaN where there is none
    scale: Array  # (groups, k) about their standard errors

    def linearise(self, items: Sequence[OneColumn]) -> Linearised:
        parts = [part for item in items for part in self._parts(item)]
        return Linearised(
            [name for part in parts for name in part.names],
            np.hstack([part.values for part in parts]),
            np.hstack([part.jacobian for part in parts]),
            np.vstack([part.needs for part in parts]),
            np.hstack([part.optional for part in parts]),
        )

    def _parts(self, item: OneColumn) -> Iterator[Linearised]:
        names = self.x.names
        if isinstance(item, str):
            chosen = [item] if item in names else [c.name for c in self.x.columns if c.term == item]
            if not chosen and "[" in item:
                raise unknown_term(item, names)
            yield self._terms(chosen, optional=item not in names)
        elif not _several(item):
            yield self._function(item.meta.output_name(), item, item.meta.root_names())
        else:
            schema = dict.fromkeys(names, pl.Float64())
            outputs = separate(item, schema)
            if not outputs and not self.x.levels:
                raise ValueError(f"{item!r} matches none of the terms {names}")
            if item.meta.is_column_selection() or not outputs:
                yield self._terms(list(outputs), optional=True)
                return
            for name, expr in outputs.items():
                read = probe(schema, methodcaller("select", expr)).columns
                _check_expression(expr, read)
                yield self._function(name, expr, read)

    def _places(self, names: Iterable[str]) -> list[int]:
        """A categorical or a basis with one column goes by its own name too."""
        places = []
        for name in names:
            own = [i for i, column in enumerate(self.x.columns) if column.term == name]
            if name not in self.x.names and len(own) != 1:
                raise unknown_term(name, [*self.x.names, *[name] * bool(own)])
            places.append(self.x.names.index(name) if name in self.x.names else own[0])
        return places

    def _terms(self, names: list[str], optional: bool) -> Linearised:
        places = self._places(names)
        rows = np.eye(len(self.x))[places]
        slopes = np.broadcast_to(rows, (len(self.values), *rows.shape))
        return Linearised(
            names, self.values[:, places], slopes, rows > 0, np.full(len(names), optional)
        )

    def _function(self, name: str, expr: pl.Expr, read: Sequence[str]) -> Linearised:
        named = dict(zip(read, self._places(read), strict=True))
        places = list(dict.fromkeys(named.values()))

        def evaluate(point: Array) -> Array:
            columns = {term: point[:, places.index(place)] for term, place in named.items()}
            return pl.DataFrame(columns).select(expr).to_numpy()

        point = self.values[:, places]
        slopes = np.zeros((len(point), 1, len(self.x)))
        slopes[:, :, places] = jacobian(evaluate, point, self.scale[:, places])
        needs = np.isin(np.arange(len(self.x)), places)[None]
        return Linearised([name], evaluate(point), slopes, needs, np.array([False]))
