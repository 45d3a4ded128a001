"""Fits side by side, as text, Markdown, LaTeX or HTML."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import polars as pl

from polars_het.common import checks
from polars_het.report.labels import printable
from polars_het.report.summary import Block, block_lines

BRACKETS = {
    "std_error": "Standard errors",
    "statistic": "Test statistics",
    "p_value": "p-values",
    "conf_int": "Confidence intervals",
}
# Marks that pass through Great Tables. No printable name has them.
_APART, _RULE = "\ue000", "\ue001"
# What it, or TeX, would read as a unit, a ligature or an option of the line break before.
_JOINS = re.compile(r"(?<=\{)(?=\{)|(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)|^(?=[*\[])")
_SIGNS = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "√": "surd"}
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {letter: _GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_LATEX = {
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
    "−": "$-$",
    _APART: "{}",
    _RULE: "\\midrule\n",
    **{letter: f"$\\{name}$" for letter, name in (_GREEK | _SIGNS).items()},
}


class Column(NamedTuple):
    """One group of one fit."""

    title: str
    terms: Mapping[str, Mapping[str, Any]]  # the rows of its coefficient table
    facts: Mapping[str, str]
    level: float  # of its intervals


@dataclass(frozen=True)
class Style:
    digits: int
    stars: Sequence[float]  # from the largest to the smallest
    brackets: str | None

    def number(self, value: float) -> str:
        """With fixed decimals, unless those would show no digit of it."""
        if value == 0 or 0.5 * 10.0**-self.digits <= abs(value) < 1e12:
            return f"{value:.{self.digits}f}"
        return f"{value:.{max(self.digits - 1, 0)}e}"

    def cells(self, row: Mapping[str, Any] | None) -> tuple[str, str]:
        if row is None or row["estimate"] is None:
            return "" if row is None else "-", ""
        if row["std_error"] is None:
            return self.number(row["estimate"]), "(-)"
        top = self.number(row["estimate"]) + "*" * sum(row["p_value"] < p for p in self.stars)
        if self.brackets == "conf_int":
            return top, f"[{self.number(row['conf_low'])}, {self.number(row['conf_high'])}]"
        style = replace(self, digits=max(self.digits, 3)) if self.brackets == "p_value" else self
        return top, f"({style.number(row[self.brackets or 'std_error'])})"

    @property
    def note(self) -> str:
        bracketed = [f"{BRACKETS[self.brackets]} in brackets."] if self.brackets else []
        stars = ", ".join(f"{'*' * count} p < {p:g}" for count, p in enumerate(self.stars, 1))
        return " ".join([*bracketed, stars]).strip()


@dataclass(frozen=True)
class Comparison:
    """Print it, leave it as the last value of a notebook cell, or convert it."""

    _rows: Sequence[Sequence[str]]  # the header first
    _note: str
    _n_terms: int  # the rows of estimates, after which the facts stand

    def __repr__(self) -> str:
        return "\n".join(block_lines(Block("", self._rows, [self._note] * bool(self._note))))

    def _repr_html_(self) -> str | None:
        try:
            return self.to_html()
        except ModuleNotFoundError:  # The notebook then shows the text.
            return None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"a comparison has no {name!r}; `to_markdown()`, `to_latex()` and `to_html()` "
                "return text, which `pathlib.Path(...).write_text` saves"
            )

    def to_frame(self) -> pl.DataFrame:
        """The cells as text, with `term` and then a column for each model."""
        return pl.DataFrame(self._rows[1:], schema=list(self._rows[0]), orient="row")

    def to_markdown(self) -> str:
        """A pipe table, and its note."""

        def escaped(text: str) -> str:
            return re.sub(r"[\\`*_\[\]<>|&$~#!]", r"\\\g<0>", text)

        head, *body = ("| " + " | ".join(map(escaped, row)) + " |" for row in self._rows)
        rule = "|:--|" + "--:|" * (len(self._rows[0]) - 1)
        return "\n".join([head, rule, *body, "", escaped(self._note)]).rstrip() + "\n"

    def _table(self) -> Any:
        tables = checks.optional_module("great_tables", extra="tables", purpose="HTML or LaTeX")
        head, *body = ([_JOINS.sub(_APART, cell) for cell in row] for row in self._rows)
        body[self._n_terms][0] = _RULE + body[self._n_terms][0]
        names = [f"column{i}" for i in range(len(head))]
        with warnings.catch_warnings():  # Given a frame of Polars 1.34, it cannot write the cells.
            warnings.filterwarnings("ignore", "PyArrow Table support")
            table = tables.GT(pl.DataFrame(body, schema=names, orient="row").to_arrow())
        table = table.cols_label(dict(zip(names, [" ", *head[1:]], strict=True)))
        table = table.cols_align("center", names[1:])
        return table.tab_source_note(self._note) if self._note else table

    def to_html(self) -> str:
        """A fragment with its own styles. It needs the extra `tables`."""
        table = self._table().tab_options(
            table_body_hlines_style="none",
            data_row_padding="2px",
            data_row_padding_horizontal="12px",
        )
        from great_tables import loc, style

        rule = style.borders(sides="top", color="#d3d3d3", weight="2px")
        html = table.tab_style(rule, loc.body(rows=self._n_terms)).as_raw_html()
        return str(html).replace(_APART, "").replace(_RULE, "")

    def to_latex(self) -> str:
        """A `table` for the package booktabs. It needs the extra `tables`."""
        return str(self._table().as_latex()).translate(str.maketrans(_LATEX))


def side_by_side(
    columns: Sequence[Column], terms: Sequence[str], labels: Mapping[str, str], style: Style
) -> Comparison:
    titles = ["term"]
    for column in columns:
        title = printable(column.title)
        while title in titles:
            title += "'"
        titles.append(title)
    rows = [titles]
    for term in terms:
        top, bottom = zip(*(style.cells(each.terms.get(term)) for each in columns), strict=True)
        rows.append([printable(labels.get(term, term)), *top])
        rows += [["", *bottom]] if style.brackets else []
    n_terms = len(rows) - 1
    for fact in columns[0].facts:
        values = [printable(column.facts[fact]) for column in columns]
        rows += [[fact, *values]] if any(values) else []
    if style.brackets == "conf_int":
        rows.append(["Confidence level", *(f"{100 * column.level:g}%" for column in columns)])
    return Comparison(rows, style.note, n_terms)
