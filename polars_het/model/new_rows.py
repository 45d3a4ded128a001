"""A model's variables on another frame, for `predict`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from polars_het.model.expressions import summarises
from polars_het.model.inputs import PREFIX, Inputs
from polars_het.model.variables import Variable, is_quantity, is_text, resolve, unit

STRANGER = f"{PREFIX}stranger"
"""True where a key has no equal in the dtype that the fit's keys have."""


@dataclass(frozen=True)
class NewRows:
    inputs: Inputs
    key_dtypes: Mapping[str, pl.DataType]  # by slot, where they differ from the fit's

    @staticmethod
    def of(old: Inputs, needed: Sequence[Variable], schema: Mapping[str, pl.DataType]) -> "NewRows":
        wanted = dict.fromkeys([*old.keys, *needed, *old.beside(needed)])
        variables = [variable for variable in wanted if not variable.ref.uses_fitted]
        moved = [_move(variable, old.schema, schema) for variable in variables]
        dtypes = {
            was.slot: was.ref.dtype
            for was, now in zip(variables, moved, strict=True)
            if was.role == "key" and was.ref.dtype != now.ref.dtype
        }
        return NewRows(Inputs(schema, moved), dtypes)

    def prepare(
        self, frame: pl.LazyFrame, *, carry: Mapping[str, str] | None = None
    ) -> pl.LazyFrame:
        prepared = self.inputs.prepare(frame, carry=carry)
        if not self.key_dtypes:
            return prepared
        keys, lost = [], []
        for variable in self.inputs.keys:
            if (dtype := self.key_dtypes.get(variable.slot)) is not None:
                key, own = pl.col(variable.slot), variable.ref.dtype
                if is_text(own):
                    key, own = key.cast(pl.String), pl.String()
                keys.append(key.cast(dtype, strict=False))
                lost.append(keys[-1].cast(own, strict=False).ne_missing(key))
        return prepared.with_columns(*keys, pl.any_horizontal(lost).alias(STRANGER))


def _move(
    variable: Variable, before: Mapping[str, pl.DataType], schema: Mapping[str, pl.DataType]
) -> Variable:
    ref = variable.ref
    dtype = resolve("predict(new)", ref.name if ref.expr is None else ref.expr, schema)[0].dtype
    if ref.expr is not None and summarises(ref.expr, schema):
        raise ValueError(
            f"{ref.name!r} is computed from a summary of its frame or a window of its rows, which "
            "would differ on `new`; "
            "make it a column of both frames before fitting"
        )
    for root in ref.roots if ref.expr is not None or variable.role == "beside" else ():
        if (before[root].is_temporal() or schema[root].is_temporal()) and before[root] != schema[
            root
        ]:
            raise TypeError(
                f"{root!r} is {schema[root]} in `new`, but was {before[root]} in the fit, and an "
                "expression can tell them apart; cast it"
            )
    if dtype != pl.Null and _kind(dtype) != _kind(ref.dtype):
        raise TypeError(
            f"{ref.name!r} is {dtype} in `new`, but was {ref.dtype} in the fit; cast it"
        )
    return replace(variable, ref=replace(ref, dtype=dtype))


def _kind(dtype: pl.DataType) -> object:
    if isinstance(dtype, pl.Datetime):
        return "Datetime", dtype.time_zone is None
    return "text" if is_text(dtype) else unit(dtype) if is_quantity(dtype) else dtype
