"""From products of variables to terms, in which each categorical has the dummies that it needs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from polars_het.model.design import Design, Factor, Term, variables_of
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.variables import Variable
from polars_het.model.written import Products, Written


def coded_design(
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
