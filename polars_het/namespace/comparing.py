"""`het.compare`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from polars_het.common import checks
from polars_het.common.tables import GLANCE
from polars_het.inference.glance import glance
from polars_het.inference.hypotheses import columns_named, unknown_term
from polars_het.namespace.base import MEMORY
from polars_het.sources.call import Call
from polars_het.sources.query import Query

if TYPE_CHECKING:
    from polars_het.report.comparison import Column, Comparison


def compare(
    *fits: Any,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    brackets: Literal["std_error", "statistic", "p_value", "conf_int"] | None = "std_error",
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    max_groups: int = 8,
    **named_fits: Any,
) -> "Comparison":
    """Fits side by side, with a column for each, or for each of a fit's groups.

    Fits may be given by name, by position, or in a list or a dict. `stars` are the p-values below
    which an estimate gains one, by default 0.1, 0.05 and 0.01. `terms` chooses and orders the rows,
    and `labels` renames them. The result prints as text, and has `to_markdown()`, `to_latex()`,
    `to_html()` and `to_frame()`.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ")
    >>> het.compare(OLS=fit, FGLS=fit.het.fgls(), terms=["educ"]).to_frame().row(0)
    ('educ', '0.060***', '0.060***')
    """
    from polars_het.report.comparison import BRACKETS, Style, side_by_side

    checks.count("digits", digits, 0)
    checks.count("max_groups", max_groups, 1)
    checks.choice("brackets", brackets, (*BRACKETS, None))
    limits = (0.1, 0.05, 0.01) * stars if isinstance(stars, bool) else stars or ()
    for limit in limits:
        checks.number("stars", limit, 0, 1)
    calls = [(title, _call_of(title, fit)) for title, fit in _titled(fits, named_fits)]
    columns = [each for title, call in calls for each in _columns(title, call, digits, max_groups)]
    if not columns:
        raise ValueError("`compare` needs a fit with a group, as in het.compare(ols, robust)")
    known = list(dict.fromkeys(term for column in columns for term in column.terms))

    def named(name: str) -> list[str]:
        found = [t for _, call in calls for t in columns_named(name, call.model.design, known)]
        if not found:
            raise unknown_term(name, known)
        return list(dict.fromkeys(found))

    wanted = known if terms is None else [terms] if isinstance(terms, str) else terms
    chosen = dict.fromkeys(term for name in wanted for term in named(name))
    renamed: dict[str, str] = {}
    # A label of one column comes last, and so wins over that of its whole term.
    for name, label in sorted((labels or {}).items(), key=lambda pair: pair[0] in known):
        renamed |= {term: _labelled(str(label), name, term) for term in named(name)}
    style = Style(digits, sorted(limits, reverse=True), brackets)
    return side_by_side(columns, list(chosen), renamed, style)


def _labelled(label: str, name: str, term: str) -> str:
    """The label of a whole categorical or basis is followed by the column's level."""
    levels = [
        re.sub(r"^T\.", "", inside)
        for inside in re.findall(r"\[(.*?)\]", term)
        if f"[{inside}]".replace(" ", "") not in name.replace(" ", "")
    ]
    return f"{label}: {', '.join(levels)}" if levels else label


def _titled(fits: Sequence[Any], named: Mapping[str, Any]) -> list[tuple[str, object]]:
    """Fits may also come in a list, or in a dict by their titles."""
    titled: list[tuple[str, object]] = []
    for given in fits:
        if isinstance(given, Mapping):
            titled += [(str(title), fit) for title, fit in given.items()]
        else:
            for fit in given if isinstance(given, list | tuple) else [given]:
                titled.append((f"({len(titled) + 1})", fit))
    for name, fit in named.items():
        if fit is None or isinstance(fit, str | int | float | list | tuple | Mapping):
            hint = checks.suggestion(name, list(compare.__kwdefaults__ or ()))
            raise TypeError(f"`compare` has no option {name!r}; {hint}")
    return [*titled, *named.items()]


def _call_of(title: str, fit: object) -> Call:
    call: Call | None = getattr(fit, "__dict__", {}).get(MEMORY)
    if call is None:
        raise TypeError(
            f"`compare` takes fits, and {title!r} is a {type(fit).__name__} that remembers no "
            "model. Pass what a verb such as `ols` returned; choose groups with `fit.het.filter`."
        )
    return call


def _columns(title: str, call: Call, digits: int, max_groups: int) -> Iterator["Column"]:
    from polars_het.report.comparison import Column

    model, inference, n_keys = call.model, call.inference, len(call.inputs.keys)
    cov, design, fit = model.cov, model.design, call.source.solve(model)
    if fit.n_groups > max_groups:
        raise ValueError(
            f"{title!r} has {fit.n_groups:,} groups, and `max_groups` is {max_groups}; choose "
            "some with `fit.het.filter(...)`"
        )
    summaries = Query(GLANCE, lambda _: glance(cov.sandwich(fit), inference)).frame(model, fit)
    table = Query.coefficients(cov, inference).frame(model, fit)
    keys = {str(i): table.to_series(i) for i in range(n_keys)} or {
        "all": pl.Series([0] * table.height)
    }
    numbers = pl.DataFrame(keys).to_struct().rle_id()
    for number, row in enumerate(summaries.iter_rows()):
        summary = dict(zip(GLANCE, row[n_keys:], strict=True))
        own = table.filter(numbers == number).rows(named=True)
        named = [
            f"{key.ref.name} = {value}" for key, value in zip(call.inputs.keys, row, strict=False)
        ]
        status, r_squared = own[0]["status"] if own else summary["status"], summary["r_squared"]
        facts = {
            "Response": design.response.ref.name,
            "n": f"{summary['n_obs']:,}",
            "R²": "-" if r_squared is None else f"{r_squared:.{max(digits, 3)}f}",
            "Covariance": cov.label,
            "Absorbed": ", ".join(factor.ref.name for factor in design.absorbed),
            "Status": "" if status == "ok" else status,
        }
        yield Column(", ".join([title, *named]), {line["term"]: line for line in own}, facts)
