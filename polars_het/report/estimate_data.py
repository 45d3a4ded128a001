"""The rows of the charts of estimates: across groups, and over windows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_het.common.capabilities import Capability
from polars_het.common.refusals import Trait
from polars_het.common.tables import COEFFICIENTS
from polars_het.covariance.hc import Classical
from polars_het.engine.seam.groups import GROUP, count_groups, factorise
from polars_het.fitting.estimates import Inference
from polars_het.inference.hypotheses import chosen_terms
from polars_het.model.design import INTERCEPT, Design
from polars_het.model.inputs import Inputs
from polars_het.model.responses import RESPONSE
from polars_het.pooling import tables
from polars_het.pooling.families import Families, Plan
from polars_het.report.labels import counted, key_labels, printable, relabelled
from polars_het.report.listings import Listing
from polars_het.report.plot_data import (
    MAX_POINTS,
    Drawn,
    first_groups,
    labelled,
    names_of,
    nothing_to_draw,
)
from polars_het.sources import across
from polars_het.sources.call import Call
from polars_het.sources.query import Query

Reference: TypeAlias = float | Literal["pooled"] | None

_MOST_PANELS, _MOST_WIDE_PANELS = 12, 6
_MOST_RESPONSES = 36  # times the panels of each
_VAGUE = 5  # times as wide as the median, an interval no longer sets the axis
_ENDS = {"conf_low": "low", "estimate": "point", "conf_high": "high"}


def _terms(
    designs: Sequence[Design],
    given: Sequence[str] | None,
    known: Sequence[str],
    most: int,
    notes: list[str],
) -> list[str]:
    """The terms that were asked for, or else the first few slopes."""
    if given is not None:
        return chosen_terms(given, designs, known)
    slopes = [term for term in known if term != INTERCEPT] or list(known)
    if len(slopes) > most:
        notes.append(f"The first {most} of {len(slopes)} terms; choose with `terms`.")
    return slopes[:most]


def _of_terms(table: pl.DataFrame, terms: list[str], labels: Mapping[str, str]) -> pl.DataFrame:
    """The rows of these terms, in their order, and with names that can be shown."""
    term = pl.col("term")
    table = table.filter(term.is_in(terms))
    table = table.sort(term.replace_strict(terms, range(len(terms))), maintain_order=True)
    shown = [printable(labels.get(each, each)) for each in terms]
    if len(set(shown)) < len(shown):
        raise ValueError(f"`labels` must keep the terms apart; got {shown}")
    return table.with_columns(term.replace(terms, shown))


def in_view(
    table: pl.DataFrame, notes: list[str], reference: Reference = 0, *, clipped: bool = True
) -> pl.DataFrame:
    """Add `low`, `point` and `high`, with which a few vague estimates cannot flatten the rest."""
    width = pl.col("conf_high") - pl.col("conf_low")
    precise = width <= _VAGUE * width.median()
    low, high = pl.col("conf_low").filter(precise).min(), pl.col("conf_high").filter(precise).max()
    if reference is not None:  # An interval that is cut off then still shows whether it holds that.
        line = pl.col("pooled").first() if reference == "pooled" else pl.lit(float(reference))
        low, high = pl.min_horizontal(low, line), pl.max_horizontal(high, line)
    margin = (high - low) / 4
    limits = (low - margin).over("panel"), (high + margin).over("panel")
    table = table.with_columns(
        (pl.col(name).clip(*limits) if clipped else pl.col(name)).alias(shown)
        for name, shown in _ENDS.items()
    )
    if any((table[name] != table[shown]).any() for name, shown in _ENDS.items()):
        notes.append("Very vague estimates are cut off at the edge.")
    return table


class Selection(NamedTuple):
    """Which groups are drawn, if they are many."""

    most: int
    top: int | None = None
    bottom: int | None = None

    def of(self, ranked: pl.Series, room: int, what: str, notes: list[str]) -> pl.Series:
        """The groups to show, out of all in rising order of `what`."""
        n, total = len(ranked), counted(len(ranked), "group")
        if self.top is None and self.bottom is None:
            most = min(max(2, min(self.most, room)), n)
            if most < n:
                notes.append(f"{most} of {total}, evenly spaced over {what}.")
            return ranked.gather(np.linspace(0, n - 1, most).round().astype(np.int64))
        top, bottom = self.top or 0, self.bottom or 0
        if min(top + bottom, n) > room:
            raise ValueError(f"a chart has room for {room} groups; lower `top` and `bottom`")
        if top + bottom < n:
            ends = [f"the {end} {size}" for end, size in [("top", top), ("bottom", bottom)] if size]
            notes.append(f"Of {total}, {' and '.join(ends)} by {what}.")
        return pl.concat([ranked.head(bottom), ranked.tail(top)])


def with_layer(table: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The table with RESPONSE in place of the keys of a stack. A quantile is a response here."""
    if not keys:
        return table
    names = (pl.format("q={}", n) if table[n].dtype.is_float() else pl.col(n) for n in keys)
    return table.drop(keys).with_columns(
        table.select(pl.concat_str(names, separator=", ").alias(RESPONSE))
    )


