"""Column arguments resolved against a schema, and the typed account of each."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import polars as pl

from polars_het.common.checks import suggestion
from polars_het.model.arguments import is_list
from polars_het.model.dtypes import REST, as_label, exceeds_float, is_text, resolution_of, unit_of
from polars_het.model.expression_trees import FITTED, columns_read, dtypes_of, root_names, separate
from polars_het.model.logarithms import with_domain_errors
from polars_het.model.resolution import coarsest
from polars_het.model.spellings import joined, spellings_of
from polars_het.model.transforms import Transform, labels_of, learns
from polars_het.model.widening import Purpose, widen

PREFIX = "__het_"
USABLE = f"{PREFIX}usable"

Role: TypeAlias = Literal["key", "segment", "number", "weight", "time", "level", "label", "beside"]


class Recipe(NamedTuple):
    """How a term is made once its group's rows have been seen, as `poly(x, 2)` is."""

    how: Transform | pl.Expr  # An expression reads its sources as the columns "0", "1"…
    sources: tuple["Ref", ...]


@dataclass(frozen=True, eq=False)
class Ref:
    """One column that a call names. With no `expr` or `recipe` it is the frame's column `name`."""

    name: str
    dtype: pl.DataType
    expr: pl.Expr | None = None
    origin: Literal["call", "formula", "lost"] = "call"  # of `expr`, which a stored fit loses
    text: str | None = None  # how a lost expression printed
    base: object = None  # the level that a formula chose as a categorical's base
    recipe: Recipe | None = None

    @property
    def roots(self) -> list[str]:
        if self.recipe is not None:
            return [root for source in self.recipe.sources for root in source.roots]
        return [self.name] if self.expr is None else root_names(self.expr)

    @property
    def is_column(self) -> bool:
        if self.recipe is not None:
            return False
        return self.expr is None or _bare(self.expr).meta.is_column()

    @property
    def uses_fitted(self) -> bool:
        return self.expr is not None and FITTED in self.roots

    @property
    def is_fitted(self) -> bool:
        return self.uses_fitted and self.is_column

    @property
    def printed(self) -> str | None:
        """Its expression as text, which tells it from another of the same name."""
        return self.text if self.expr is None else str(_bare(self.expr))

    def same_as(self, other: "Ref") -> bool:
        if self.recipe and other.recipe:
            return self.name == other.name
        if self.expr is None or other.expr is None:
            return self.is_column and other.is_column and self.roots == other.roots
        return _bare(self.expr).meta.eq(_bare(other.expr))


class Mixed(NamedTuple):
    """The key that tells apart the columns in one slot, and their rounding."""

    key: str
    resolutions: Mapping[str, float | None]  # None for one that has a `rest`


