"""Formulas. `formulaic` splits one into terms, and each factor is translated, never evaluated."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, TypeGuard

import polars as pl

from polars_het.common import checks
from polars_het.model.dtypes import as_number, is_quantity, is_text
from polars_het.model.expressions import dtypes_of
from polars_het.model.inputs import Inputs
from polars_het.model.limits import check_term_count
from polars_het.model.transforms import TRANSFORMS, labels_of, read_transform
from polars_het.model.variables import Recipe, Ref, Variable, is_pattern, require_columns

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: lambda value: value,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "log": pl.Expr.log, "log2": lambda value: value.log(2), "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p, "exp": pl.Expr.exp, "sqrt": pl.Expr.sqrt, "abs": pl.Expr.abs,
    "square": lambda value: value**2, "sin": pl.Expr.sin, "cos": pl.Expr.cos, "tan": pl.Expr.tan,
    "arcsinh": pl.Expr.arcsinh, "floor": pl.Expr.floor, "ceil": pl.Expr.ceil,
}  # fmt: skip
_ELSEWHERE = {"factor": "C", "as_factor": "C", "as.factor": "C", "i": "C", "ln": "log"}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")

_TRANSFORMED = re.compile(rf"\b({'|'.join(TRANSFORMS)})\s*\(")
_NAMES = re.compile(r"""`([^`]*)`|'([^']*)'|"([^"]*)"|\b(\w+)\b(?!\s*[(=.])""")


def parse_formula(text: str, inputs: Inputs) -> tuple[Variable, list[tuple[Variable, ...]], bool]:
    """The response, the products of variables that are the terms, and whether 1 is among them."""
    try:
        return _parse(text, inputs)
    except RecursionError:
        raise ValueError(
            f"the formula {text[:60] + '...'!r} is nested too deeply; compute its longest term as "
            "a column first"
        ) from None


def _parse(text: str, inputs: Inputs) -> tuple[Variable, list[tuple[Variable, ...]], bool]:
    formulaic = checks.optional_module("formulaic", extra="formula", purpose="a formula")
    from polars_het.model.formula_terms import BoundedParser

    # formulaic does not see the columns inside its own transforms, as in `scale(y) ~ .`.
    inside = _TRANSFORMED.search(text.partition("~")[0])
    taken = {"".join(names) for names in _NAMES.findall(inside.string if inside else "")}
    available = [name for name in inputs.schema if name not in inputs.reserved | taken]
    context = {"__formulaic_variables_available__": available}
    try:
        formula = formulaic.Formula(text, _parser=BoundedParser(), _context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(
            f"the formula {text!r} cannot be read: {_advice(text, inputs.schema)}{reason}"
        ) from error
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if left is None:
        raise ValueError(f"the formula {text!r} has no response; write it as 'y ~ terms'")
    parts: list[Any] = list(right) if isinstance(right, tuple) else [right]
    right, after = parts[0], parts[1:]
    if len(after) > 1 or not all(
        isinstance(p, formulaic.SimpleFormula) for p in (left, right, *after)
    ):
        raise ValueError(
            f"the formula {text!r} must be 'response ~ terms', or 'response ~ terms | effects'; "
            "further parts after `|` are not supported"
        )
    assert right is not None
    for term in (term for part in after for term in part if str(term) != "1"):
        if len(term.factors) > 1:
            raise ValueError(
                f"the absorbed effect {str(term)!r} must be one column; combine its columns "
                "first, as with `pl.format`"
            )
        if (effect := _factor(term.factors[0], inputs.schema)[0]).recipe:
            raise ValueError(f"the absorbed effect {effect.name!r} must be a column of labels")
        inputs.add("absorb", effect, "label")
    if len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(f"the formula {text!r} needs one response; wrap arithmetic in I(...)")
    response = inputs.add("y", _factor(left[0].factors[0], inputs.schema)[0], "number")
    if response.basis:
        raise ValueError(f"the formula {text!r} needs one response, and not a basis")

    @cache
    def variable(factor: Any) -> Variable:
        ref, categorical = _factor(factor, inputs.schema)
        # As in R and statsmodels, a Boolean in a formula is a categorical.
        is_level = categorical or is_text(ref.dtype) or ref.dtype == pl.Boolean
        return inputs.add("x", ref, "level" if is_level else "number")

    effects = {str(term) for part in after for term in part}  # which `.` would bring in again
    terms = [term for term in right if str(term) != "1"]
    constant, terms = len(terms) < len(right), [t for t in terms if str(t) not in effects]
    check_term_count(len(right), "the formula", "use fewer regressors or interactions")
    products = [tuple(map(variable, term.factors)) for term in terms]
    return response, products, constant


def _advice(text: str, columns: Iterable[str]) -> str:
    """For a formula that fails because of a habit from elsewhere."""
    bare = _QUOTED.sub("", text)
    if odd := [name for name in columns if not name.isidentifier() and name and name in bare]:
        return f"put such a name in backticks, as in `{max(odd, key=len)}`. "
    if bare.count("~") > 1:
        return "there are no instruments. "
    if "^" in bare.partition("|")[2]:
        return "combine the columns of an absorbed effect first, as with `pl.format`. "
    return ""


def _factor(factor: Any, schema: Mapping[str, pl.DataType]) -> tuple[Ref, bool]:
    """The factor's column, and whether C() declares it categorical."""
    name, kind = factor.expr, factor.eval_method.value
    if kind == "lookup":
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
    categorical = isinstance(node, ast.Call) and _function_name(node) == "C"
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


def _chosen_base(call: ast.Call, translator: "Translator") -> object:
    match call:
        case ast.Call(_, [_, ast.Call(ast.Name("Treatment")) as contrast], []):
            named = [each.value for each in contrast.keywords if each.arg == "reference"]
            if len(given := [*contrast.args, *named]) == 1:
                with suppress(ValueError):
                    if isinstance(base := ast.literal_eval(given[0]), str | int | float):
                        return base
    raise translator.unsupported("the only contrast is a base level: C(x, Treatment('west'))")


def _function_name(call: ast.Call) -> str:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(call.func))


class Translator:
    def __init__(self, term: str, schema: Mapping[str, pl.DataType]) -> None:
        self.term, self.schema = term, schema
        self.read: set[str] = set()

    def unsupported(self, reason: str) -> ValueError:
        return ValueError(f"the formula's term {self.term!r} is not supported: {reason}")

    def dtype(self, expr: pl.Expr) -> pl.DataType:
        try:
            return dtypes_of(expr, {name: self.schema[name] for name in self.read})[0]
        except pl.exceptions.PolarsError as error:
            raise self.unsupported(str(error).splitlines()[0]) from error

    def column(self, name: str) -> pl.Expr:
        require_columns("formula", [name], self.schema)
        self.read.add(name)
        if is_pattern(name):
            return pl.col("^" + "".join(f"\\x{{{ord(letter):x}}}" for letter in name) + "$")
        return pl.col(name)

    def number(self, node: ast.expr) -> pl.Expr:
        expr = self.value(node)
        if not is_quantity(dtype := self.dtype(expr)):
            raise self.unsupported(
                f"{ast.unparse(node)} is {dtype}, and not a number; parse it first"
            )
        return expr if dtype.is_numeric() else as_number(expr, dtype)

    def constant(self, node: ast.expr) -> float | None:
        """The value of arithmetic on numbers alone, which Python does without overflow."""
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return number if abs(number) < 2**63 else float(number)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                values = [self.constant(operand)]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                values = [last := self.constant(right)]
                values.insert(0, None if last is None else self.constant(left))
            case _:
                return None
        if None in values:
            return None
        try:
            rounded = float(_OPERATORS[type(op)](*(float(value or 0) for value in values)))
        except (ArithmeticError, TypeError):
            raise self.unsupported(f"{ast.unparse(node)} is not a finite number") from None
        return _OPERATORS[type(op)](*values) if abs(rounded) < 2**63 else rounded

    def value(self, node: ast.expr) -> pl.Expr:
        if (number := self.constant(node)) is not None:
            return pl.lit(number)
        match node:
            case ast.Name(name):
                return self.column(name)
            case ast.Constant(bool() | str() as constant):
                return pl.lit(constant)
            case ast.Attribute() if ast.unparse(node) in ("np.pi", "numpy.pi"):
                return pl.lit(math.pi)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], self.number(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], self.number(left), self.number(right))
            case ast.BinOp(_, ast.BitXor(), _):
                raise self.unsupported("write a power as `**`")
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return self.apply(_LOGIC[type(op)], self.value(left), self.value(right))
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _LOGIC:
                return self.apply(_LOGIC[type(comparison)], self.missing(left), self.missing(right))
            case ast.Call(_, [argument], []):
                function = _function_name(node)
                if function == "I":
                    return self.value(argument)
                if function == "Q" and isinstance(argument, ast.Constant):
                    return self.column(str(argument.value))
                if function in _ELSEWHERE:
                    raise self.unsupported(f"write {_ELSEWHERE[function]}(...)")
                if function in _FUNCTIONS:
                    return _FUNCTIONS[function](self.number(argument))
            case ast.Call() if _function_name(node) in ("relevel", "i"):
                raise self.unsupported("write C(x, Treatment('west'))")
            case ast.Call(_, [base, exponent], []) if _function_name(node) == "power":
                return self.number(base) ** self.number(exponent)
        raise self.unsupported(
            f"a formula has arithmetic in I(), C(), {', '.join([*TRANSFORMS, *_FUNCTIONS])} and "
            "power. For anything else, pass a Polars expression in `x`."
        )

    def missing(self, node: ast.expr) -> pl.Expr:
        """The value with null for NaN, which Polars would compare as the largest number."""
        expr = self.value(node)
        return expr.fill_nan(None) if self.dtype(expr).is_float() else expr

    @staticmethod
    def apply(function: Callable[..., Any], *operands: pl.Expr) -> pl.Expr:
        result: pl.Expr = function(*operands)
        return result


def _is_transform(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and _function_name(node) in TRANSFORMS


def _has_transform(node: ast.expr) -> bool:
    return any(map(_is_transform, ast.walk(node)))


def _derived(node: ast.expr, name: str, outer: Translator) -> Ref:
    """A transform, or arithmetic that has one in it."""
    if _is_transform(node):
        try:
            transform = read_transform(_function_name(node), node)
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
