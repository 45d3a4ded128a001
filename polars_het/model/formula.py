"""Formulas. `formulaic` splits one into terms, and each factor is translated, never evaluated."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, TypeGuard

import polars as pl

from polars_het.common import checks
from polars_het.model.dtypes import is_label, is_text
from polars_het.model.formula_parts import parts_of
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.transforms import TRANSFORMS, labels_of, read_transform
from polars_het.model.translator import Translator, function_name
from polars_het.model.variables import Recipe, Ref, Variable, exactly, require_columns
from polars_het.model.written import Products, Written, add_responses

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")

_NAMES = re.compile(
    r"""`([^`]*)`|Q\((?:'([^']*)'|"([^"]*)")|'.*?'|".*?"|\d[\w.]*|([\w.]++)(?!\s*[(=])"""
)


def parse_formula(text: str, inputs: Inputs) -> Written:
    try:
        return _parse(text, inputs)
    except RecursionError:
        raise ValueError(
            f"the formula {text[:60] + '...'!r} is nested too deeply; compute its longest term as "
            "a column first"
        ) from None


def _split(text: str, inputs: Inputs) -> tuple[Any, Any, Any]:
    """formulaic's terms of the responses, the regressors and the absorbed effects."""
    formulaic = checks.optional_module("formulaic", extra="formula", purpose="a formula")
    from polars_het.model.formula_terms import NAME, BoundedParser

    # For `.`, formulaic overlooks a column of the response in `scale(y)` or with a dot in its name.
    taken = {"".join(names) for names in _NAMES.findall(text.partition("~")[0])}
    available = [NAME + name for name in inputs.schema if name not in inputs.reserved | taken]
    context = {"__formulaic_variables_available__": available}
    try:
        formula = formulaic.Formula(
            text, _parser=BoundedParser(), _ordering="none", _context=context
        )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(
            f"the formula {text!r} cannot be read: {_advice(text, inputs.schema)}{reason}"
        ) from error
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if left is None:
        raise ValueError(f"the formula {text!r} has no response; write it as 'y ~ terms'")
    parts: list[Any] = list(right) if isinstance(right, tuple) else [right]
    if len(parts) > 2 or not all(isinstance(p, formulaic.SimpleFormula) for p in (left, *parts)):
        raise ValueError(
            f"the formula {text!r} must be 'response ~ terms', or 'response ~ terms | effects'; "
            "further parts after `|` are not supported"
        )
    if not len(left) or any(len(term.factors) != 1 or str(term) == "1" for term in left):
        raise ValueError(
            f"the formula {text!r} needs one response, or several joined by +; wrap arithmetic "
            "in I(...)"
        )
    regressors = sorted(parts[0], key=lambda term: term.degree)
    return left, regressors, [term for part in parts[1:] for term in part if str(term) != "1"]


def _parse(whole: str, inputs: Inputs) -> Written:
    text, *sides = parts_of(whole)
    inputs.reserved |= {"".join(names) for side in sides for names in _NAMES.findall(side or "")}
    left, right, effects = _split(text, inputs)
    for term in effects:
        parts = [_factor(factor, inputs.schema)[0] for factor in term.factors]
        if odd := [part.name for part in parts if part.recipe or not is_label(part.dtype)]:
            raise ValueError(f"the absorbed effect {odd[0]!r} must be a column of labels")
        inputs.add("absorb", interaction(parts) if len(parts) > 1 else parts[0], "label")
    refs = [_factor(term.factors[0], inputs.schema)[0] for term in left]
    response = add_responses(inputs, refs, several=len(refs) > 1)
    if response.basis:
        raise ValueError(f"the formula {text!r} needs one response, and not a basis")

    @cache
    def variable(factor: Any) -> Variable:
        ref, categorical = _factor(factor, inputs.schema)
        # As in R and statsmodels, a Boolean in a formula is a categorical.
        is_level = categorical or is_text(ref.dtype) or ref.dtype == pl.Boolean
        return inputs.add("x", ref, "level" if is_level else "number")

    check_term_count(len(right), "the formula", "use fewer regressors or interactions")

    def products(terms: Iterable[Any]) -> Products:
        # An effect's columns, which `.` brings in again, are no regressors.
        return [
            tuple(map(variable, term.factors))
            for term in terms
            if str(term) != "1"
            and not any(set(term.factors) <= set(effect.factors) for effect in effects)
        ]

    offsets = [term for term in right if any(f.expr.startswith("offset(") for f in term.factors)]
    offset = _offset(offsets, inputs, whole) if offsets else None
    written = Written(
        response, products(t for t in right if t not in offsets), "1" in map(str, right)
    )
    first, second = (
        side and products(_split(f"{text.partition('~')[0]} ~ {side}", inputs)[1]) for side in sides
    )
    return written._replace(
        endogenous=None if first is None else first or [], instruments=second or None, offset=offset
    )


def _offset(terms: Sequence[Any], inputs: Inputs, text: str) -> Variable:
    factor, *others = (factor for term in terms for factor in term.factors)
    ref = None if others else translate(f"I{factor.expr.removeprefix('offset')}", inputs.schema)[0]
    if ref is None or ref.recipe is not None:
        raise ValueError(
            f"the formula {text!r} may have one offset, as a term of its own that learns nothing"
        )
    return inputs.add("offset", ref, "number")


def interaction(parts: Sequence[Ref]) -> Ref:
    """An effect with a level for each combination of the parts' levels."""
    fields = [(exactly(p.name) if p.expr is None else p.expr).alias(p.name) for p in parts]
    dtype = pl.Struct({part.name: part.dtype for part in parts})
    return Ref(":".join(part.name for part in parts), dtype, pl.struct(fields), "formula")


def _advice(text: str, columns: Iterable[str]) -> str:
    """A hint for a formula that fails because of a habit from elsewhere."""
    bare = _QUOTED.sub("", text)
    if odd := [name for name in columns if not name.isidentifier() and name and name in bare]:
        return f"put such a name in backticks, as in `{max(odd, key=len)}`. "
    return ""


def _factor(factor: Any, schema: Mapping[str, pl.DataType]) -> tuple[Ref, bool]:
    """The factor's column, and whether C() declares it categorical."""
    name, kind = factor.expr, factor.eval_method.value
    if kind == "lookup":
        name = name[1:]  # after its mark
        require_columns("formula", [name], schema)
        return Ref(name, schema[name]), False
    if kind != "python":
        raise Translator(name, schema).unsupported("a constant cannot be a factor; write I(2 * x)")
    return translate(name, schema)


def translate(name: str, schema: Mapping[str, pl.DataType]) -> tuple[Ref, bool]:
    """The same, from the text of a factor that is a call."""
    translator = Translator(name, schema)
    code = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", name)
    node = ast.parse(code, mode="eval").body
    categorical = isinstance(node, ast.Call) and function_name(node) == "C"
    base = None
    if isinstance(node, ast.Call) and categorical:
        if len(node.args) != 1 or node.keywords:
            base = _chosen_base(node, translator)
        node = node.args[0]
    if _has_transform(node):
        ref = _derived(node, name, translator)
        if categorical or ref.dtype != pl.Float64:
            raise translator.unsupported(
                "a categorical cannot depend on what is learned; make it a column first"
            )
        return ref, False
    expr = translator.value(node)
    if not translator.read:
        raise translator.unsupported("it uses no column")
    dtype = translator.dtype(expr)
    if categorical and dtype == pl.String:
        dtype = pl.Categorical()  # Its values may then look like numbers.
    if base is not None and dtype == pl.Boolean:
        raise translator.unsupported("a Boolean's base is False; negate it, as in I(x == False)")
    return Ref(name, dtype, expr, "formula", base=base), categorical


def _chosen_base(call: ast.Call, translator: Translator) -> object:
    match call:
        case ast.Call(_, [_, ast.Call(ast.Name("Treatment")) as contrast], []):
            named = [each.value for each in contrast.keywords if each.arg == "reference"]
            if len(given := [*contrast.args, *named]) == 1:
                with suppress(ValueError):
                    if isinstance(base := ast.literal_eval(given[0]), str | int | float):
                        return base
    raise translator.unsupported("the only contrast is a base level: C(x, Treatment('west'))")


def _is_transform(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and function_name(node) in TRANSFORMS


def _has_transform(node: ast.expr) -> bool:
    return any(map(_is_transform, ast.walk(node)))


def _derived(node: ast.expr, name: str, outer: Translator) -> Ref:
    """A transform, or arithmetic that has one in it."""
    if _is_transform(node):
        try:
            transform = read_transform(function_name(node), node)
        except (TypeError, ValueError, OverflowError) as error:
            raise outer.unsupported(str(error)) from None
        recipe = Recipe(transform, (_source(node.args[0], outer),))
        return Ref(name, pl.Float64(), origin="formula", recipe=recipe)
    arithmetic = _OverSources(outer)
    expr = arithmetic.value(node)
    recipe = Recipe(expr, tuple(arithmetic.sources))
    return Ref(name, arithmetic.dtype(expr), origin="formula", recipe=recipe)


def _source(node: ast.expr, outer: Translator) -> Ref:
    """One number for each row, from which a recipe starts."""
    name = ast.unparse(node)
    if _has_transform(node):
        ref = _derived(node, name, outer)
        if ref.recipe and labels_of(ref.recipe.how):
            raise outer.unsupported(f"{name} is several columns, and so can only be a whole factor")
        return replace(ref, dtype=pl.Float64())
    own = Translator(outer.term, outer.schema)
    own.number(node)
    if not own.read:
        raise outer.unsupported(f"{name} uses no column")
    expr = own.value(node)
    if expr.meta.is_column():
        return Ref(expr.meta.output_name(), own.dtype(expr))
    return Ref(name, own.dtype(expr), expr, "formula")


class _OverSources(Translator):
    """Each transform, and each largest part that has none, becomes a source."""

    def __init__(self, outer: Translator) -> None:
        super().__init__(outer.term, {})
        self.outer, self.sources = outer, list[Ref]()

    def value(self, node: ast.expr) -> pl.Expr:
        if not _has_transform(node):
            plain = Translator(self.term, self.outer.schema)
            constant = plain.value(node)
            if not plain.read:
                return constant
        elif not _is_transform(node):
            return super().value(node)
        name = str(len(self.sources))
        self.sources.append(source := _source(node, self.outer))
        self.schema = {**self.schema, name: pl.Float64()}
        return self.column(name) != 0 if source.dtype == pl.Boolean else self.column(name)
