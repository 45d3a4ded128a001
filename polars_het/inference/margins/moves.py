"""What becomes of a model's variables when a column is set to a value, or moves a little."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import TypeAlias

import polars as pl

from polars_het.common.queries import collect
from polars_het.engine.seam.base import Engine, Step
from polars_het.engine.seam.groups import join_groups
from polars_het.fitting.fit import Fit
from polars_het.fitting.levels import Levels
from polars_het.fitting.transforms.learning import Learned
from polars_het.model.calculus import (
    NoDerivativeError,
    derivative,
    is_replayable,
    reading,
)
from polars_het.model.design import Design, variables_of
from polars_het.model.dtypes import converted, is_text
from polars_het.model.expression_trees import columns_read, dtypes_of
from polars_het.model.formula_text import as_formula
from polars_het.model.inputs import Inputs, prepared_value
from polars_het.model.variables import PREFIX, Recipe, Ref, Variable, exactly, with_sources

Place: TypeAlias = str | pl.Series
"""Where a value is: in a slot, or in a Series with one for all groups or one for each."""

Settings: TypeAlias = Mapping[str, pl.Series]
"""The values that some columns of the frame have in every row."""

Products: TypeAlias = list[tuple[Place, ...]]
"""A sum of products."""

_MOVED = f"{PREFIX}moved"


def movable(design: Design) -> list[Variable]:
    """The variables that a prediction is made from."""
    return [*variables_of(design.terms), *filter(None, [design.offset])]


@dataclass(frozen=True)
class Replay:
    """What is known at the call of the variables that will be computed again."""

    design: Design
    inputs: Inputs
    columns: dict[str, Variable] = field(default_factory=dict)  # that their expressions read
    slopes: dict[tuple[Variable, str], pl.Expr | None] = field(default_factory=dict)

    def column(self, name: str) -> Variable:
        if name not in self.columns:
            ref = Ref(name, self.inputs.schema[name])
            self.columns[name] = self.inputs.add("x", ref, "beside")
        return self.columns[name]

    def readers(self, name: str) -> list[Variable]:
        return [each for each in with_sources(movable(self.design)) if name in each.reads]

    def allow(self, name: str, *, sloped: bool) -> None:
        """Get ready to set a column, and maybe to differentiate by it, or raise."""
        if any(name in factor.reads for factor in self.design.absorbed):
            raise ValueError(
                f"{name!r} is absorbed, so its effects have no standard errors; write C({name})"
            )
        schema = self.inputs.schema
        for variable in self.readers(name):
            if (expr := variable.ref.expr) is None or variable.ref.is_column:
                continue
            if not is_replayable(expr, schema):
                raise self._refusal(variable, f"computed again for another {name!r}")
            if (
                variable.role == "level"
                and variable.dtype != pl.Boolean
                and variable.reads.keys() - {name}
            ):
                raise ValueError(
                    f"the levels of {variable.ref.name!r} come from several columns, so {name!r} "
                    "cannot change alone; write an interaction, as in C(a):C(b)"
                )
            for each in variable.reads:
                self.column(each)
            try:
                self.slopes[variable, name] = derivative(expr, name, schema) if sloped else None
            except NoDerivativeError:
                raise self._refusal(variable, f"differentiated by {name!r}") from None

    def _refusal(self, variable: Variable, how: str) -> ValueError:
        return ValueError(
            f"the term {variable.ref.name!r} is a Polars expression that cannot be {how}. Write "
            f"the model as a formula, such as {as_formula(self.design)!r}. A lag or another "
            "window of rows must be a column of its own."
        )

    def steps(self, name: str) -> list[Variable]:
        """The variables that change with a column only by jumps."""
        return [v for v in movable(self.design) if name in v.reads and not self._moves(v, name)]

    def _moves(self, variable: Variable, name: str) -> bool:
        if (recipe := variable.ref.recipe) is None:
            plain = variable.ref.is_column and variable.role == "number" and name in variable.reads
            return plain or self.slopes.get((variable, name)) is not None
        partials = _partials(recipe) if isinstance(recipe.how, pl.Expr) else {0: None}
        flat = getattr(recipe.how, "degree", 1) == 0
        return not flat and any(self._moves(variable.sources[i], name) for i in partials)


def _partials(recipe: Recipe) -> dict[int, pl.Expr]:
    """Arithmetic's derivative by each of its sources."""
    assert isinstance(recipe.how, pl.Expr)
    schema = {str(i): pl.Float64() for i in range(len(recipe.sources))}
    found = {i: derivative(recipe.how, name, schema) for i, name in enumerate(schema)}
    return {i: slope for i, slope in found.items() if slope is not None}


