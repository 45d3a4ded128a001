"""The columns that a call needs, and the one mask of the rows that can be used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_

import polars as pl

from polars_het.model.expressions import FITTED, is_arithmetic
from polars_het.model.variables import (
    Ref,
    Role,
    Variable,
    as_number,
    column,
    is_quantity,
    is_text,
    resolve,
)

PREFIX = "__het_"
USABLE = f"{PREFIX}usable"


@dataclass(eq=False)
class Inputs:
    """Collects the variables of a call, and then prepares them as a frame of slots."""

    schema: Mapping[str, pl.DataType]
    variables: list[Variable] = field(default_factory=list)
    reserved: set[str] = field(default_factory=set)  # columns that selectors leave out
    levels: Mapping[str, pl.Series] = field(default_factory=dict)  # by slot, if known beforehand

    def fork(self) -> "Inputs":
        """A copy for a chained verb to add its own columns to."""
        return replace(self, variables=list(self.variables))

    @property
    def keys(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.role == "key"]

    @property
    def by(self) -> list[str]:
        return [key.slot for key in self.keys]

    def find(self, argument: str, spec: object, *, terms: bool = False) -> list[Ref]:
        """Resolve an argument. `terms` marks a list of regressors."""
        schema = self.schema
        if argument in ("z", "order_by", "split_by", "against"):
            schema = {**schema, FITTED: pl.Float64()}
        refs = resolve(argument, spec, schema, self.reserved if terms else ())
        for ref in refs:
            if not (is_quantity(ref.dtype) or is_text(ref.dtype) or ref.dtype == pl.Binary):
                raise TypeError(
                    f"`{argument}` needs one value a row, but {ref.name!r} is {ref.dtype}; "
                    "take an element or a field of it"
                )
        return refs

    def find_one(self, argument: str, spec: object) -> Ref:
        refs = self.find(argument, spec)
        if len(refs) != 1:
            names = [ref.name for ref in refs]
            raise ValueError(f"`{argument}` must be exactly one column; got {names}")
        return refs[0]

    def add(self, argument: str, ref: Ref, role: Role) -> Variable:
        if role in ("number", "weight") and not is_quantity(ref.dtype):
            raise TypeError(
                f"`{argument}` must be numeric, but {ref.name!r} is {ref.dtype}; parse or cast it"
            )
        for variable in self.variables:
            known = variable.ref
            if variable.role == role and known.name == ref.name and known.same_as(ref):
                return variable
        if ref.uses_fitted:
            for root in ref.roots:
                if root != FITTED:
                    self.add(argument, Ref(root, self.schema[root]), "label")
        variable = Variable(f"{PREFIX}{len(self.variables)}", ref, role)
        self.variables.append(variable)
        return variable

    def number(self, argument: str, spec: object) -> Variable:
        return self.add(argument, self.find_one(argument, spec), "number")

    def label(self, argument: str, spec: object) -> Variable:
        return self.add(argument, self.find_one(argument, spec), "label")

    def ordering(self, argument: str, spec: object) -> Variable:
        """A column to sort by. Text is refused, as "10/1" would come before "9/1"."""
        ref = self.find_one(argument, spec)
        if not (is_quantity(ref.dtype) or isinstance(ref.dtype, pl.Enum)):
            raise TypeError(
                f"`{argument}` must be numeric, temporal or an Enum, but {ref.name!r} is "
                f"{ref.dtype}; parse it, as with `.str.to_date()`"
            )
        return self.add(argument, ref, "label")

    def prepare(
        self,
        frame: pl.LazyFrame,
        *,
        carry: Mapping[str, str] | None = None,
    ) -> pl.LazyFrame:
        """Select the slots and USABLE, true where no variable but a key is missing.

        `carry` maps further slots to columns that are passed through untouched.
        """
        early = [variable for variable in self.variables if not variable.ref.uses_fitted]
        as_given = [column(name, self.schema).alias(slot) for slot, name in (carry or {}).items()]
        on_floats, widened = [], set()
        for variable in early:
            ref = variable.ref
            if variable.role in ("number", "weight") and (narrow := self._narrow_roots(ref)):
                widened |= narrow
                on_floats.append(self._value(variable))
            else:
                as_given.append(self._value(variable))
        if on_floats:
            floats = [pl.col(name).cast(pl.Float64) for name in sorted(widened)]
            frame = frame.with_columns(*as_given, *floats).with_columns(on_floats)
        else:
            frame = frame.with_columns(as_given)
        present = [_present(v) for v in early if v.role != "key"]
        usable = reduce(and_, present).fill_null(False) if present else pl.lit(True)
        slots = [*(variable.slot for variable in early), *(carry or {})]
        return frame.with_columns(usable.alias(USABLE)).select(*slots, USABLE)

    def after_fit(self, frame: pl.LazyFrame, variables: Sequence[Variable]) -> pl.LazyFrame:
        """Fill the slots that depend on het.fitted(), on a prepared frame that has FITTED."""
        roots = {root for variable in variables for root in variable.ref.roots} - {FITTED}
        originals = [
            pl.col(v.slot).alias(v.ref.name)
            for v in self.variables
            if v.role == "label" and v.ref.expr is None and v.ref.name in roots
        ]
        values = [self._value(variable) for variable in variables]
        return frame.with_columns(originals).with_columns(values).drop(roots)

    def _narrow_roots(self, ref: Ref) -> set[str]:
        """The columns to cast first, so that `pl.col("x") ** 2` cannot overflow an integer."""
        if ref.expr is None:
            return set()
        narrow = {
            root
            for root in ref.roots
            if self.schema[root].is_numeric() and self.schema[root] != pl.Float64
        }
        return narrow if narrow and is_arithmetic(ref.expr) else set()

    def _value(self, variable: Variable) -> pl.Expr:
        ref = variable.ref
        value = column(ref.name, self.schema) if ref.expr is None else ref.expr
        if variable.role in ("number", "weight"):
            value = as_number(value, ref.dtype)
        elif variable.role != "key" and isinstance(ref.dtype, pl.Categorical):
            value = value.cast(pl.String)
        return value.alias(variable.slot)


def _present(variable: Variable) -> pl.Expr:
    value = pl.col(variable.slot)
    if variable.role == "weight":
        return value.is_not_nan() & (value != 0)
    if variable.role == "number" or variable.ref.dtype.is_float():
        return value.is_not_nan()
    return value.is_not_null()
