"""A model's variables on another frame, where they must mean what they meant in the fit."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_het.model.dtypes import converted, fields_of, is_text, numbers_of, unit_of
from polars_het.model.expression_trees import (
    FITTED,
    columns_read,
    dtypes_of,
    from_tree,
    holds_rows,
    nodes,
    operations,
    root_names,
    summarises,
    tree,
)
from polars_het.model.inputs import Inputs
from polars_het.model.responses import Stack
from polars_het.model.variables import PREFIX, Variable, require_columns, resolve, with_sources

STRANGER = f"{PREFIX}stranger"
"""True where a key has no equal in the dtype that the fit's keys have."""

# These read how a value is stored, and not only what it is.
_PHYSICAL = {"ToPhysical", "Hash", "Reinterpret", "Bitwise"}
_ORDERING = {"Lt", "LtEq", "Gt", "GtEq", "IsBetween", "MinHorizontal", "MaxHorizontal"}


@dataclass(frozen=True)
class NewRows:
    inputs: Inputs
    fitted: Mapping[str, Variable]  # the fit's own, by slot
    stack: Stack | None

    @staticmethod
    def of(
        old: Inputs, needed: Sequence[Variable], schema: Mapping[str, pl.DataType], argument: str
    ) -> "NewRows":
        """`argument` is how an error names the frame."""
        wanted = with_sources([*old.row_keys, *needed, *old.beside(needed)])
        named = (v for v in wanted if v.is_prepared and v.ref.origin != "lost")
        require_columns(argument, [name for v in named for name in v.reads], schema)
        late = [variable for variable in wanted if variable.ref.uses_fitted]
        for variable in late:
            _require_replayable(variable, {**schema, FITTED: pl.Float64()})
        fitted = {variable.slot: variable for variable in wanted if variable.is_prepared}
        inputs = Inputs(schema, [_move(each, schema) for each in fitted.values()])
        stack = old.stack and replace(old.stack, choices=())
        if stack and not any(member in needed for member in stack.members.values()):
            stack = replace(stack, members={})
        return NewRows(inputs, fitted, stack)

    @property
    def recast(self) -> list[Variable]:
        """The keys whose dtype is not the fit's."""
        return [key for key in self.inputs.keys if key.dtype != self.fitted[key.slot].dtype]

    def prepare(
        self, frame: pl.LazyFrame, *, carry: Mapping[str, str] | None = None
    ) -> pl.LazyFrame:
        values, strangers = {}, []
        for now in self.inputs.variables:
            was, value = self.fitted[now.slot], pl.col(now.slot)
            if was.rest and not now.rest:
                values[was.rest] = value
            if now in self.recast:
                values[now.slot] = converted(value, now.dtype, was.dtype)
                strangers.append(values[now.slot].is_null() & value.is_not_null())
            elif now.role in ("level", "label") and (
                numbers_of(was.dtype) is not None or not is_text(was.dtype)
            ):
                values[now.slot] = converted(value, now.dtype, was.dtype)
        if strangers:
            values[STRANGER] = pl.any_horizontal(strangers)
        return self.inputs.prepare(frame, carry=carry).with_columns(**values)


def responses_in(
    stack: Stack, schema: Mapping[str, pl.DataType], argument: str
) -> Mapping[str, Variable]:
    """The responses of a stack. A stored one knows only their names."""
    if stack.members:
        return stack.members
    computed = {each.name for each in stack.described if each.expression is not None}
    if lost := sorted(computed & set(stack.responses)):
        raise ValueError(
            f"{lost[0]!r} was computed, and of several responses only the names are stored; make "
            "it a column before fitting"
        )
    return Stack.of(
        [resolve(argument, name, schema)[0] for name in stack.responses], schema
    ).members


def _move(was: Variable, schema: Mapping[str, pl.DataType]) -> Variable:
    ref = was.ref
    if ref.origin == "lost":
        raise ValueError(
            f"{ref.name!r} was a Polars expression, and those are not stored. Give it back as it "
            "was: het.restore(table, expressions=[...]), or the same in het.combine."
        )
    dtype = resolve("predict(new)", ref.name if ref.expr is None else ref.expr, schema)[0].dtype
    _require_replayable(was, schema)
    units = ([unit_of(each) for each in fields_of(both)] for both in (dtype, ref.dtype))
    numbered = dtype.is_numeric() and numbers_of(ref.dtype) is not None
    if pl.Null not in fields_of(dtype) and not numbered and operator.ne(*units):
        raise TypeError(
            f"{ref.name!r} is {dtype} in `new`, but was {ref.dtype} in the fit; cast it"
        )
    now = Variable.of(was.slot, replace(ref, dtype=dtype), was.role, schema, fitted=False)
    return now.respelled(was.spellings)


def _require_replayable(was: Variable, schema: Mapping[str, pl.DataType]) -> None:
    expr, name = was.ref.expr, was.ref.name
    if expr is None:
        return
    require_columns("predict(new)", root_names(expr), schema)
    cure = "make it a column of both frames before fitting"
    if holds_rows(expr, schema):
        raise ValueError(f"{name!r} holds a Series of the fit's rows, and not of `new`; {cure}")
    if summarises(expr, schema):
        raise ValueError(
            f"{name!r} is computed from a summary of its frame or a window of its rows, which "
            f"would differ on `new`; {cure}"
        )
    if sorted(reads := columns_read(expr, schema)) != sorted(was.reads):
        raise ValueError(
            f"{name!r} selects {reads} in `new`, but selected {list(was.reads)} in the fit; "
            "name its columns"
        )
    for root, before in was.reads.items():
        now = schema[root]
        if before != now and _tells_apart(expr, root, before, now, schema):
            raise TypeError(
                f"{root!r} is {now} in `new`, but was {before} in the fit, and the expression "
                f"{name!r} can tell them apart; cast it"
            )
        if was.ref.uses_fitted and before != now and not _same_arithmetic(before, now):
            raise TypeError(
                f"{root!r} is {now} in `new`, but was {before} beside het.fitted(); cast it"
            )


def _same_arithmetic(before: pl.DataType, now: pl.DataType) -> bool:
    """Whether an expression that was widened for one dtype is right for the other."""
    if before.is_integer():
        return now.is_integer()
    return before.is_float() or is_text(before) or now == pl.Null


def _tells_apart(
    expr: pl.Expr, root: str, before: pl.DataType, now: pl.DataType, schema: Mapping[str, Any]
) -> bool:
    if before.is_temporal() or now.is_temporal():
        return True
    done = operations(expr)
    if done & _PHYSICAL:
        return True
    if not any(isinstance(dtype, pl.Enum | pl.Categorical) for dtype in (before, now)):
        return False
    # The codes of an Enum show through a cast to a number, and its order through a comparison.
    for node in nodes(tree(expr)):
        reads_it = any({"Column": root} in _operands(body) for body in node.values())
        if reads_it and "Cast" in node and not is_text(dtypes_of(from_tree(node), schema)[0]):
            return True
        if reads_it and any(_operation(body) in _ORDERING for body in node.values()):
            return pl.Enum in (before.base_type(), now.base_type())
    return False


def _operands(body: object) -> list[object]:
    if not isinstance(body, dict):
        return []
    return [*body.get("input", ()), *(body.get(side) for side in ("left", "right", "expr"))]


def _operation(body: Any) -> str:
    """The innermost name of a node's operator or function."""
    name = body.get("op") or body.get("function") if isinstance(body, dict) else ""
    if isinstance(name, dict):
        name = name.get("Boolean", name)
    return str(next(iter(name)) if isinstance(name, dict) else name)