def slots_of(variable: Variable, fit: Fit) -> list[str]:
    """Those that the regressors read."""
    if variable.role == "level":
        return [_levels(variable, fit).slot]
    return [*variable.basis] or [variable.slot]


def _levels(variable: Variable, fit: Fit) -> Levels:
    return next(each for each in fit.x.levels if each.variable is variable)


class Mover:
    """Computes variables again. What differs between a group's rows extends its `engine`."""

    def __init__(self, replay: Replay, fit: Fit, engine: Engine) -> None:
        self._columns, self._slopes, self._schema = (
            replay.columns,
            replay.slopes,
            replay.inputs.schema,
        )
        self._variables, self._fit, self.engine = movable(replay.design), fit, engine
        self._numbers = count()
        self._known: dict[object, tuple[Settings, list[Place]]] = {}

    def values(self, settings: Settings) -> dict[str, Place]:
        """By slot, the variables that these settings change."""
        moved = (each for each in self._variables if each.reads.keys() & settings.keys())
        return {
            slot: place
            for each in moved
            for slot, place in zip(
                slots_of(each, self._fit), self._value(each, settings), strict=True
            )
        }

    def tangents(self, settings: Settings, name: str, *, relative: bool) -> dict[str, Products]:
        """By slot, the derivatives by a column, or if `relative` by its logarithm."""
        return {
            slot: products
            for each in self._variables
            if name in each.reads and each.role != "level"
            for slot, products in zip(
                slots_of(each, self._fit),
                self._tangent(each, settings, name, relative),
                strict=True,
            )
        }

    def _once(
        self, key: object, variable: Variable, settings: Settings, make: Callable[[], list[Place]]
    ) -> list[Place]:
        key = (key, variable, *(id(settings.get(name)) for name in variable.reads))
        if key not in self._known:
            self._known[key] = settings, make()  # It keeps them, so that their ids stay theirs.
        return self._known[key][1]

    def _value(self, variable: Variable, settings: Settings) -> list[Place]:
        if not variable.reads.keys() & settings.keys():
            return [*slots_of(variable, self._fit)]
        ref = variable.ref
        if ref.recipe is not None:
            return self._once("", variable, settings, lambda: self._made(variable, settings))
        expr = exactly(ref.name) if ref.expr is None else ref.expr
        return self._once("", variable, settings, lambda: self._evaluated(variable, expr, settings))

    def _tangent(
        self, variable: Variable, settings: Settings, name: str, relative: bool
    ) -> list[Products]:
        if name not in variable.reads:
            return [[]]
        if (recipe := variable.ref.recipe) is None:
            if variable.ref.is_column:
                return [[tuple(self._value(variable, settings)) if relative else ()]]
            if (slope := self._slopes[variable, name]) is None:
                return [[]]
            if relative:  # At 0, this is the limit for a root, whose slope is infinite there.
                x = exactly(name).cast(pl.Float64)
                slope = pl.when(x == 0).then(0.0).otherwise(slope * x)
            found = self._once(
                name, variable, settings, lambda: self._evaluated(variable, slope, settings)
            )
            return [[tuple(found)]]
        inner = [self._tangent(each, settings, name, relative)[0] for each in variable.sources]
        if not isinstance(recipe.how, pl.Expr):
            own = self._once("/", variable, settings, lambda: self._made(variable, settings, True))
            return [[(place, *each) for each in inner[0]] for place in own]
        total: Products = []
        for i, partial in _partials(recipe).items():
            if inner[i]:
                ref = replace(variable.ref, recipe=recipe._replace(how=partial))
                (place,) = self._made(replace(variable, ref=ref), settings)
                total += [(place, *each) for each in inner[i]]
        return [total]

    def _slot(self) -> str:
        return f"{_MOVED}{next(self._numbers)}"

    def _named(self, places: Sequence[Place]) -> list[Place]:
        return [each if isinstance(each, str) else each.alias(self._slot()) for each in places]

    def _run(self, step: Step, places: Sequence[Place], outputs: Sequence[str]) -> list[Place]:
        """A step's outputs, which have one value in each group if all that it reads has."""
        given = [each for each in places if isinstance(each, pl.Series)]
        keys = self.engine.groups.keys
        table = keys if keys.width else pl.DataFrame({_MOVED: [0]})
        table = table.with_columns(pl.lit(e).first() if len(e) == 1 else e for e in given)
        if len(given) == len(places):
            return [*collect(step(table.lazy()).select(outputs), "in-memory").get_columns()]

        def with_given(frame: pl.LazyFrame) -> pl.LazyFrame:
            if given and keys.width:
                return step(join_groups(frame, table, keys.columns))
            return step(frame.with_columns(pl.lit(each).first() for each in given))

        self.engine = self.engine.extend(with_given)
        return [*outputs]

    def _evaluated(self, variable: Variable, expr: pl.Expr, settings: Settings) -> list[Place]:
        """An expression of the frame's columns, as a number or as the code of a level."""
        names = columns_read(expr, self._schema)
        places = self._named(
            [settings[n] if n in settings else self._columns[n].slot for n in names]
        )
        slots = [each if isinstance(each, str) else each.name for each in places]
        dtypes = [(settings[n] if n in settings else self._columns[n]).dtype for n in names]
        schema = dict(zip(slots, dtypes, strict=True))
        expr = reading(expr, dict(zip(names, slots, strict=True)), self._schema)
        ref = Ref(variable.ref.name, dtypes_of(expr, schema)[0], expr)
        moved = Variable.of(self._slot(), ref, variable.role, schema).respelled(variable.spellings)
        value = prepared_value(moved)
        if variable.role != "level":
            return self._run(lambda frame: frame.with_columns(value), places, [moved.slot])
        levels = replace(_levels(variable, self._fit), variable=moved)
        if not is_text(moved.dtype):
            value = converted(value, moved.dtype, levels.values.dtype).alias(moved.slot)
        return self._run(
            lambda frame: levels.encode(frame.with_columns(value)), places, [levels.slot]
        )

    def _made(self, variable: Variable, settings: Settings, sloped: bool = False) -> list[Place]:
        """A recipe's columns with the numbers that the fit learned, or a transform's slopes."""
        places = self._named([self._value(each, settings)[0] for each in variable.sources])
        sources = tuple(
            old
            if isinstance(new, str) and new == old.slot
            else replace(old, slot=new if isinstance(new, str) else new.name, dtype=pl.Float64())
            for old, new in zip(variable.sources, places, strict=True)
        )
        moved, learned = replace(variable, slot=self._slot(), sources=sources), self._fit.x.learned
        numbers = {moved: learned.numbers[variable]} if variable.learns else {}
        work = 0 if all(isinstance(each, pl.Series) for each in places) else self._fit.n_obs.sum()
        step = Learned(learned.keys, numbers).step(moved, work, sloped=sloped)
        return self._run(step, places, [*moved.basis] or [moved.slot])
