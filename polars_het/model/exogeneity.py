"""Terms that are taken for exogenous, though they are made from an endogenous column."""

from collections.abc import Mapping

import polars as pl

from polars_het.common.warning import warn
from polars_het.model.design import Design, Term, term_name
from polars_het.model.expression_trees import is_elementwise, operations
from polars_het.model.variables import Variable, with_sources


def check_exogeneity(design: Design, schema: Mapping[str, pl.DataType]) -> None:
    """Raise if an exogenous term holds an endogenous one, and warn if it may."""
    known = {term: _columns(term, schema) for term in (*design.exogenous, *design.instruments)}
    summaries = [term for term in design.exogenous if not _is_lagged(term)]
    for endogenous in design.endogenous:
        name, own = term_name(endogenous), _columns(endogenous, schema)
        if not own:
            continue
        if holder := next((term for term, read in known.items() if own <= read), None):
            raise ValueError(
                f"{term_name(holder)!r} is made from what the endogenous {name!r} is made from, so "
                "it is endogenous too, and cannot be in `x` or an instrument. List it among the "
                "endogenous terms, with an instrument of its own, as in [d + d:g ~ z + z:g]."
            )
        if own <= set().union(*known.values(), *map(_reads, summaries)):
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
    """Those whose value in a row makes that row's term. A lag or a peers' mean can be exogenous."""
    return {
        name
        for variable in _parts(term)
        if variable.ref.expr is None or is_elementwise(variable.ref.expr, schema)
        for name in variable.reads
    }


def _is_lagged(term: Term) -> bool:
    expressions = (v.ref.expr for v in _parts(term) if v.ref.expr is not None)
    return any(operations(each) & {"Shift", "ShiftAndFill"} for each in expressions)
