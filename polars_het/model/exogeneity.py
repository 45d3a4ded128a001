"""Terms that are taken for exogenous, though they are made from an endogenous column."""

from collections.abc import Mapping

import polars as pl

from polars_het.common.warning import warn
from polars_het.model.design import Design, Term, term_name
from polars_het.model.expression_trees import is_elementwise, operations
from polars_het.model.variables import Variable, with_sources


def check_exogeneity(design: Design, schema: Mapping[str, pl.DataType]) -> None:
    """Raise if a term of `x` holds an endogenous column, and warn if any known term may."""
    exogenous = {term: _columns(term, schema) for term in design.exogenous}
    known = set[str]().union(
        *(_reads(term) for term in design.exogenous if not _is_lagged(term)),
        *(_columns(term, schema) for term in design.instruments),
    )
    for endogenous in design.endogenous:
        name, own = term_name(endogenous), _columns(endogenous, schema)
        holders = [term for term, read in exogenous.items() if own and own <= read]
        if holders and all(factor.variable.ref.is_column for factor in endogenous):
            raise ValueError(
                f"{term_name(holders[0])!r} is made from the endogenous {name!r}, so it is "
                "endogenous too, and cannot be in `x`. List it among the endogenous terms, with an "
                "instrument of its own, as in [d + d:g ~ z + z:g]."
            )
        if own and own <= known:
            warn(
                f"{name!r} is endogenous, but each of its columns is also in a term of `x` or in "
                "an instrument, and those are taken to be exogenous. If a column depends on the "
                "error, list all its terms among the endogenous ones."
            )


def _parts(term: Term) -> list[Variable]:
    return [v for v in with_sources(factor.variable for factor in term) if not v.sources]


def _reads(term: Term) -> set[str]:
    return {name for variable in _parts(term) for name in variable.reads}


def _columns(term: Term, schema: Mapping[str, pl.DataType]) -> set[str]:
    """The columns whose value in a row makes its term. A lag or peers' mean can be exogenous."""
    return {
        name
        for variable in _parts(term)
        if variable.ref.expr is None or is_elementwise(variable.ref.expr, schema)
        for name in variable.reads
    }


def _is_lagged(term: Term) -> bool:
    expressions = (v.ref.expr for v in _parts(term) if v.ref.expr is not None)
    return any(operations(each) & {"Shift", "ShiftAndFill"} for each in expressions)