@dataclass(frozen=True, eq=False)
class Variable:
    """All that is known of one input before a row is read.

    Every engine, `predict` and a stored fit take an input's meaning from here.
    """

    slot: str  # its name in the prepared frame, which cannot clash with the user's
    ref: Ref
    role: Role
    value: pl.Expr  # with arithmetic that cannot overflow
    dtype: pl.DataType  # of `value`
    reads: Mapping[str, pl.DataType]  # the columns of the frame that it is made from
    resolution: float  # its relative rounding, if it comes from floats narrower than Float64
    sources: tuple["Variable", ...] = ()  # those of its recipe
    mixed: Mixed | None = None
    spellings: Mapping[str, str] = field(default_factory=dict)  # of a column with a collation

    @staticmethod
    def of(
        slot: str, ref: Ref, role: Role, schema: Mapping[str, pl.DataType], *, fitted: bool = True
    ) -> "Variable":
        """The logarithm of a negative number fails a group that is `fitted`, and is else NaN."""
        variable = Variable._as_spelled(slot, ref, role, schema)
        if fitted and ref.expr is not None and variable.dtype.is_float() and role in QUANTITIES:
            variable = replace(variable, value=with_domain_errors(variable.value))
        for name in variable.reads:
            spellings = spellings_of(name, schema)
            if ref.is_column:
                return variable.respelled(spellings, whole=True)
            if joined(spellings):
                raise ValueError(
                    f"{ref.name!r} reads {name!r}, whose collation joins different spellings, and "
                    "a Polars expression would tell them apart; compute it in the relation"
                )
        return variable

    def respelled(self, spellings: Mapping[str, str], *, whole: bool = False) -> "Variable":
        """If they are the `whole` of its source's, a spelling that came later raises."""
        if not spellings or not is_text(self.dtype):
            return self
        text = self.value.cast(pl.String)
        value = text.replace_strict(spellings) if whole else text.replace(spellings)
        return replace(self, value=value, dtype=pl.String(), spellings=spellings)

    @staticmethod
    def _as_spelled(
        slot: str, ref: Ref, role: Role, schema: Mapping[str, pl.DataType]
    ) -> "Variable":
        if ref.expr is None:
            value, dtype = as_label(column(ref.name, schema), ref.dtype)
            return Variable(
                slot, ref, role, value, dtype, {ref.name: ref.dtype}, resolution_of(dtype)
            )
        schema = {**schema, FITTED: pl.Float64()} if ref.uses_fitted else schema
        value = widen(ref.expr, schema, _PURPOSES[role])
        if role == "key" and value is not ref.expr:
            value = value.cast(ref.dtype)  # Results keep that dtype, and an overflow of it raises.
        reads = {name: schema[name] for name in columns_read(ref.expr, schema)}
        resolution = coarsest(ref.expr, schema) if ref.dtype.is_float() else 0.0
        dtype = ref.dtype if value is ref.expr else dtypes_of(value, schema)[0]
        return Variable(slot, ref, role, *as_label(value, dtype), reads, resolution)

    @staticmethod
    def derived(slot: str, ref: Ref, sources: tuple["Variable", ...]) -> "Variable":
        """A recipe's variable. The prepared frame has its sources, and a fit adds its slots."""
        reads = {name: dtype for source in sources for name, dtype in source.reads.items()}
        resolution = max(source.resolution for source in sources)
        return Variable(slot, ref, "number", pl.lit(None), ref.dtype, reads, resolution, sources)

    @property
    def basis(self) -> dict[str, str]:
        """The names of its columns by their slots, if it stands for several."""
        labels = labels_of(self.ref.recipe and self.ref.recipe.how)
        return {f"{self.slot}_{label}": f"{self.ref.name}[{label}]" for label in labels}

    @property
    def learns(self) -> bool:
        """Whether it is a transform that takes numbers from its group's rows."""
        return learns(self.ref.recipe and self.ref.recipe.how)

    @property
    def is_prepared(self) -> bool:
        """Whether its value is known before anything is fitted or learned."""
        return not (self.sources or self.ref.uses_fitted)

    @property
    def unit(self) -> str:
        return unit_of(self.ref.dtype)

    @property
    def rest(self) -> str | None:
        """The slot of the digits that a Float64 cannot hold, if there may be any."""
        wide = (
            self.role in ("number", "time")
            and exceeds_float(self.dtype)
            and not self.ref.uses_fitted
        )
        return self.slot + REST if wide else None


QUANTITIES = ("number", "weight", "time")
_PURPOSES: dict[Role, Purpose] = {
    "number": "quantity",
    "weight": "quantity",
    "time": "quantity",
    "label": "label",
    "beside": "label",
    "segment": "label",
    "key": "name",
    "level": "name",
}


def slot_of(variable: Variable | None) -> str | None:
    return None if variable is None else variable.slot


def with_sources(variables: Iterable[Variable]) -> list[Variable]:
    """These variables, each after all that it is made from."""
    nested = (each for v in variables for each in (*with_sources(v.sources), v))
    return list(dict.fromkeys(nested))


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
    if is_list(spec) and isinstance(spec, Iterable):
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
            elif argument == "formula" and name.startswith("i.") and name[2:] in schema:
                hint = f"for its dummies write C({name[2:]})"
            elif argument == "absorb" and re.search(r"[:^]", name):
                hint += " (Interacted effects are pl.struct('a', 'b'), or in a formula `| a^b`.)"
            elif argument != "y" and re.search(r"[*/^(]", name):
                hint += " (Arithmetic is an expression here, as in 1 / pl.col('x') ** 2.)"
            elif "+" in name or "=" in name:
                hint += " (A formula is one string with a tilde: 'y ~ a + b'.)"
            raise pl.exceptions.ColumnNotFoundError(
                f"`{argument}` names the column {name!r}, which the frame does not have; {hint}"
            )


def _expand(
    argument: str, expr: pl.Expr, schema: Mapping[str, pl.DataType], skip: Collection[str]
) -> list[Ref]:
    require_columns(argument, root_names(expr), schema)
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
    return pl.nth(list(schema).index(name)) if is_pattern(name) else pl.col(name)


def exactly(name: str) -> pl.Expr:
    """The same, in any frame."""
    escaped = "".join(f"\\x{{{ord(letter):x}}}" for letter in name)
    return pl.col(f"^{escaped}$" if is_pattern(name) else name)


def is_pattern(name: str) -> bool:
    return name == "*" or name.startswith("^")
