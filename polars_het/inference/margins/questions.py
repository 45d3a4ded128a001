"""What a call of `margins` asks for, checked before any row is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_het.common import checks
from polars_het.common.tables import COEFFICIENTS, Schema, key_names
from polars_het.common.warning import warn
from polars_het.inference.margins.moves import Replay, movable
from polars_het.inference.margins.scales import logarithms_of
from polars_het.model.arguments import listed_names
from polars_het.model.design import Design
from polars_het.model.dtypes import converted, is_quantity, numbers_of, unit_of
from polars_het.model.inputs import Inputs
from polars_het.model.variables import Variable

KINDS = ("slope", "elasticity", "mean")


@dataclass(frozen=True, eq=False)
class Question:
    kind: str
    variables: Sequence[str]
    at: Mapping[str, pl.Series]
    across: Sequence[Variable]
    weighted: bool | None
    replay: Replay
    logarithms: Mapping[str, float]

    @staticmethod
    def of(
        design: Design,
        inputs: Inputs,
        variables: Sequence[object],
        kind: str,
        at: object,
        across: object,
        weighted: bool | None,
    ) -> "Question":
        checks.choice("kind", kind, KINDS)
        if weighted is not None:
            checks.flag("weighted", weighted)
        names = list(dict.fromkeys(n for each in variables for n in listed_names("margins", each)))
        if kind == "mean" and names:
            raise ValueError(
                f"kind='mean' takes no variable; for the mean at some values of {names[0]!r}, "
                f"write at={{{names[0]!r}: [...]}}"
            )
        if kind != "mean" and not (names := names or _columns(design, regressors_only=True)):
            raise ValueError("the model has no variable; for its mean, use kind='mean'")
        if not isinstance(at, Mapping | None):
            raise TypeError(f"`at` takes values by column, as in {{'promo': [0, 1]}}; got {at!r}")
        replay, given = Replay(design, inputs), dict(at or {})
        for name in dict.fromkeys([*names, *given]):
            require_variable(name, design)
            sloped = name in names and not is_categorical(name, replay)
            replay.allow(name, sloped=sloped)
            if sloped:
                _require_slope(name, kind, replay)
        settings = {name: _setting(name, each, inputs.schema[name]) for name, each in given.items()}
        logarithms = logarithms_of(design, inputs, kind) if kind == "elasticity" else {}
        return Question(
            kind, names, settings, cells(inputs, across, given), weighted, replay, logarithms
        )

    @property
    def columns(self) -> Schema:
        """Those of the result, after the keys."""
        names = key_names([*(each.ref.name for each in self.across), *self.at], COEFFICIENTS)
        dtypes = [*(each.ref.dtype for each in self.across), *(s.dtype for s in self.at.values())]
        return {**dict(zip(names, dtypes, strict=True)), **COEFFICIENTS}


def _columns(design: Design, *, regressors_only: bool = False) -> list[str]:
    variables = [v for v in movable(design) if not (regressors_only and v is design.offset)]
    absorbed = (
        {name for factor in design.absorbed for name in factor.reads} if regressors_only else ()
    )
    return list(dict.fromkeys(n for each in variables for n in each.reads if n not in absorbed))


def require_variable(name: object, design: Design) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a variable is the name of a column; got {name!r}")
    known = _columns(design)
    if name in known or any(name in factor.reads for factor in design.absorbed):
        return
    hint = checks.suggestion(name, known) if known else "it has none"
    for term in movable(design):
        if term.ref.name == name:
            hint = f"name the column that this term reads, {next(iter(term.reads))!r}"
    raise pl.exceptions.ColumnNotFoundError(f"the model has no variable {name!r}; {hint}")


def categorical_of(name: str, replay: Replay) -> Variable | None:
    """The regressor that has a dummy for each of a column's values."""
    return next((v for v in replay.readers(name) if v.role == "level" and v.ref.is_column), None)


def is_categorical(name: str, replay: Replay) -> bool:
    return replay.inputs.schema[name] == pl.Boolean or categorical_of(name, replay) is not None


def _require_slope(name: str, kind: str, replay: Replay) -> None:
    dtype, steps = replay.inputs.schema[name], replay.steps(name)
    cure = f"compare the means at some values, with kind='mean' and at={{{name!r}: [...]}}"
    if not is_quantity(dtype) or len(steps) == sum(name in v.reads for v in movable(replay.design)):
        raise ValueError(
            f"the model has {name!r} only in steps, such as {steps[0].ref.name!r}, so it has no "
            f"slope; {cure}"
        )
    if kind == "elasticity" and isinstance(dtype, pl.Date | pl.Datetime | pl.Time):
        raise TypeError(f"{name!r} is {dtype}, which has no natural zero, and so no elasticity")
    if steps:
        step = steps[0].ref.name
        warn(f"the {kind} of {name!r} leaves out the jumps of {step!r}; for those, {cure}")


def _setting(name: str, given: Any, dtype: pl.DataType) -> pl.Series:
    """The values in the column's dtype, or as floats if that cannot hold them."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    listed = list(given) if several else [given]
    if any(isinstance(each, pl.Expr) for each in listed):
        raise TypeError(
            f"`at` takes values of {name!r}; for rows that an expression changes, use `predict`"
        )
    values = pl.Series("v", listed, strict=False).unique(maintain_order=True)
    infinite = values.dtype.is_float() and not values.is_finite().all()
    if values.is_empty() or values.has_nulls() or infinite:
        raise ValueError(f"`at` needs one or more finite values of {name!r}; got {given!r}")
    numbered = values.dtype.is_numeric() and numbers_of(dtype) is not None
    if unit_of(values.dtype) != unit_of(dtype) and not numbered:
        raise TypeError(f"{name!r} is {dtype}, and `at` gives it {given!r}")
    own = values.to_frame().select(v=converted(pl.col("v"), values.dtype, dtype)).to_series()
    if not own.has_nulls():
        return own
    if dtype.is_numeric():
        return values.cast(pl.Float64)
    raise ValueError(f"{name!r} is {dtype}, which has no value {values.filter(own.is_null())[0]!r}")


def cells(inputs: Inputs, across: object, taken: Iterable[str] = ()) -> list[Variable]:
    """The columns of `across`. A null in one is a value like any other, and costs no row."""
    refs = inputs.find("across", () if across is None else across)
    names = [*taken, *(key.ref.name for key in inputs.keys)]
    for ref in refs:
        if ref.name in names:
            raise ValueError(f"{ref.name!r} can be only once in `by`, `across` and `at`")
        names.append(ref.name)
    return [inputs.add("across", ref, "beside") for ref in refs]
