"""The model arguments of a verb as one typed value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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

    @property
    def intercept(self) -> bool:
        return () in self.terms


def make_design(
    schema: Mapping[str, pl.DataType],
    y: object,
    x: object,
    by: object,
    weights: object,
    intercept: bool,
    absorb: object = None,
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

    if isinstance(y, str) and "~" in y and y not in schema:
        if x is not None and inputs.find("x", x):
            raise ValueError(f"the formula {y!r} already has the regressors; leave `x` out")
        from polars_het.model.formula import parse_formula

        response, products, constant = parse_formula(y, inputs)
        intercept = intercept and constant
    else:
        response = _response(inputs, copied(y))
        refs = inputs.find("x", () if x is None else x, terms=True)
        if not refs and isinstance(x, pl.Expr):
            raise ValueError(f"`x` is {x!r}, which matches no regressor; leave it out for a mean")
        require_distinct("x", refs, taken=[INTERCEPT] if intercept else [])
        products = [(regressor(inputs, "x", ref),) for ref in refs]

    for ref in (v.ref for v in (inputs.stack.members.values() if inputs.stack else [response])):
        if any(len(product) == 1 and product[0].ref.same_as(ref) for product in products):
            raise ValueError(
                f"the response {ref.name!r} ({ref.dtype}) is also among the regressors; take it "
                "out of `x`"
            )
    absorbed = tuple(variable for variable in inputs.variables if variable.role == "label")
    if not (products or intercept or absorbed):
        raise ValueError("the model has no terms: give `x`, or keep the intercept")
    check_term_count(len(products) + intercept, "the model", "use fewer regressors")
    # Absorbed effects span the constant, so a categorical beside them loses its base level.
    terms = code_terms(products, True)[1:] if absorbed else code_terms(products, intercept)
    return inputs, Design(response, terms, weight, counts, absorbed)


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
