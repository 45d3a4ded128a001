"""`het.compare`."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from polars_het.common import checks
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import INTERCEPT
from polars_het.namespace.base import MEMORY

if TYPE_CHECKING:
    from polars_het.report.comparison import Comparison
    from polars_het.report.listings import Listing


def compare(
    *fits: Any,
    digits: int | None = None,
    stars: bool | Sequence[float] = True,
    brackets: Literal["std_error", "statistic", "p_value", "conf_int"] | None = "std_error",
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    max_groups: int | None = None,
    groups: Literal["columns", "rows"] = "columns",
    stars_by: Literal["p_value", "p_adjusted"] = "p_value",
    percent: bool = False,
    **named_fits: Any,
) -> "Comparison":
    """Fits side by side, with a column for each, or for each of a fit's groups.

    Fits may be given by name, by position, or in a list or a dict. `stars` are the p-values below
    which an estimate gains one, by default 0.1, 0.05 and 0.01. `terms` chooses and orders the rows,
    and `labels` renames them. With `groups="rows"` each group has a row, and each term a column.
    A plain table of estimates, such as that of `margins` or `rank`, can stand among the fits.
    `stars_by="p_adjusted"` needs tables from `adjust` or `rank`. `percent=True` shows 0.05 as 5%,
    and so the ratio 1.05 of `exponentiate`. `digits` are the decimals: 3, or 1 for percentages.

    The result prints as text, and has `to_markdown()`, `to_latex()`, `to_html()` and `to_frame()`.

    Examples
    --------
    >>> fit = workers.het.ols("lwage", "educ")
    >>> het.compare(OLS=fit, FGLS=fit.het.fgls(), terms=["educ"]).to_frame().row(0)
    ('educ', '0.060***', '0.060***')
    """
    from polars_het.report import layouts
    from polars_het.report.comparison import Comparison
    from polars_het.report.comparison_data import Terms, columns_of, columns_of_table
    from polars_het.report.labels import checked_labels, printable, relabelled

    for name, given in [("stars_by", stars_by), ("percent", percent)]:
        if not isinstance(given, str | Integral | np.bool_ | None):  # A fit may have any title.
            named_fits[name] = given
    stars_by = "p_value" if "stars_by" in named_fits else stars_by
    percent = False if "percent" in named_fits else percent
    checks.choice("stars_by", stars_by, ("p_value", "p_adjusted"))
    checks.flag("percent", percent)
    digits = (1 if percent else 3) if digits is None else digits
    checks.count("digits", digits, 0)
    checks.choice("groups", groups, ("columns", "rows"))
    max_groups = (8 if groups == "columns" else 200) if max_groups is None else max_groups
    checks.count("max_groups", max_groups, 1)
    checks.choice("brackets", brackets, (*layouts.BRACKETS, None))
    labels = checked_labels(labels)
    if isinstance(stars, str) or not isinstance(stars, bool | Iterable | None):
        hint = ". Write stars_by='p_adjusted'" * isinstance(stars, str)
        raise TypeError(f"`stars` takes True, False or a list of p-values; got {stars!r}{hint}")
    limits = (0.1, 0.05, 0.01) * stars if isinstance(stars, bool) else tuple(stars or ())
    for limit in limits:
        checks.number("stars", limit, 0, 1)
    titled, rows, designs = _titled(fits, named_fits), Terms(labels), []
    columns: list[layouts.Column] = []
    for title, fit in titled:
        call = getattr(fit, "__dict__", {}).get(MEMORY)
        listing = None if call else _listing(title, fit)
        if stars_by == "p_adjusted" and not (listing and listing.adjusted):
            raise ValueError(f"{title!r} has no 'p_adjusted'; call `.het.adjust()` on it first")
        if call is None:
            assert listing is not None
            columns += columns_of_table(title, listing, max_groups, percent)
        else:
            call.model.kind.require(["compare"])
            columns += columns_of(title, call, digits, max_groups, rows)
            designs.append(call.model.design)
    if not columns:
        raise ValueError("`compare` needs a fit with a group, as in het.compare(ols, robust)")
    listed = dict.fromkeys(term for column in columns for term in column.terms)
    known = sorted(listed, key=lambda term: term != INTERCEPT)
    wanted = [terms] if isinstance(terms, str) else terms
    chosen = known if wanted is None else chosen_terms(wanted, designs, known)
    style = layouts.Style(digits, sorted(limits, reverse=True), brackets, stars_by, percent)
    shown = relabelled(labels, designs, known)
    layout = layouts.side_by_side if groups == "columns" else layouts.downwards
    cells = layout(*layouts.merged(columns, chosen, shown), shown, style.suiting(columns))
    return Comparison(cells, list(map(printable, [*labels.values(), *dict(titled)])))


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
            if name in ("group", "by"):
                hint = "choose groups with `fit.het.filter(...)`"
            raise TypeError(f"`compare` has no option {name!r}; {hint}")
    return [*titled, *named.items()]


def _listing(title: str, table: object) -> "Listing":
    from polars_het.report.listings import NEEDED, Listing

    if (listing := Listing.of(table)) is None:
        raise TypeError(
            f"`compare` takes fits and tables of estimates, and {title!r} is a "
            f"{type(table).__name__} that remembers no model. Pass what a verb such as `ols` or "
            f"`delta` returned, or a table with the columns {', '.join(NEEDED)}."
        )
    return listing
