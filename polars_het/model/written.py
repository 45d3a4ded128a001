"""A model as a formula or the arguments give it, and the checks of its columns."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from polars_het.model.dtypes import is_text
from polars_het.model.inputs import Inputs, require_number
from polars_het.model.responses import Stack
from polars_het.model.variables import Ref, Variable

Products: TypeAlias = list[tuple[Variable, ...]]


class Written(NamedTuple):
    """A model as a formula or the arguments give it, before its categoricals are coded."""

    response: Variable
    products: Products
    constant: bool = True
    endogenous: Products | None = None
    instruments: Products | None = None
    offset: Variable | None = None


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
    inputs.restack(Stack.of(refs, inputs.schema))
    return inputs.variables[-1]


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
