"""The cells of a comparison, with each fit's groups as its columns or as its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from polars_het.report.labels import printable

BRACKETS = {
    "std_error": "Standard errors",
    "statistic": "Test statistics",
    "p_value": "p-values",
    "conf_int": "Confidence intervals",
}
# In their order. The first ones differ between the groups of a fit.
_OF_GROUPS = (
    *["Rank", "n", "R²", "Within R²", "Pseudo R²", "Deviance", "Dispersion", "First-stage F"],
    *["Effective F", "Conditional F", "Overidentification p"],
)
_FACTS = (
    *["Response", *_OF_GROUPS, "Estimator", "Instruments", "Offset", "Weights", "Covariance"],
    *[
        "Clustered by",
        "Clusters",
        "Absorbed",
        "Scale",
        "Tested against",
        "Status",
        "Confidence level",
    ],
)


class Cells(NamedTuple):
    rows: Sequence[Sequence[str]]  # the header first
    note: str
    rule: int | None  # the row of the body before which a line stands


class Column(NamedTuple):
    """One group of one fit."""

    title: str
    group: str
    terms: Mapping[str, Mapping[str, Any]]  # the rows of its coefficient table
    facts: Mapping[str, str]
    level: float | None  # of its intervals


@dataclass(frozen=True)
class Style:
    digits: int
    stars: Sequence[float]  # from the largest to the smallest
    brackets: str | None
    stars_by: str = "p_value"
    percent: bool = False
    ranked: bool = False  # whether a row of `rank` has an interval, whatever the `brackets`

    def number(self, value: float) -> str:
        """The number with fixed decimals, unless those would show no digit of it."""
        if value == 0 or 0.5 * 10.0**-self.digits <= abs(value) < 1e12:
            return f"{value:.{self.digits}f}"
        return f"{value:.{max(self.digits - 1, 0)}e}"

    def amount(self, value: float) -> str:
        return f"{self.number(100 * value)}%" if self.percent else self.number(value)

    def cells(self, row: Mapping[str, Any] | None) -> tuple[str, str]:
        if row is None or row["estimate"] is None:
            return "" if row is None else "-", ""
        p_value, brackets = row[self.stars_by], self.brackets or "estimate"
        stars = 0 if p_value is None else sum(p_value < p for p in self.stars)
        top = self.amount(row["estimate"]) + "*" * stars
        if row.get("rank") is not None and (brackets == "conf_int" or row["term"] == "shrunken"):
            brackets = "conf_int" if row["term"] == "shrunken" else "std_error"
        if row["conf_low" if brackets == "conf_int" else brackets] is None:
            return top, "(-)"
        if brackets == "conf_int":
            return top, f"[{self.amount(row['conf_low'])}, {self.amount(row['conf_high'])}]"
        if brackets == "std_error":
            return top, f"({self.amount(row[brackets])})"
        digits = max(self.digits, 3) if brackets == "p_value" else self.digits
        shown = p_value if brackets == "p_value" else row[brackets]
        return top, f"({replace(self, digits=digits).number(shown)})"

    def suiting(self, columns: Sequence[Column]) -> "Style":
        """The style for tables that have intervals, but no standard errors or no p-values."""

        def has(name: str) -> bool:
            return any(row[name] is not None for each in columns for row in each.terms.values())

        if not has("conf_low"):
            return self
        lacking = self.brackets == "std_error" and not has("std_error")
        brackets = "conf_int" if lacking else self.brackets
        stars = self.stars if has(self.stars_by) else ()
        ranked = any("Rank" in each.facts for each in columns)
        return replace(self, stars=stars, brackets=brackets, ranked=ranked)

    @property
    def note(self) -> str:
        bracketed = [f"{BRACKETS[self.brackets]} in brackets."] if self.brackets else []
        if self.ranked and self.brackets == "conf_int":
            bracketed.append("The groups' own estimates have their standard errors.")
        elif self.ranked and self.brackets:
            bracketed.append("Shrunken estimates have their intervals.")
        if self.stars_by == "p_adjusted" and (self.stars or self.brackets == "p_value"):
            bracketed.append("The p-values are adjusted for the many tests.")
        stars = ", ".join(f"{'*' * count} p < {p:g}" for count, p in enumerate(self.stars, 1))
        return " ".join([*bracketed, stars]).strip()


def merged(
    columns: Sequence[Column], terms: Sequence[str], labels: Mapping[str, str]
) -> tuple[list[Column], list[str]]:
    """Terms with the same label share the first one's row, if no column has two of them."""
    alike: dict[str, list[str]] = {}
    for term in terms:
        alike.setdefault(labels.get(term, term), []).append(term)
    first = {
        term: same[0]
        for same in alike.values()
        if len(same) > 1 and all(len(each.terms.keys() & same) < 2 for each in columns)
        for term in same
    }
    renamed = [
        each._replace(terms={first.get(term, term): row for term, row in each.terms.items()})
        for each in columns
    ]
    return renamed, [term for term in terms if first.get(term, term) == term]


def _distinct(names: Sequence[str]) -> list[str]:
    titles: list[str] = []
    for title in map(printable, names):
        while title in titles:
            title += "'"
        titles.append(title)
    return titles


def _facts(columns: Sequence[Column], style: Style) -> dict[str, list[str]]:
    """The facts that some column has."""
    facts = {name: [printable(each.facts.get(name, "")) for each in columns] for name in _FACTS}
    if style.brackets == "conf_int":
        facts["Confidence level"] = [f"{100 * c.level:g}%" if c.level else "" for c in columns]
    return {name: values for name, values in facts.items() if any(values)}


def side_by_side(
    columns: Sequence[Column], terms: Sequence[str], labels: Mapping[str, str], style: Style
) -> Cells:
    titles = (", ".join(filter(None, [column.title, column.group])) for column in columns)
    rows = [_distinct(["term", *titles])]
    for term in terms:
        top, bottom = zip(*(style.cells(each.terms.get(term)) for each in columns), strict=True)
        rows.append([printable(labels.get(term, term)), *top])
        rows += [["", *bottom]] if style.brackets else []
    facts = [[name, *values] for name, values in _facts(columns, style).items()]
    return Cells([*rows, *facts], style.note, len(rows) - 1 if facts else None)


def downwards(
    columns: Sequence[Column], terms: Sequence[str], labels: Mapping[str, str], style: Style
) -> Cells:
    """What all groups have in common goes into the note."""
    facts, several = _facts(columns, style), len({column.title for column in columns}) > 1
    own = {n: v for n, v in facts.items() if n in _OF_GROUPS or len(set(v)) > 1}
    rows = [_distinct(["group", *(labels.get(term, term) for term in terms), *own])]
    names = [", ".join(filter(None, [c.title * several, c.group])) or c.title for c in columns]
    for i, (name, column) in enumerate(zip(_distinct(names), columns, strict=True)):
        cells = [style.cells(column.terms.get(term)) for term in terms]
        rows.append([name, *(top for top, _ in cells), *(v[i] for v in own.values())])
        if style.brackets:
            rows.append(["", *(bottom for _, bottom in cells), *[""] * len(own)])
    shared = [f"{name}: {values[0]}." for name, values in facts.items() if name not in own]
    return Cells(rows, " ".join([*shared, style.note]).strip(), None)
