"""The columns that a call needs, and the one mask of the rows that can be used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import count
from operator import and_, xor
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common.queries import collect
from polars_het.common.tables import key_names
from polars_het.model.dtypes import as_number, fields_of, is_label, is_quantity
from polars_het.model.expression_trees import FITTED, operations
from polars_het.model.responses import Choice, Stack
from polars_het.model.variables import (
    PREFIX,
    QUANTITIES,
    USABLE,
    Ref,
    Role,
    Variable,
    column,
    is_pattern,
    resolve,
    with_sources,
)
from polars_het.model.window import Window

MARK = f"{PREFIX}mark"
"""A hash, between 1 and 2, of all of a row's values that are not floats."""
_SMALL = 2**18  # rows, below which a query costs more than it saves
_TRUE = pl.Series(USABLE, [True])


class NotNumericError(TypeError):
    """A source that has its rows at hand can add to this what the column's text looks like."""

    def __init__(self, message: str, ref: Ref | None = None) -> None:
        super().__init__(message)
        self.ref = ref


def require_number(argument: str, ref: Ref) -> None:
    if not is_quantity(ref.dtype):
        raise NotNumericError(
            f"`{argument}` must be numeric, but {ref.name!r} is {ref.dtype}; parse or cast it.", ref
        )


class Audit(NamedTuple):
    """The slots by which a source that is read again shows that it has not changed."""

    floats: Sequence[str]  # the response first
    mark: str | None


