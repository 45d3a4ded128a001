"""`het.compare`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from polars_het.common import checks
from polars_het.common.tables import GLANCE
from polars_het.inference.glance import glance
from polars_het.inference.hypotheses import unknown_term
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

    `stars` are the p-values below which an estimate gains one, by default 0.1, 0.05 and 0.01.
    `terms` chooses and orders the rows, and `labels` renames them. The result prints as text, and
    has `to_markdown()`, `to_latex()`, `to_html()` and `to_frame()`.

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
    titled = [*((f"({i})", fit) for i, fit in enumerate(fits, 1)), *named_fits.items()]
    columns = [each for title, fit in titled for each in _columns(title, fit, digits, max_groups)]
    if not columns:
        raise ValueError("`compare` needs a fit with a group, as in het.compare(ols, robust)")
    known = list(dict.fromkeys(term for column in columns for term in column.terms))
    chosen = known if terms is None else [terms] if isinstance(terms, str) else terms
    for term in (*chosen, *(labels or {})):
        if term not in known:
            raise unknown_term(term, known)
    style = Style(digits, sorted(limits, reverse=True), brackets)
    return side_by_side(columns, chosen, labels or {}, style)


def _columns(title: str, fit: object, digits: int, max_groups: int) -> Iterator["Column"]:
    from polars_het.report.comparison import Column

    call: Call | None = getattr(fit, "__dict__", {}).get(MEMORY)
    if call is None:
        raise TypeError(
            f"`compare` takes fits, and {title!r} is a {type(fit).__name__} that remembers no "
            "model. Pass what a verb such as `ols` returned; choose groups with `fit.het.filter`."
        )
    model, inference, n_keys = call.model, call.inference, len(call.inputs.keys)
    cov, design = model.cov, model.design
    queries = (
        Query(GLANCE, lambda each: glance(cov.sandwich(each), inference), cov.ordered),
        Query.coefficients(cov, inference),
    )
    summaries, table = (call.source.collect(model, query) for query in queries)
    if summaries.height > max_groups:
        raise ValueError(
            f"{title!r} has {summaries.height:,} groups, and `max_groups` is {max_groups}; choose "
            "some with `fit.het.filter(...)`"
        )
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