def apart(keys: pl.DataFrame, inputs: Inputs) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The keys but for the response, and for each group its GROUP among those and its RESPONSE."""
    if (stack := inputs.stack) is None:
        return keys, pl.DataFrame({GROUP: np.arange(count_groups(keys))})
    slots = [key.slot for key in stack.keys]
    others, ids = keys.drop(slots), np.zeros(keys.height, dtype=np.intp)
    if others.width:
        others, ids = factorise(others)
    return others, with_layer(keys[slots].with_columns(pl.Series(GROUP, ids)), slots)


def with_panels(table: pl.DataFrame, notes: list[str], *, of_terms: bool = True) -> pl.DataFrame:
    """Add `panel`: the term, the response, or both. Each has an axis of its own."""
    if RESPONSE not in table.columns:
        return table.with_columns(panel="term")
    names = table[RESPONSE].unique().sort().to_list()
    most = max(1, _MOST_RESPONSES // (table["term"].n_unique() if of_terms else 1))
    if len(names) > most:
        notes.append(f"The first {most} of {len(names)} responses; choose with `group`.")
    table = table.filter(pl.col(RESPONSE).is_in(names[:most]))
    shown = pl.col(RESPONSE).replace(names, [printable(name) for name in names])
    table = table.sort(RESPONSE, maintain_order=True)
    return table.with_columns(panel=pl.format("{} ~ {}", shown, "term") if of_terms else shown)


def rows_of_groups(
    table: pl.DataFrame,
    keys: pl.DataFrame,
    names: list[str],
    notes: list[str],
    reference: Reference = "pooled",
    *,
    clipped: bool = True,
) -> Drawn:
    """The rows to draw, with labels, and panel by panel."""
    if table["conf_low"].has_nulls():
        notes.append("A point with no line has no interval.")
    table = in_view(table, notes, reference, clipped=clipped)
    table = table.with_columns(place=pl.struct("panel", "term").rle_id())
    data, notes = labelled(table, keys, names, notes)
    return Drawn(data.sort("place", maintain_order=True).drop("place"), notes)


def _has_classical(call: Call) -> bool:
    traits = replace(call, model=replace(call.model, cov=Classical())).traits
    return Capability.CLASSICAL in call.model.kind.can and not traits & {
        Trait.SHRUNKEN,
        Trait.NEW_COV,
    }


def families_of(call: Call, terms: Sequence[str]) -> Families | None:
    """One for each response, or None if a panel has no one family."""
    plan = Plan(call.model.design, terms, call.inputs.own_keys, moderate=True, warns=False)
    return None if call.inputs.window else across.families(call.runner, call.model, plan)


def with_pooled(
    table: pl.DataFrame, families: Families | None, terms: Sequence[str], labels: Mapping[str, str]
) -> pl.DataFrame:
    if families is None:
        return table.with_columns(pooled=pl.lit(None, pl.Float64))
    with np.errstate(all="ignore"):
        pooled = with_layer(tables.pool(families, Inference()), families.keys.columns)
    on = [*[RESPONSE] * bool(families.keys.width), "term"]
    pooled = _of_terms(pooled, list(terms), labels).select(*on, pooled="estimate")
    return table.join(pooled, on, "left", maintain_order="left")


class Forest(NamedTuple):
    """What a chart of coefficients was asked for."""

    terms: Sequence[str] | None
    labels: Mapping[str, str]
    selection: Selection
    reference: Reference

    def of_fit(self, call: Call, level: float, classical: bool) -> Drawn:
        fit, own, designs = call.solve(), call.model.cov, [call.model.design]
        _, notes = first_groups(fit.estimated, fit.n_groups)
        keys, numbers = apart(fit.engine.groups.keys, call.inputs)
        covariances = [Classical(), own] if classical and _has_classical(call) else [own]
        both = pl.concat(
            cov.sandwich(fit)
            .estimates()
            .table(Inference(level, call.inference.dist))
            .frame(numbers, fit.n_groups, COEFFICIENTS)
            for cov in {each.label: each for each in covariances}.values()
        )
        table, terms, labels = self._chosen(both, designs, fit.x.names, notes)
        if self.reference == "pooled":
            table = with_pooled(table, families_of(call, terms), terms, labels)
            if table["pooled"].has_nulls():
                raise ValueError("a term has no pooled estimate to draw; `pool` says why")
            notes.append("The dashes mark the pooled estimate.")
        firsts = (each.present[fit.estimated].argmax(axis=1) for each in fit.x.contrasts)
        if any(len(np.unique(each)) > 1 for each in firsts):
            notes.append("The base level of a categorical differs between groups.")
        return self._drawn(table, keys, names_of(keys, call.inputs), notes)

    def of_table(self, listing: Listing) -> Drawn:
        table, keys, names, groups = listing[:4]
        known, notes = table["term"].unique(maintain_order=True).to_list(), list[str]()
        if RESPONSE in names:
            slot, names = str(names.index(RESPONSE)), [name for name in names if name != RESPONSE]
            table, keys = table.with_columns(response=keys[slot][groups]), keys.drop(slot)
            keys, ids = factorise(keys) if names else (keys, np.zeros(len(groups), dtype=np.intp))
            groups = pl.Series(ids)[groups]
        table = table.with_columns(pl.col("cov").fill_null("estimate"))
        if left_out := table["estimate"].null_count():
            notes.append(f"Left out by status: {counted(left_out, 'estimate')}.")
        table, *_ = self._chosen(table.with_columns(groups.alias(GROUP)), [], known, notes)
        return self._drawn(table, keys, names, notes)

    def _chosen(
        self, table: pl.DataFrame, designs: Sequence[Design], known: Sequence[str], notes: list[str]
    ) -> tuple[pl.DataFrame, list[str], dict[str, str]]:
        table = table.drop_nulls("estimate")
        most = MAX_POINTS // 2 if table[GROUP].n_unique() == 1 else _MOST_PANELS
        terms = _terms(designs, self.terms, known, most, notes)
        labels = relabelled(self.labels, designs, known)
        if (table := _of_terms(table, terms, labels)).is_empty():
            raise ValueError(
                f"there is nothing to draw: no group has an estimate of {terms}"
                if terms
                else "there is nothing to draw: the table has no rows"
            )
        return table, terms, labels

    def _drawn(
        self, table: pl.DataFrame, keys: pl.DataFrame, names: list[str], notes: list[str]
    ) -> Drawn:
        """The same groups in each panel, chosen by the first one's estimates."""
        alone, selection = table[GROUP].n_unique() == 1, self.selection
        table = with_panels(table, notes, of_terms=not alone)
        ranked = table.sort(pl.col("panel").rle_id(), "estimate")[GROUP].unique(maintain_order=True)
        if selection.top is not None or selection.bottom is not None:
            ranked = ranked.head(table.filter(panel=table["panel"][0])[GROUP].n_unique())
        room = MAX_POINTS // (2 * table["panel"].n_unique())
        chosen = selection.of(ranked, room, "the first term's estimates", notes)
        table = table.filter(pl.col(GROUP).is_in(chosen.implode()))
        kept = [GROUP, RESPONSE, "panel", "term", "cov", "pooled", *_ENDS]
        table = table[[name for name in kept if name in table.columns]]
        return rows_of_groups(table, keys, names, notes, self.reference, clipped=not alone)


