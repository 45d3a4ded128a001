"""A comparison of fits, as text, Markdown, LaTeX or HTML."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import polars as pl

from polars_het.common import checks
from polars_het.report import greek
from polars_het.report.labels import printable
from polars_het.report.layouts import Cells
from polars_het.report.summary import Block, block_lines

# Marks that pass through Great Tables. No printable name has them.
_APART, _RULE, _FIRST_FORMULA = "\ue000", "\ue001", 0xE002
_FORMULA = re.compile(r"\\\$|\$[^$]+\$")  # or a dollar sign, as LaTeX writes it
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
# What it, or TeX, would read as a unit, a ligature or an option of the line break before.
_JOINS = re.compile(r"(?<=\{)(?=\{)|(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)|^(?=[*\[])")
_SIGNS = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "√": "surd"}
_LATEX = {
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
    "−": "$-$",
    **{mark: f"$_{{{digit}}}$" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{mark: f"$^{{{unicodedata.digit(mark)}}}$" for mark in "⁰⁴⁵⁶⁷⁸⁹"},
    _APART: "{}",
    _RULE: "\\midrule\n",
    **{letter: f"$\\{name}$" for letter, name in _SIGNS.items()},
}


def _no_path(method: str, arguments: Sequence[object]) -> None:
    if arguments:
        raise TypeError(
            f"`{method}` returns text and takes no path. To save it, write "
            f"pathlib.Path({str(arguments[0])!r}).write_text(table.{method}(), encoding='utf-8')"
        )


def _text(argument: str, value: object) -> str | None:
    if not isinstance(value, str | None):
        raise TypeError(f"`{argument}` must be text; got {value!r}")
    return value and printable(value)


@dataclass(frozen=True)
class Comparison:
    """Print it, leave it as the last value of a notebook cell, or convert it."""

    _cells: Cells
    _written: Sequence[str]  # the labels and titles, which the user wrote and no data gave

    def __repr__(self) -> str:
        rows, note, _ = self._cells
        return "\n".join(block_lines(Block("", rows, [note] * bool(note))))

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
        """The cells as text, under the table's own headings.

        Examples
        --------
        >>> table = het.compare(workers.het.ols("lwage", "educ"))
        >>> table.to_frame().row(2)
        ('educ', '0.060***')
        """
        head, *body = self._cells.rows
        return pl.DataFrame(body, schema=list(head), orient="row")

    def to_markdown(self, *no_path: NoReturn) -> str:
        """A pipe table, and its note.

        Examples
        --------
        >>> table = het.compare(workers.het.ols("lwage", "educ"))
        >>> table.to_markdown().splitlines()[0]
        '| term | (1) |'
        """
        _no_path("to_markdown", no_path)

        def escaped(text: str) -> str:
            return re.sub(r"[\\`*_\[\]<>|&$~#!]", r"\\\g<0>", text)

        rows, note, _ = self._cells
        head, *body = ("| " + " | ".join(map(escaped, row)) + " |" for row in rows)
        rule = "|:--|" + "--:|" * (len(rows[0]) - 1)
        return "\n".join([head, rule, *body, "", escaped(note)]).rstrip() + "\n"

    def _table(self, marked: Callable[[str], str] = str) -> Any:
        tables = checks.optional_module("great_tables", extra="tables", purpose="HTML or LaTeX")
        rows, note, rule = self._cells
        head, *body = ([_JOINS.sub(_APART, marked(cell)) for cell in row] for row in rows)
        if rule is not None:
            body[rule][0] = _RULE + body[rule][0]
        names = [f"column{i}" for i in range(len(head))]
        table = tables.GT(pl.DataFrame(body, schema=names, orient="row"))
        table = table.cols_label(dict(zip(names, [" ", *head[1:]], strict=True)))
        table = table.cols_align("center", names[1:])
        return table.tab_source_note(note) if note else table

    def to_html(self, *no_path: NoReturn, caption: str | None = None) -> str:
        """A fragment with its own styles. It needs the extra `tables`.

        Examples
        --------
        >>> table = het.compare(workers.het.ols("lwage", "educ"))
        >>> "Pay" in table.to_html(caption="Pay")
        True
        """
        _no_path("to_html", no_path)
        table = self._table().tab_options(
            table_body_hlines_style="none",
            data_row_padding="2px",
            data_row_padding_horizontal="12px",
        )
        from great_tables import loc, style

        if caption := _text("caption", caption):
            table = table.tab_header(caption)
        if self._cells.rule is not None:
            rule = style.borders(sides="top", color="#d3d3d3", weight="2px")
            table = table.tab_style(rule, loc.body(rows=self._cells.rule))
        return str(table.as_raw_html()).replace(_APART, "").replace(_RULE, "")

    def to_latex(
        self,
        *no_path: NoReturn,
        caption: str | None = None,
        label: str | None = None,
        math: bool = False,
    ) -> str:
        """A `table` for the package booktabs. It needs the extra `tables`.

        With `math=True`, what stands between two dollar signs in your labels, titles and caption
        is left to LaTeX. Names that come from the data stay text.

        Examples
        --------
        >>> table = het.compare(workers.het.ols("lwage", "educ"))
        >>> print(table.to_latex(caption="Pay", label="tab:pay").splitlines()[1])
        \\caption{Pay}
        """
        _no_path("to_latex", no_path)
        checks.flag("math", math)
        caption, label = _text("caption", caption), _text("label", label)
        if label is not None and not re.fullmatch(r"[\w:./+-]+", label, re.ASCII):
            raise ValueError(f"`label` takes letters, digits and : . / + - _ ; got {label!r}")
        written = [*self._written, caption or ""] * math
        formulas = dict.fromkeys(each for text in written for each in _FORMULA.findall(text))
        marks = {formula: chr(_FIRST_FORMULA + i) for i, formula in enumerate(formulas)}

        def marked(text: str) -> str:
            return _FORMULA.sub(lambda match: marks.get(match[0], match[0]), text)

        first, rest = str(self._table(marked).as_latex()).split("\n", 1)
        if caption is not None or label is not None:  # A label refers to its caption's number.
            words = _JOINS.sub(_APART, marked(caption or "")).translate(str.maketrans(_ESCAPES))
            first += f"\n\\caption{{{words}}}" + (f"\n\\label{{{label}}}" if label else "")
        signs = _LATEX | {mark: formula for formula, mark in marks.items()}
        text = unicodedata.normalize("NFC", f"{first}\n{rest}")
        return text.translate(str.maketrans(greek.commands() | signs))
