"""The model arguments of a verb, read into a `Design`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import polars as pl

from polars_het.common import checks
from polars_het.common.types import ManyColumns, OneColumn
from polars_het.model.arguments import copied
from polars_het.model.coding import code_terms, coded_design
from polars_het.model.decay import Decay
from polars_het.model.design import INTERCEPT, Design, Forgetting, Term
from polars_het.model.formula import parse_formula
from polars_het.model.frequency import Frequency
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.responses import Responses
from polars_het.model.variables import Ref, Variable
from polars_het.model.window import Window, split_window
from polars_het.model.written import Products, Written, add_responses, regressor, require_distinct

_ROW_LABELS = re.compile(r"__index_level_\d+__")  # pandas' unnamed index, in Arrow and Parquet

Response: TypeAlias = ManyColumns | Responses | None
Weights: TypeAlias = OneColumn | Frequency | Decay | None
Keys: TypeAlias = OneColumn | Window | Sequence[OneColumn | Window] | None


class ModelArguments(NamedTuple):
    y: Response
    x: ManyColumns = ()
    by: Keys = None
    weights: Weights = None
    intercept: bool = True
    absorb: ManyColumns | None = None
    endogenous: ManyColumns | None = None
    instruments: ManyColumns | None = None


def make_design(schema: Mapping[str, pl.DataType], given: ModelArguments) -> tuple[Inputs, Design]:
    y, x, _, weights, intercept, absorb, endogenous, instruments = given
    checks.flag("intercept", intercept)
    by, window = split_window(copied(given.by))
    inputs = Inputs(schema, window=window)
    keys = inputs.find("by", () if by is None else by)
    if by is not None and not keys and isinstance(by, pl.Expr):
        raise ValueError(f"`by` is {by!r}, which matches no column")
    require_distinct("by", keys)
    if window is not None:
        time = inputs.find_one("time", window.time)
        window.check(time.name, time.dtype)
    for key in keys:
        inputs.add("by", key, "key")
    weight = counts = decay = None
    if isinstance(weights, Decay):
        decay = forgetting(inputs, inputs.find_one("weights", weights.time), weights)
    elif isinstance(weights, Frequency):
        counts = inputs.add("weights", inputs.find_one("weights", weights.column), "weight")
    elif weights is not None:
        weight = inputs.add("weights", inputs.find_one("weights", weights), "weight")
    factors = inputs.find("absorb", () if absorb is None else absorb)
    if absorb is not None and not factors and isinstance(absorb, pl.Expr):
        raise ValueError(f"`absorb` is {absorb!r}, which matches no column")
    for ref in factors:
        inputs.add("absorb", ref, "label")
    # A column inside an expression is not itself the weights or a key: x stays beside 1/x².
    inputs.reserved = {root for v in inputs.variables if v.ref.is_column for root in v.ref.roots}
    inputs.reserved |= set(filter(_ROW_LABELS.fullmatch, schema))

    if isinstance(y, str) and "~" in y and y not in schema:
        if x is not None and inputs.find("x", x):
            raise ValueError(f"the formula {y!r} already has the regressors; leave `x` out")
        written = parse_formula(y, inputs)
    else:
        written = Written(_response(inputs, copied(y)), [])
    if endogenous is not None or instruments is not None:
        if written.endogenous is not None:
            raise ValueError(f"the formula {y!r} already has the instruments")
        own = (
            _products(inputs, "endogenous", endogenous),
            _products(inputs, "instruments", instruments),
        )
        written = written._replace(endogenous=own[0], instruments=own[1])
    if not (isinstance(y, str) and "~" in y and y not in schema):
        written = written._replace(products=_products(inputs, "x", x, [INTERCEPT] * intercept))
    design = coded_design(inputs, written, intercept and written.constant, weight, counts)
    return inputs, replace(design, decay=decay) if decay else design


def forgetting(inputs: Inputs, time: Ref, decay: Decay) -> Forgetting:
    length = decay.length(time.name, time.dtype)
    return Forgetting(inputs.add("weights", time, "time"), str(decay.half_life), length)


def _products(inputs: Inputs, argument: str, given: object, taken: Sequence[str] = ()) -> Products:
    refs = inputs.find(argument, () if given is None else given, terms=True)
    if not refs and isinstance(given, pl.Expr):
        hint = "; leave it out for a mean" if argument == "x" else ""
        raise ValueError(f"`{argument}` is {given!r}, which matches no regressor{hint}")
    require_distinct(argument, refs, taken)
    if argument != "x":
        inputs.reserved |= {root for ref in refs if ref.is_column for root in ref.roots}
    return [(regressor(inputs, argument, ref),) for ref in refs]


def _response(inputs: Inputs, y: object) -> Variable:
    if not (isinstance(y, Responses) or (isinstance(y, list) and len(y) > 1)):
        if len(refs := inputs.find("y", y)) != 1:
            hint = ". For several, write het.Responses(...)" if refs else ""
            raise ValueError(f"`y` must be exactly one column; got {[r.name for r in refs]}{hint}")
        return add_responses(inputs, refs, several=False)
    if not (refs := inputs.find("y", y.columns if isinstance(y, Responses) else y, terms=True)):
        raise ValueError(f"`y` is {y!r}, which matches no column")
    return add_responses(inputs, refs, several=True)


def variance_terms(inputs: Inputs, z: object, *, named: bool = False) -> tuple[Term, ...] | None:
    """The terms of an auxiliary regression, after a constant. None stands for the regressors."""
    if z is None:
        return None
    refs: list[Ref] = []
    for ref in inputs.find("z", z, terms=True):
        if not any(ref.name == known.name and ref.same_as(known) for known in refs):
            refs.append(ref)
    if not refs:
        raise ValueError("`z` has no columns; leave it out to use the regressors")
    if named:
        require_distinct("z", refs, taken=[INTERCEPT])
    for i, ref in enumerate(refs):
        if ref.expr is not None and sum(ref.name == other.name for other in refs) > 1:
            refs[i] = replace(ref, name=f"{ref.name}_{i + 1}")
    check_term_count(len(refs) + 1, "`z`", "use fewer columns, or z=het.fitted()")
    return code_terms([(regressor(inputs, "z", ref),) for ref in refs], intercept=True)
