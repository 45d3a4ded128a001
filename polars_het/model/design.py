"""The model arguments of a verb as one typed value."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import polars as pl

from polars_het.common import checks
from polars_het.model.arguments import copied
from polars_het.model.dtypes import is_text
from polars_het.model.frequency import Frequency
from polars_het.model.inputs import Inputs, require_number
from polars_het.model.limits import check_term_count
from polars_het.model.responses import Responses, Stack
from polars_het.model.variables import Ref, Variable
from polars_het.model.window import split_window

INTERCEPT = "Intercept"
_ROW_LABELS = re.compile(r"__index_level_\d+__")  # pandas' unnamed index, in Arrow and Parquet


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

    @property
    def exogenous(self) -> tuple[Term, ...]:
        return self.terms[: len(self.terms) - len(self.endogenous)]

    @property
    def intercept(self) -> bool:
        return () in self.terms


Products: TypeAlias = list[tuple[Variable, ...]]


class Written(NamedTuple):
    """A model as a formula or the arguments give it, before its categoricals are coded."""

    response: Variable
    products: Products
    constant: bool = True
    endogenous: Products | None = None
    instruments: Products | None = None
    offset: Variable | None = None


def make_design(
    schema: Mapping[str, pl.DataType],
    y: object,
    x: object,
    by: object,
    weights: object,
    intercept: bool,
    absorb: object = None,
    endogenous: object = None,
    instruments: object = None,
) -> tuple[Inputs, Design]:
    checks.flag("intercept", intercept)
    by, window = split_window(copied(by))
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
    weight = counts = None
    if isinstance(weights, Frequency):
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
        from polars_het.model.formula import parse_formula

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
    return inputs, _coded(inputs, written, intercept and written.constant, weight, counts)


def _products(inputs: Inputs, argument: str, given: object, taken: Sequence[str] = ()) -> Products:
    refs = inputs.find(argument, () if given is None else given, terms=True)
    if not refs and isinstance(given, pl.Expr):
        hint = "; leave it out for a mean" if argument == "x" else ""
        raise ValueError(f"`{argument}` is {given!r}, which matches no regressor{hint}")
    require_distinct(argument, refs, taken)
    if argument != "x":
        inputs.reserved |= {root for ref in refs if ref.is_column for root in ref.roots}
    return [(regressor(inputs, argument, ref),) for ref in refs]


def _coded(
    inputs: Inputs,
    written: Written,
    intercept: bool,
    weight: Variable | None,
    counts: Variable | None,
) -> Design:
    response, products = written[:2]
    endogenous, instruments = written.endogenous or [], written.instruments or []
    for ref in (v.ref for v in (inputs.stack.members.values() if inputs.stack else [response])):
        if any(
            len(p) == 1 and p[0].ref.same_as(ref) for p in (*products, *endogenous, *instruments)
        ):
            raise ValueError(
                f"the response {ref.name!r} ({ref.dtype}) is also among the regressors; take it "
                "out of `x`"
            )
    absorbed = tuple(variable for variable in inputs.variables if variable.role == "label")
    if not (products or endogenous or intercept or absorbed):
        raise ValueError("the model has no terms: give `x`, or keep the intercept")
    check_term_count(len(products) + intercept, "the model", "use fewer regressors")

    # Absorbed effects span the constant, so a categorical beside them loses its base level.
    constant = intercept or bool(absorbed)
    spanned: Products = [
        (factor,)
        for factor in dict.fromkeys(each for product in endogenous for each in product)
        if factor.role == "level"
        and any(factor.ref.same_as(v.ref) for v in absorbed)
        and _is_shared([factor], endogenous, instruments)
    ]

    def coded(more: Products) -> tuple[Term, ...]:
        known = len(code_terms(spanned, bool(absorbed)))
        return code_terms([*spanned, *products, *more], constant)[known:]

    for shared in _shared(coded(endogenous)[len(coded([])) :], endogenous, instruments):
        products = [*products, shared]
    design = Design(response, coded([]), weight, counts, absorbed, written.offset)
    if written.endogenous is not None:
        n, terms = len(design.terms), coded(endogenous)
        design = replace(
            design, terms=terms, endogenous=terms[n:], instruments=coded(instruments)[n:]
        )
        _check_instruments(written, design)
    return design


def _is_shared(product: Iterable[Variable], *sides: Products) -> bool:
    """Whether both sides bring it along, as `d * g` and `z * g` do with g. It is then exogenous."""
    return all(any(set(product) < set(whole) for whole in side) for side in sides)


def _shared(terms: Sequence[Term], endogenous: Products, instruments: Products) -> Products:
    products = (tuple(factor.variable for factor in term) for term in terms)
    return [product for product in products if _is_shared(product, endogenous, instruments)]


def _check_instruments(written: Written, design: Design) -> None:
    endogenous, instruments = written.endogenous or [], written.instruments or []
    for product in endogenous:
        twice = set(product) in map(set, [*written.products, *instruments])
        if twice and not _is_shared(product, endogenous, instruments):
            name = ":".join(variable.ref.name for variable in product)
            raise ValueError(
                f"{name!r} is endogenous, so it cannot also be in `x` or an instrument"
            )
    counted = all(v.role != "level" and not v.basis for v in variables_of(design.instruments))
    if not design.endogenous or (counted and len(design.instruments) < len(design.endogenous)):
        raise ValueError(
            f"the model has {len(design.endogenous)} endogenous terms and "
            f"{len(design.instruments)} instruments besides `x`; it needs one or more "
            "of the first, and as many of the second"
        )


def _response(inputs: Inputs, y: object) -> Variable:
    if not (isinstance(y, Responses) or (isinstance(y, list) and len(y) > 1)):
        if len(refs := inputs.find("y", y)) != 1:
            hint = ". For several, write het.Responses(...)" if refs else ""
            raise ValueError(f"`y` must be exactly one column; got {[r.name for r in refs]}{hint}")
        return add_responses(inputs, refs, several=False)
    if not (refs := inputs.find("y", y.columns if isinstance(y, Responses) else y, terms=True)):
        raise ValueError(f"`y` is {y!r}, which matches no column")
    return add_responses(inputs, refs, several=True)


def add_responses(inputs: Inputs, refs: Sequence[Ref], *, several: bool) -> Variable:
    inputs.reserved |= {root for ref in refs for root in ref.roots[:1]}
    if not several:
        return inputs.add("y", refs[0], "number")
    require_distinct("y", refs)
    for ref in refs:
        require_number("y", ref)
        if ref.recipe is not None:
            raise ValueError(
                f"{ref.name!r} cannot be one of several responses; fit it alone, or make it a "
                "column first"
            )
    return inputs.add_stack(Stack.of(refs, inputs.schema))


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


def regressor(inputs: Inputs, argument: str, ref: Ref) -> Variable:
    return inputs.add(argument, ref, "level" if is_text(ref.dtype) else "number")


def require_distinct(argument: str, refs: Sequence[Ref], taken: Sequence[str] = ()) -> None:
    seen = set(taken)
    for ref in refs:
        if ref.name in seen:
            raise ValueError(
                f"two columns of `{argument}` are named {ref.name!r}; "
                f"rename one with `.alias`, as in `.alias({ref.name + '_2'!r})`"
            )
        seen.add(ref.name)


def code_terms(products: Sequence[Sequence[Variable]], intercept: bool) -> tuple[Term, ...]:
    """Decide which categoricals lose their base level, so that no term repeats earlier ones.

    A product of categoricals spans one piece for each subset of them. The pieces that earlier
    terms lack are kept, and two that differ by one factor merge into one with all its levels.
    """
    terms: list[Term] = [()] if intercept else []
    spanned: set[frozenset[Variable]] = {frozenset()} if intercept else set()
    for product in products:
        check_term_count(
            2 ** sum(v.role == "level" for v in product) // 2, "an interaction", "use fewer factors"
        )
        subsets: list[frozenset[Variable]] = [frozenset(v for v in product if v.role != "level")]
        for variable in product:
            if variable.role == "level":
                subsets += [subset | {variable} for subset in subsets]
        pieces = [
            frozenset(Factor(variable) for variable in subset)
            for subset in sorted(subsets, key=len)
            if subset not in spanned
        ]
        spanned.update(subsets)
        for piece in _merge(pieces):
            terms.append(tuple(sorted(piece, key=lambda factor: product.index(factor.variable))))
    return tuple(terms)


def _merge(pieces: list[frozenset[Factor]]) -> list[frozenset[Factor]]:
    i = 0
    while i < len(pieces):
        short = pieces[i]
        for j, long in enumerate(pieces[i + 1 :], start=i + 1):
            if len(long) == len(short) + 1 and short < long:
                (extra,) = long - short
                pieces[j] = short | {Factor(extra.variable, all_levels=True)}
                del pieces[i]
                i = 0
                break
        else:
            i += 1
    return pieces