@dataclass(eq=False)
class Inputs:
    """Collects the variables of a call, and then prepares them as a frame of slots."""

    schema: Mapping[str, pl.DataType]
    variables: list[Variable] = field(default_factory=list)
    reserved: set[str] = field(default_factory=set)  # columns that selectors leave out
    levels: Mapping[str, pl.Series] = field(default_factory=dict)  # by slot, if known beforehand
    window: Window | None = None  # whose end is the last key
    whole: bool = True  # whether the rows are all of the data, and so must have a chosen base level
    stack: Stack | None = None  # of several responses or quantiles

    def fork(self) -> "Inputs":
        """A copy for a chained verb to add its own columns to."""
        return replace(self, variables=list(self.variables))

    @property
    def keys(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.role == "key"]

    @property
    def own_keys(self) -> list[str]:
        """The slots of the keys that the model adds: response, quantile, and a window's end."""
        return [
            *(key.slot for key in self.keys if key not in self.row_keys),
            *([self.keys[-1].slot] if self.window else []),
        ]

    @property
    def row_keys(self) -> list[Variable]:
        """The keys that a row of the frame has."""
        return [key for key in self.keys if not (self.stack and key in self.stack.keys)]

    @property
    def of_rows(self) -> list[Variable]:
        """All that a row of the frame has: with several responses, those and not their stack."""
        if (stack := self.stack) is None:
            return self.variables
        return [
            *(v for v in self.variables if v not in (*stack.keys, stack.y)),
            *stack.members.values(),
        ]

    @property
    def plain_columns(self) -> list[str] | None:
        """Their names, if the variables are nothing but columns."""
        refs = [variable.ref for variable in self.variables]
        if self.stack or any(r.expr is not None or r.recipe or is_pattern(r.name) for r in refs):
            return None
        return list(dict.fromkeys(ref.name for ref in refs))

    def prepared(self, frame: pl.DataFrame, *, marked: bool = False) -> pl.DataFrame:
        """What `prepare` gives, at once."""
        if frame.height < _SMALL and (slots := self._renamed(frame)) is not None:
            return slots
        return collect(self.prepare(frame.lazy(), marked=marked), "in-memory")

    def _renamed(self, frame: pl.DataFrame) -> pl.DataFrame | None:
        """The slots, or None if preparing would change a value or lose a row."""
        if self.plain_columns is None:
            return None
        slots = []
        for variable in self.variables:
            values = frame.get_column(variable.ref.name)
            whole = variable.role == "number" and values.dtype == pl.Float64
            if variable.spellings or not (
                variable.role == "key"
                or (whole and not np.isnan(values.to_numpy().max(initial=0.0)))
            ):
                return None
            slots.append(values.alias(variable.slot))
        return pl.DataFrame([*slots, _TRUE.new_from_index(0, frame.height)])

    def restack(self, stack: Stack | None) -> None:
        """The stack's keys come after the others, but before a window's end."""
        self.variables = [v for v in self.variables if not (self.stack and v in self.stack.keys)]
        self.stack, keys = stack, self.keys
        own = stack.keys if stack else []
        names = key_names([key.ref.name for key in keys], [key.ref.name for key in own])
        for key, name in zip(keys, names, strict=True):
            if name != key.ref.name:  # The user's key of that name gives way.
                ref = replace(key.ref, name=name, expr=key.value.alias(name))
                self.variables[self.variables.index(key)] = replace(key, ref=ref)
        place = len(keys) - (self.window is not None)
        self.variables[place:place] = own
        if stack and stack.y and stack.y not in self.variables:
            self.variables.append(stack.y)

    def _new_slot(self) -> str:
        taken = {variable.slot for variable in self.variables}
        return next(s for i in count(len(taken)) if (s := f"{PREFIX}{i}") not in taken)

    @property
    def by(self) -> list[str]:
        """The slots that the rows are grouped by: the keys, and then the segments of a group."""
        segments = [variable for variable in self.variables if variable.role == "segment"]
        return [key.slot for key in (*self.keys, *segments)]

    def choosing(self, choices: Sequence[Choice]) -> "Inputs":
        """A row may be in a chosen group with some of its responses, and not with others."""
        if (stack := self.stack) is None:
            return self
        return replace(self, stack=replace(stack, choices=(*stack.choices, *choices)))

    def find(self, argument: str, spec: object, *, terms: bool = False) -> list[Ref]:
        """Resolve an argument. `terms` marks a list of regressors."""
        schema = self.schema
        if argument in ("z", "order_by", "split_by", "against"):
            schema = {**schema, FITTED: pl.Float64()}
        refs = resolve(argument, spec, schema, self.reserved if terms else ())
        for ref in refs:
            done = set() if ref.expr is None else operations(ref.expr)
            if "Filter" in done and "Agg" not in done:
                raise ValueError(
                    f"`{argument}` needs a value for every row, but {ref.name!r} is filtered; "
                    "filter the frame, or use `pl.when(...).then(...)`"
                )
            if not all(
                map(is_label, fields_of(ref.dtype) if argument == "absorb" else [ref.dtype])
            ):
                cure = "take an element or a field of it"
                if ref.dtype == pl.Object:
                    cure = "convert it to plain numbers, text, or times in a named time zone"
                raise TypeError(
                    f"`{argument}` needs one value a row, but {ref.name!r} is {ref.dtype}; {cure}"
                )
        return refs

    def find_one(self, argument: str, spec: object) -> Ref:
        refs = self.find(argument, spec)
        if len(refs) != 1:
            names = [ref.name for ref in refs]
            raise ValueError(f"`{argument}` must be exactly one column; got {names}")
        return refs[0]

    def add(self, argument: str, ref: Ref, role: Role) -> Variable:
        if role in QUANTITIES:
            require_number(argument, ref)
        # Along a chain the fitted values change, so each use of them gets a slot of its own.
        for variable in () if ref.uses_fitted else self.variables:
            known = variable.ref
            if variable.role == role and known.name == ref.name and known.same_as(ref):
                return variable
        if ref.uses_fitted:
            for root in ref.roots:
                if root != FITTED:
                    self.add(argument, Ref(root, self.schema[root]), "beside")
        if ref.recipe is not None:
            sources = tuple(self.add(argument, source, "number") for source in ref.recipe.sources)
            variable = Variable.derived(self._new_slot(), ref, sources)
        else:
            variable = Variable.of(self._new_slot(), ref, role, self.schema)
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
        self, frame: pl.LazyFrame, *, carry: Mapping[str, str] | None = None, marked: bool = False
    ) -> pl.LazyFrame:
        """Select the slots and USABLE, true where no variable but a key is missing.

        `carry` maps further slots to columns that are passed through untouched. `marked` adds
        MARK, if the `audit` has it.
        """
        wide = self.wide(frame, carry=carry, marked=marked)
        return wide if self.stack is None else self.stack.long(wide)

    def wide(
        self, frame: pl.LazyFrame, *, carry: Mapping[str, str] | None = None, marked: bool = False
    ) -> pl.LazyFrame:
        """The same with a row for each row. Several responses have no say in USABLE yet."""
        early = [variable for variable in self.of_rows if variable.is_prepared]
        values = [column(name, self.schema).alias(slot) for slot, name in (carry or {}).items()]
        rests = {variable.rest: variable.value for variable in early if variable.rest}
        frame = frame.with_columns(*values, *map(prepared_value, early), **rests)
        needed = [v for v in early if v in self.variables and v.role not in ("key", "beside")]
        present = [_present(pl.col(v.slot), v) for v in needed]
        for variable in self.variables:
            if beside := self.beside([variable]):
                # The fitted values are not known yet. A stand-in shows whether a missing column
                # makes the expression missing, which with `fill_null` it does not.
                frame = frame.with_columns(pl.lit(1.0).alias(FITTED))
                whole = reduce(and_, (_present(pl.col(v.slot), v) for v in beside))
                present.append(whole | _present(prepared_value(variable), variable))
        usable = pl.all_horizontal(present).fill_null(False) if present else pl.lit(True)
        slots = [*(variable.slot for variable in early), *rests, *(carry or {})]
        flags = {USABLE: usable}
        if marked and (exact := self._exact()):
            hashes = [pl.col(v.rest or v.slot).hash(i + 1) for i, v in enumerate(exact)]
            flags[MARK] = 1 + reduce(xor, hashes).cast(pl.Float64) / 2.0**64
        return frame.with_columns(**flags).select(*slots, *flags)

    def _read(self) -> list[Variable]:
        read = [v for v in self.variables if v.slot not in self.by and v.is_prepared]
        return [v for v in read if v.mixed is None]

    def _exact(self) -> list[Variable]:
        return [v for v in self._read() if not v.dtype.is_float() and v.dtype != pl.Null]

    def audit(self, response: Variable) -> "Audit":
        response = with_sources([response])[0]
        floats = [v.slot for v in self._read() if v.dtype.is_float() and v is not response]
        return Audit([response.slot, *floats], MARK if self._exact() else None)

    def beside(self, variables: Sequence[Variable]) -> list[Variable]:
        """The columns that these variables use together with het.fitted()."""
        roots = {root for v in variables if v.ref.uses_fitted for root in v.ref.roots}
        return [v for v in self.variables if v.role == "beside" and v.ref.name in roots]

    def after_fit(self, frame: pl.LazyFrame, variables: Sequence[Variable]) -> pl.LazyFrame:
        """Fill the slots that depend on het.fitted(), on a prepared frame that has FITTED."""
        originals = {v.ref.name: pl.col(v.slot) for v in self.beside(variables)}
        values = [prepared_value(variable) for variable in variables]
        return frame.with_columns(**originals).with_columns(values).drop(originals)


def prepared_value(variable: Variable) -> pl.Expr:
    value = variable.value
    if variable.role in QUANTITIES:
        value = as_number(value, variable.dtype)
    elif variable.role in ("level", "label") and isinstance(variable.dtype, pl.Categorical):
        value = value.cast(pl.String)
    return value.alias(variable.slot)


def _present(value: pl.Expr, variable: Variable) -> pl.Expr:
    if variable.role == "weight":
        return value.is_not_nan() & (value != 0)
    if variable.role in QUANTITIES or variable.dtype.is_float():
        return value.is_not_nan()
    return value.is_not_null()
