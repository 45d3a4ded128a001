"""The rows of the charts of estimates: across groups, against their precision, and over windows."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polars_het.common.tables import COEFFICIENTS
from polars_het.covariance.hc import Classical
from polars_het.engine.seam.groups import GROUP
from polars_het.fitting.estimates import Inference
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import INTERCEPT
from polars_het.report.labels import counted, key_labels, printable, relabelled
from polars_het.report.plot_data import MAX_POINTS, Drawn, first_groups, labelled, nothing_to_draw
from polars_het.sources.call import Call
from polars_het.sources.query import Query

_MOST_PANELS, _MOST_WIDE_PANELS = 12, 6
_BINS = 26  # along each axis, so that all panels' cells are within MAX_POINTS
_FEW_GROUPS = 300  # that are drawn one by one
_VAGUE = 5  # times as wide as the median, an interval no longer sets the axis
_ENDS = {"conf_low": "low", "estimate": "point", "conf_high": "high"}


def _terms(
    call: Call, given: Sequence[str] | None, known: Sequence[str], most: int, notes: list[str]
) -> list[str]:
    """Those that were asked for, or else the first few slopes."""
    if given is not None:
        return chosen_terms(given, [call.model.design], known)
    slopes = [term for term in known if term != INTERCEPT] or list(known)
    if len(slopes) > most:
        notes.append(f"The first {most} of {len(slopes)} terms; choose with `terms`.")
    return slopes[:most]


def _of_terms(table: pl.DataFrame, terms: list[str], labels: Mapping[str, str]) -> pl.DataFrame:
    """In their order, and with names that can be shown."""
    term = pl.col("term")
    table = table.filter(term.is_in(terms))
    table = table.sort(term.replace_strict(terms, range(len(terms))), maintain_order=True)
    shown = [printable(labels.get(each, each)) for each in terms]
    if len(set(shown)) < len(shown):
        raise ValueError(f"`labels` must keep the terms apart; got {shown}")
    return table.with_columns(term.replace(terms, shown))


def _in_view(table: pl.DataFrame, notes: list[str], *, clipped: bool = True) -> pl.DataFrame:
    """Add `low`, `point` and `high`, with which a few vague estimates cannot flatten the rest."""
    width = pl.col("conf_high") - pl.col("conf_low")
    precise = width <= _VAGUE * width.median()
    low, high = pl.col("conf_low").filter(precise).min(), pl.col("conf_high").filter(precise).max()
    # With 0 in view, an interval that is cut off still shows whether it holds 0.
    low, high = low.clip(upper_bound=0), high.clip(lower_bound=0)
    margin = (high - low) / 4
    limits = (low - margin).over("term"), (high + margin).over("term")
    table = table.with_columns(
        (pl.col(name).clip(*limits) if clipped else pl.col(name)).alias(shown)
        for name, shown in _ENDS.items()
    )
    if any((table[name] != table[shown]).any() for name, shown in _ENDS.items()):
        notes.append("Very vague estimates are cut off at the edge.")
    return table


def coefficients(
    call: Call,
    terms: Sequence[str] | None,
    labels: Mapping[str, str],
    level: float,
    max_groups: int,
) -> Drawn:
    """The same groups for each term: if they are many, spread evenly over the first's estimates."""
    fit = call.source.solve(call.model)
    _, notes = first_groups(fit, fit.estimated, fit.n_groups)
    alone = fit.estimated.sum() == 1
    terms = _terms(call, terms, fit.x.names, MAX_POINTS // 2 if alone else _MOST_PANELS, notes)
    numbers = pl.DataFrame({GROUP: np.arange(fit.n_groups)})
    both = pl.concat(
        cov.sandwich(fit)
        .estimates()
        .table(Inference(level, call.inference.dist))
        .frame(numbers, fit.n_groups, COEFFICIENTS)
        for cov in {each.label: each for each in (Classical(), call.model.cov)}.values()
    )
    labels = relabelled(labels, [call.model.design], fit.x.names)
    both = _of_terms(both.drop_nulls("estimate"), terms, labels)
    if both.is_empty():
        raise ValueError(f"there is nothing to draw: no group has an estimate of {terms}")

    most = max(2, min(max_groups, MAX_POINTS // (2 * len(terms))))
    ranked = both.sort(pl.col("term").rle_id(), "estimate")[GROUP].unique(maintain_order=True)
    places = np.linspace(0, len(ranked) - 1, min(most, len(ranked))).round().astype(np.int64)
    table = both.filter(pl.col(GROUP).is_in(ranked.gather(places).implode()))
    if table.height < both.height:
        total = counted(int(fit.estimated.sum()), "group")
        notes.append(f"{most} of {total}, evenly spaced over the first term's estimates.")
    if table["conf_low"].has_nulls():
        notes.append("A point with no line has no interval.")
    if any(len(np.unique(each.present[fit.estimated].argmax(axis=1))) > 1 for each in fit.x.levels):
        notes.append("The base level of a categorical differs between groups.")
    table = _in_view(table.select(GROUP, "term", "cov", *_ENDS), notes, clipped=not alone)
    data, notes = labelled(table.with_columns(place=pl.col("term").rle_id()), fit, notes)
    return Drawn(data.sort("place", maintain_order=True).drop("place"), notes)


def _estimates(call: Call, terms: Sequence[str] | None, level: float) -> tuple[Drawn, list[str]]:
    """The coefficient table, and its keys, which are named by their places."""
    cov, inference, notes = call.model.cov, Inference(level, call.inference.dist), list[str]()
    table = call.source.collect(call.model, Query.coefficients(cov, inference))
    keys = [f"key{i}" for i in range(len(call.inputs.keys))]
    table.columns = [*keys, *COEFFICIENTS]
    if table.is_empty():
        raise nothing_to_draw(0)
    known = table["term"].unique(maintain_order=True).to_list()
    table = _of_terms(table, _terms(call, terms, known, _MOST_WIDE_PANELS, notes), {})
    if not table["std_error"].count():
        raise nothing_to_draw(table.height)
    return Drawn(table, notes), keys


def precision(call: Call, terms: Sequence[str] | None) -> Drawn:
    """The number of `groups` in each cell of estimate and 1/std_error; or if few, each `group`."""
    (table, notes), keys = _estimates(call, terms, 0.95)
    points = table.drop_nulls("std_error").with_columns(x="estimate", y=1 / pl.col("std_error"))

    def is_central(value: pl.Expr) -> pl.Expr:
        low, high = (value.quantile(share, "nearest").over("term") for share in (0.001, 0.999))
        return value.is_between(low, high)

    inside = points.filter(is_central(pl.col("x")), is_central(pl.col("y")))
    if left_out := table.height - inside.height:
        notes.append(f"Extreme or with no error, and left out: {counted(left_out, 'estimate')}.")
    n_terms = inside["term"].n_unique()
    if inside.height <= min(_FEW_GROUPS * n_terms, MAX_POINTS):
        names = [key.ref.name for key in call.inputs.keys]
        labels = pl.Series(key_labels(inside[keys], names)) if keys else pl.lit("")
        return Drawn.of(inside.select("term", "x", "y", groups=1, group=labels), notes)
    bins, edges = min(_BINS, int((MAX_POINTS / n_terms) ** 0.5)), dict[str, pl.Expr]()
    for axis in "xy":
        value = pl.col(axis)
        low, width = value.min().over("term"), (value.max() - value.min()).over("term") / bins
        width = pl.when(width > 0).then(width).otherwise(low.abs() / bins + 1e-300)
        start = low + ((value - low) / width).floor().clip(0, bins - 1) * width
        edges |= {axis: start, f"{axis}2": start + width}
    cells = inside.with_columns(**edges).group_by("term", *edges, maintain_order=True)
    return Drawn.of(cells.agg(groups=pl.len()), notes)


def rolling(call: Call, terms: Sequence[str] | None, level: float, max_groups: int) -> Drawn:
    """The first groups' estimates at each window's end, thinned evenly if they are many."""
    (table, notes), (*keys, time) = _estimates(call, terms, level)
    first = table.select(keys).unique(maintain_order=True)
    if first.height > max_groups:
        notes.append(
            f"The first {max_groups} of {counted(first.height, 'group')}; choose with `group`."
        )
        chosen = first.head(max_groups)
        table = table.join(chosen, on=keys, how="semi", nulls_equal=True, maintain_order="left")
    if (step := -(-table.height // MAX_POINTS)) > 1:
        notes.append(f"One window in {step}.")
        table = table.filter(pl.int_range(pl.len()).over(*keys, "term") % step == 0)
    labels = pl.Series(key_labels(table[keys], None)) if keys else pl.lit("")
    return Drawn.of(_in_view(table.select("term", *_ENDS, x=time, group=labels), notes), notes)
