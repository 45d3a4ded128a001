"""Column arguments resolved against a schema, and the conversion of each dtype to a number."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_het.common.checks import suggestion
from polars_het.model.expressions import FITTED, separate

Role: TypeAlias = Literal["key", "number", "weight", "level", "label", "beside"]

_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True, eq=False)
class Ref:
    """One column that a call names. With no `expr` it is the frame's column `name`."""

    name: str
    dtype: pl.DataType
    expr: pl.Expr | None = None

    @property
    def roots(self) -> list[str]:
        return [self.name] if self.expr is None else self.expr.meta.root_names()

    @property
    def is_column(self) -> bool:
        return self.expr is None or _bare(self.expr).meta.is_column()

    @property
    def uses_fitted(self) -> bool:
        return self.expr is not None and FITTED in self.roots

    @property
    def is_fitted(self) -> bool:
        return self.uses_fitted and self.is_column

    def same_as(self, other: "Ref") -> bool:
        if self.expr is None or other.expr is None:
            return self.is_column and other.is_column and self.roots == other.roots
        return _bare(self.expr).meta.eq(_bare(other.expr))


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the prepared frame. Its `slot` is a name that cannot clash with the user's."""

    slot: str
    ref: Ref
    role: Role


def _bare(expr: pl.Expr) -> pl.Expr:
    return expr.meta.undo_aliases()


def resolve(
    argument: str, spec: object, schema: Mapping[str, pl.DataType], skip: Collection[str] = ()
) -> list[Ref]:
    """Expand names, expressions and selectors. Selectors leave out the columns in `skip`."""
    if isinstance(spec, str):
        require_columns(argument, [spec], schema)
        return [Ref(spec, schema[spec])]
    if isinstance(spec, pl.Expr):
        return _expand(argument, spec, schema, skip)
    numbers = isinstance(spec, np.ndarray) and spec.dtype.kind not in "UO"
    data = numbers or isinstance(spec, pl.Series | pl.DataFrame | Mapping | bytes)
    if isinstance(spec, Iterable) and not data and not isinstance(spec, set | frozenset):
        return [ref for item in spec for ref in resolve(argument, item, schema, skip)]
    raise TypeError(
        f"`{argument}` takes column names, expressions or selectors, alone or in a list; "
        f"got {type(spec).__name__}. Values must be a column of the frame: use `with_columns`."
    )


def require_columns(argument: str, names: Iterable[str], schema: Collection[str]) -> None:
    for name in names:
        if name == FITTED and name not in schema:
            raise ValueError(
                f"het.fitted() cannot be in `{argument}`, only in `z`, `order_by` and `split_by`"
            )
        if name not in schema:
            hint = suggestion(name, [column for column in schema if column != FITTED])
            if name == "fitted":
                hint += " (For the fitted values, write het.fitted().)"
            elif "+" in name or "=" in name:
                hint += " (A formula is one string with a tilde: 'y ~ a + b'.)"
            raise pl.exceptions.ColumnNotFoundError(
                f"`{argument}` names the column {name!r}, which the frame does not have; {hint}"
            )


def _expand(
    argument: str, expr: pl.Expr, schema: Mapping[str, pl.DataType], skip: Collection[str]
) -> list[Ref]:
    require_columns(argument, expr.meta.root_names(), schema)
    several = expr.meta.has_multiple_outputs() or expr.meta.is_column_selection()
    if several:
        schema = {name: dtype for name, dtype in schema.items() if name != FITTED}
    outputs = pl.LazyFrame(schema=schema).select(expr).collect_schema()
    if expr.meta.is_column_selection():
        skip = () if expr.meta.is_column() else skip
        return [Ref(name, dtype) for name, dtype in outputs.items() if name not in skip]
    if not several:
        return [Ref(name, dtype, expr) for name, dtype in outputs.items()]
    refs = [Ref(name, outputs[name], part) for name, part in separate(expr, schema).items()]
    # An output is left out with its column, also if it is renamed.
    return [ref for ref in refs if not all(root in skip for root in ref.roots or [ref.name])]


def column(name: str, schema: Collection[str]) -> pl.Expr:
    """The column of exactly this name, which `pl.col` might read as a pattern."""
    if name == "*" or name.startswith("^"):
        return pl.nth(list(schema).index(name))
    return pl.col(name)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def is_quantity(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype.is_temporal() or isinstance(dtype, pl.Boolean | pl.Null)


def unit(dtype: pl.DataType) -> str:
    """What a value of this dtype counts, once it is a number."""
    return dtype.base_type().__name__ if dtype.is_temporal() else "number"


def as_number(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Cast to Float64: dates as days, and other times as seconds."""
    if isinstance(dtype, pl.Datetime | pl.Duration | pl.Time):
        per_second = _TICKS_PER_SECOND[getattr(dtype, "time_unit", "ns")]
        ticks = expr.to_physical()
        # Nanoseconds exceed 2^53, so the whole seconds are split off as integers.
        return (ticks // per_second).cast(pl.Float64) + (ticks % per_second) / per_second
    if isinstance(dtype, pl.Date):
        expr = expr.to_physical()
    return expr if isinstance(dtype, pl.Float64) else expr.cast(pl.Float64)
