"""The report of `summary()`: blocks of text and tables, rendered for a terminal or a notebook."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from html import escape
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_het.common import tables
from polars_het.common.capabilities import Capability
from polars_het.common.refusals import NO_ROWS, Trait
from polars_het.common.status import MEANINGS, Status
from polars_het.diagnostics.breusch_pagan import breusch_pagan
from polars_het.diagnostics.white import has_room, white
from polars_het.engine.seam.base import RowlessEngine
from polars_het.fitting.calibration import SUFFIX as CALIBRATED
from polars_het.fitting.estimates import Inference, Outcome
from polars_het.fitting.fit import Fit
from polars_het.inference.glance import glance
from polars_het.report import check_notes
from polars_het.report.figures import figures
from polars_het.report.labels import (
    clustering,
    counted,
    equation,
    group_labels,
    printable,
    weighting,
)
from polars_het.sources.query import Model


class Block(NamedTuple):
    title: str
    table: Sequence[Sequence[str]] = ()  # the header, then the rows
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Summary:
    """Print it, or leave it as the last value of a notebook cell."""

    _blocks: Sequence[Block]

    def __repr__(self) -> str:
        return "\n\n".join("\n".join(block_lines(block)) for block in self._blocks)

    def _repr_html_(self) -> str:
        return "<div>" + "".join(part for block in self._blocks for part in _html(block)) + "</div>"


def block_lines(block: Block) -> Iterator[str]:
    if block.title:
        yield block.title
    widths = [max(map(len, column)) for column in zip(*block.table, strict=True)]
    for first, *rest in block.table:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  " + "  ".join([first.ljust(widths[0]), *cells])
    yield from ("  " + note for note in block.notes)


def _html(block: Block) -> Iterator[str]:
    if block.title:
        yield f"<h4>{escape(block.title)}</h4>"
    if block.table:
        yield "<table>"
        for number, row in enumerate(block.table):
            tag = "td" if number else "th"
            yield "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        yield "</table>"
    yield "<p>" + "<br>".join(map(escape, block.notes)) + "</p>"


def _number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:#.{digits}g}".rstrip(".")


def _p(value: float | None) -> str:
    return "-" if value is None else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _test(name: str, statistic: float | None, df: str, p_value: float | None) -> str:
    p = _p(p_value)
    return f"{name}{df} = {_number(statistic)}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"


def summarise(fit: Fit, model: Model, inference: Inference, max_groups: int) -> Summary:
    weights = weighting(model.design)
    by = [printable(key.ref.name) for key in model.inputs.keys]
    dropped = int((fit.engine.groups.n_rows - fit.n_obs).sum())
    notes = [
        f"Estimator: {model.estimator.label}{CALIBRATED * model.calibrated}"
        + ("" if weights is None else f", with the {' '.join(weights)}"),
        f"Covariance: {model.cov.label}"
        + (f", by {names}" if (names := clustering(model)) else ""),
        f"Rows: {int(fit.n_obs.sum()):,} used, {dropped:,} dropped"
        + (f" ({model.kind.words.dropped})" if dropped else ""),
        *([f"Groups: {fit.n_groups:,}, by {', '.join(by)}"] if by else []),
    ]
    head = Block(equation(model), notes=notes)
    if not fit.n_groups:
        return Summary([head])
    with np.errstate(all="ignore"):
        return Summary([head, *_groups(fit, model, inference, min(max_groups, fit.n_groups))])


def _groups(fit: Fit, model: Model, inference: Inference, shown: int) -> Iterator[Block]:
    numbers = pl.DataFrame({"group": np.arange(fit.n_groups)})

    def first(table: tables.Table, schema: tables.Schema) -> pl.DataFrame:
        return table.frame(numbers, fit.n_groups, schema).filter(pl.col("group") < shown)

    def test_lines(name: str, test: Callable[[Fit], Outcome]) -> list[str]:
        few = replace(fit, estimated=fit.estimated & (np.arange(fit.n_groups) < shown))
        try:
            rows = first(test(few).table(fit.n_obs), tables.TEST).iter_rows(named=True)
        except (ValueError, MemoryError) as too_large:
            if str(too_large) == NO_ROWS:
                return [f"{name}: not run, as a restored fit has no rows"] * shown
            return [f"{name}: not run, as {too_large}"] * shown
        return [
            f"{name}: not run, as {MEANINGS[Status[row['status'].upper()]]}"
            if row["statistic"] is None
            else _test(f"{name}: chi2", row["statistic"], f"({row['df']:.0f})", row["p_value"])
            for row in rows
        ]

    sandwich = model.cov.sandwich(fit)
    parts = [part for name in fit.x.names for part in name.split(":")]
    coefficients = first(sandwich.estimates().table(inference), tables.COEFFICIENTS)
    fits = first(glance(sandwich, inference), tables.GLANCE).rows(named=True)
    special = figures(fit, model, inference, 4)
    has_errors = not {Trait.SHRUNKEN, Trait.DECAY} & model.traits  # that its residuals estimate
    has_rows = has_errors and not isinstance(fit.engine, RowlessEngine)
    findings = check_notes.findings(fit, model.cov) if has_rows else []
    tests: Iterable[Sequence[str]] = [()] * shown
    if Capability.VARIANCE_MODEL in model.kind.can and has_errors:
        whites = (
            test_lines("White's test", white)
            if has_room(fit)
            else test_lines("White's test, on the squares only", partial(white, cross=False))
        )
        tests = zip(test_lines("Koenker's test", breusch_pagan), whites, strict=True)
    for group, (label, lines) in enumerate(
        zip(group_labels(fit, list(range(shown))), tests, strict=True)
    ):
        status, own = Status(sandwich.status[group]), fits[group]
        notes = [
            *(
                f"Base of {printable(each.variable.ref.name)}: {printable(each.base(group))}"
                for each in fit.x.levels
                if any(name.startswith(f"{each.variable.ref.name}[T.") for name in parts)
            ),
            *([f"Rows: {own['n_obs']:,} used, {own['n_dropped']:,} dropped"] if label else []),
            *_fit_lines(own, model.kind.words.r_squared.replace("²", "2")),
            *(
                f"{each.name.replace('²', '2')} = {text}"
                for each in special
                if (text := each.text(group))
            ),
            *(lines if fit.sound[group] else ()),
            *check_notes.of_group(findings, group),
            f"Status: {status.label} ({MEANINGS[status]})",
            *_status_notes(status, coefficients.filter(group=group), model),
        ]
        yield Block(label, _coefficients(coefficients.filter(group=group), inference), notes)

    if fit.n_groups > 1:
        counts = zip(*np.unique(sandwich.status, return_counts=True), strict=True)
        more = fit.n_groups - shown
        yield Block(
            (f"{counted(more, 'more group')} not shown. " if more else "") + "Groups by status:",
            notes=[
                f"{count:,} {Status(code).label}: {MEANINGS[Status(code)]}"
                for code, count in counts
            ],
        )
        if doubts := check_notes.of_all(findings):
            yield Block("Groups by what `checks` finds:", notes=doubts)


def _status_notes(status: Status, table: pl.DataFrame, model: Model) -> Iterator[str]:
    sound = table["std_error"].count()
    if status == Status.NONPOSITIVE_VARIANCE and sound:
        yield (
            f"That concerns only the {counted(table.height - sound, 'term')} with no standard "
            "error. The other terms' results are sound."
        )
        if model.cov.label == "cluster":
            yield "A dummy for a cluster has none, as that cluster's residuals sum to zero."
    method = getattr(model.estimator, "method", "")
    if status == Status.NONPOSITIVE_VARIANCE and not sound and method in ("iterated", "ml"):
        yield (
            "The fit can pass through a row that lies apart from the others, whose variance then "
            'goes to zero. Use method="two_step", or fewer columns in `z`.'
        )
    if status == Status.NOT_CONVERGED and method == "iterated":
        yield 'Iterated weights can cycle. method="ml" climbs a likelihood, and cannot.'


def _coefficients(table: pl.DataFrame, inference: Inference) -> list[list[str]]:
    tail = 50 * (1 - inference.level)
    normal = table["df"].null_count() > table["statistic"].null_count() or inference.dist != "t"
    header = [
        "term",
        "estimate",
        "std error",
        "z" if normal else "t",
        "p",
        f"{tail:g}%",
        f"{100 - tail:g}%",
    ]
    columns = "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"
    return [header] + [
        [
            printable(term),
            _number(b),
            _number(se),
            _number(t, 3),
            _p(p),
            _number(low),
            _number(high),
        ]
        for term, b, se, t, p, low, high in table.select(columns).iter_rows()
    ]


def _fit_lines(fit: dict[str, Any], name: str) -> Iterator[str]:
    if fit["r_squared"] is not None and fit["adj_r_squared"] is None:
        yield f"{name} = {fit['r_squared']:.4f}"
    elif fit["r_squared"] is not None:
        yield (
            f"{name} = {fit['r_squared']:.4f}, adjusted {fit['adj_r_squared']:.4f}, "
            f"sigma = {_number(fit['sigma'])}"
            + ("" if fit["aic"] is None else f", AIC = {_number(fit['aic'], 6)}")
            + (f", {counted(fit['iterations'], 'iteration')}" if fit["iterations"] > 1 else "")
        )
    if fit["f_statistic"] is not None:
        yield _test(
            f"All slopes zero ({fit['df_model']:.0f}): F", fit["f_statistic"], "", fit["f_p_value"]
        )