def estimates(
    call: Call, terms: Sequence[str] | None, level: float, apart: Sequence[str] = ()
) -> tuple[Drawn, list[str], list[str]]:
    """The coefficient table with its panels, its keys but the response, and its terms' own names.

    The keys are named by their slots. Those that stay `apart` make no panels.
    """
    cov, inference, notes = call.model.cov, Inference(level, call.inference.dist), list[str]()
    table = call.runner.collect(call.model, Query.coefficients(cov, inference))
    stack = call.inputs.stack
    table.columns = [*(key.slot for key in call.inputs.keys), *COEFFICIENTS]
    table = with_layer(table, [k.slot for k in stack.keys if k.slot not in apart] if stack else [])
    if table.is_empty():
        raise nothing_to_draw(0)
    known = table["term"].unique(maintain_order=True).to_list()
    terms = _terms([call.model.design], terms, known, _MOST_WIDE_PANELS, notes)
    table = with_panels(_of_terms(table, terms, {}), notes)
    if not table["std_error"].count():
        raise nothing_to_draw(table.height)
    return Drawn(table, notes), [key.slot for key in call.inputs.row_keys], terms


def first_lines(table: pl.DataFrame, keys: list[str], most: int, notes: list[str]) -> pl.DataFrame:
    """The rows of the first groups."""
    if (first := table.select(keys).unique(maintain_order=True)).height <= most:
        return table
    notes.append(f"The first {most} of {counted(first.height, 'group')}; choose with `group`.")
    return table.join(first.head(most), keys, "semi", nulls_equal=True, maintain_order="left")


def rolling(
    call: Call, terms: Sequence[str] | None, level: float, max_groups: int, reference: float | None
) -> Drawn:
    """The first groups' estimates at each window's end, thinned evenly if they are many."""
    (table, notes), (*keys, time), _ = estimates(call, terms, level)
    most = min(max_groups, max(1, MAX_POINTS // (2 * table["panel"].n_unique())))  # 2 make a line.
    table = first_lines(table, keys, most, notes)
    places = table.select(pl.int_range(pl.len()).over(*keys, "panel")).to_series()
    least = -(-table.height // MAX_POINTS)
    if (step := next(n for n in count(least) if (places % n == 0).sum() <= MAX_POINTS)) > 1:
        notes.append(f"One window in {step}.")
        table = table.filter(places % step == 0)
    labels = pl.Series(key_labels(table[keys], None)) if keys else pl.lit("")
    table = table.select("panel", "term", *_ENDS, x=time, group=labels)
    if table.schema["x"].is_numeric() and table.schema["x"] != pl.Int64:
        table = table.cast({"x": pl.Float64})
    return Drawn.of(in_view(table, notes, reference), notes)
