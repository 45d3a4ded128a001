"""The functions of a formula that learn from the data, as their arguments describe them."""

import ast
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from polars_het.common import checks
from polars_het.model.limits import MAX_TERMS

_MAX_DEGREE = 20
_R_NAMES = {"TRUE": True, "FALSE": False, "NULL": None}


@dataclass(frozen=True)
class Scale:
    center: bool
    scale: bool
    ddof: int


@dataclass(frozen=True)
class Poly:
    degree: int
    raw: bool


@dataclass(frozen=True)
class Spline:
    kind: Literal["bs", "ns", "cr"]
    degree: int
    n_knots: int  # between the bounds
    knots: tuple[float, ...] | None  # None for quantiles
    bounds: tuple[float | None, float | None]  # None for the least and the greatest value
    whole: bool  # whether its columns span the constant

    @property
    def width(self) -> int:
        return self.n_knots + (self.degree if self.kind == "bs" else 1) + self.whole

    @property
    def is_centred(self) -> bool:
        return self.kind == "cr" and not self.whole


Transform: TypeAlias = Scale | Poly | Spline


def labels_of(transform: object) -> range:
    """The numbers of a basis's columns, as statsmodels has them. A single column has none."""
    if isinstance(transform, Poly):
        return range(1, transform.degree + 1)
    return range(transform.width if isinstance(transform, Spline) else 0)


def learns(transform: object) -> bool:
    if isinstance(transform, Spline):
        return transform.knots is None or None in transform.bounds or transform.is_centred
    return isinstance(transform, Scale) or (isinstance(transform, Poly) and not transform.raw)


def _count(name: str, value: Any, least: int, most: int) -> int:
    checks.count(name, value, least)
    if value > most:
        raise ValueError(f"`{name}` may be at most {most:,}")
    return int(value)


def _place(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"`{name}` takes finite numbers; got {value!r}")
    return float(value)


def _scale(center: Any = True, scale: Any = True, ddof: Any = 1) -> Scale:
    checks.flag("center", center)
    checks.flag("scale", scale)
    return Scale(center, scale, _count("ddof", ddof, 0, 1))


def _poly(degree: Any = 1, raw: Any = False) -> Poly:
    checks.flag("raw", raw)
    return Poly(_count("degree", degree, 1, _MAX_DEGREE), raw)


def _spline(
    kind: Literal["bs", "ns", "cr"], degree: int, df: Any, knots: Any, whole: Any, *limits: Any
) -> Spline:
    checks.flag("include_intercept", whole)
    low, high = (
        None if value is None else _place(name, value)
        for name, value in zip(("lower_bound", "upper_bound"), limits, strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise ValueError("`lower_bound` must be below `upper_bound`")
    least = Spline(kind, degree, 0, (), (low, high), whole).width
    if knots is None and df is not None:
        count = _count("df", df, least, MAX_TERMS) - least
        return Spline(kind, degree, count, None if count else (), (low, high), whole)
    listed = () if knots is None else knots if isinstance(knots, list | tuple) else [knots]
    places = tuple(sorted(_place("knots", knot) for knot in listed))
    if df is not None and df != least + len(places):
        raise ValueError(f"its knots give {least + len(places)} columns, and `df` is {df!r}")
    if any((low is not None and k <= low) or (high is not None and k >= high) for k in places):
        raise ValueError("`knots` must lie between the bounds")
    return Spline(kind, degree, len(places), places, (low, high), whole)


def _bs(
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Spline:
    degree = _count("degree", degree, 0, _MAX_DEGREE)
    spline = _spline("bs", degree, df, knots, include_intercept, lower_bound, upper_bound)
    if not spline.width:
        raise ValueError("it has no columns; give `df` or `knots`")
    return spline


def _ns(
    df: Any = None,
    knots: Any = None,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Spline:
    return _spline("ns", 3, df, knots, include_intercept, lower_bound, upper_bound)


def _cr(
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
) -> Spline:
    checks.choice("constraints", constraints, (None, "center"))
    return _spline("cr", 3, df, knots, constraints is None, lower_bound, upper_bound)


TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "center": lambda: Scale(True, False, 0),
    "scale": _scale,
    "standardize": lambda ddof=0: _scale(ddof=ddof),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": _cr,
}


def _literal(node: ast.expr) -> object:
    match node:
        case ast.Name(name) if name in _R_NAMES:
            return _R_NAMES[name]
        case ast.Call(ast.Name("c"), items, []) | ast.List(items) | ast.Tuple(items):
            return [_literal(item) for item in items]
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(
            f"it takes one column, and then options that are written out; got {ast.unparse(node)}"
        ) from None


def read_transform(name: str, call: ast.Call) -> Transform:
    """The transform of the arguments after the first, or a ValueError or TypeError with why not."""
    make = TRANSFORMS[name]
    signature = inspect.signature(make)
    options = {str(each.arg): _literal(each.value) for each in call.keywords}
    given = list(map(_literal, call.args[1:]))
    names = list(signature.parameters)
    if not call.args or len(given) > len(names) or not set(options) <= set(names[len(given) :]):
        usage = ["x", *(f"{p.name}={p.default!r}" for p in signature.parameters.values())]
        raise ValueError(f"it is written {name}({', '.join(usage)})")
    return make(*given, **options)
