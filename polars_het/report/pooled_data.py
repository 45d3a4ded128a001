"""The rows of the charts that set each group beside its family: the funnel, and the shrinkage."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_het.common import distributions
from polars_het.engine.seam.groups import GROUP, locate
from polars_het.pooling import tables
from polars_het.pooling.families import Families, Plan
from polars_het.report.estimate_data import (
    Selection,
    apart,
    estimates,
    families_of,
    rows_of_groups,
    with_layer,
    with_panels,
    with_pooled,
)
from polars_het.report.labels import counted, key_labels, printable
from polars_het.report.plot_data import MAX_POINTS, Drawn, names_of, nothing_to_draw
from polars_het.sources import across
from polars_het.sources.call import Call

_BINS = 26  # along each axis
_FEW_GROUPS = 300  # that are drawn one by one
_CURVE = 16  # points of a limit
_NAMED = 8  # groups in a panel


def _limits(points: pl.DataFrame, critical: float) -> pl.DataFrame:
    """The `line`s of each panel, as far as its points reach."""
    x, y, mean = pl.col("x"), pl.col("y"), pl.col("pooled")
    panels = points.drop_nulls("pooled").group_by("panel", "term", maintain_order=True)
    reach = pl.max_horizontal((x - mean).abs().max(), critical / y.median())
    bounds = panels.agg(
        mean.first(), least=pl.max_horizontal(y.min(), critical / reach), most=y.max()
    )
    steps = pl.DataFrame({"step": np.linspace(0, 1, _CURVE)})
    sides = pl.DataFrame({"line": ["low", "pooled", "high"], "side": [-1, 0, 1]})
    curve = pl.col("least") * (pl.col("most") / pl.col("least")) ** pl.col("step")
    grid = bounds.join(sides, how="cross").join(steps, how="cross").with_columns(y=curve)
    grid = grid.filter((pl.col("side") != 0) | (pl.col("step") == 0))
    return grid.select("panel", "term", "line", "y", x=mean + pl.col("side") * critical / y)


def _comparable(points: pl.DataFrame, families: Families, notes: list[str]) -> pl.DataFrame:
    """The points, less the estimates that mean something else than their pooled line."""
    evidence, (groups, places) = families.evidence, np.nonzero(families.used)
    used = with_layer(evidence.keys[groups], families.keys.columns)
    used = used.with_columns(term=pl.Series(list(map(printable, evidence.names)))[places])
    kept = points.filter(pl.col("pooled").is_null() | pl.Series(locate(points, used) >= 0))
    if others := points.height - kept.height:
        what = counted(others, "estimate")
        notes.append(f"With another base level or a dropped term's effect, and left out: {what}.")
    return kept


def _names(points: pl.DataFrame, inside: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """On each side, a name's `name_y` is a line or more below the one before.

    A point beyond those `inside` stands at their edge, and its name has its estimate.
    """
    x, y = pl.col("x"), pl.col("y")
    margin = (x.max() - x.min()) / 20
    edges = inside.group_by("panel").agg(
        left=x.min() - margin, end=x.max() + margin, height=y.max()
    )
    points = points.join(edges, "panel", maintain_order="left").with_columns(
        x.clip("left", "end"), y.clip(0, "height"), right=x > pl.col("pooled")
    )
    points, drop = points.sort(y, descending=True), pl.int_range(pl.len()) * pl.col("height") / 24
    labels = zip(key_labels(points[list(keys)], None), points["x"], points["estimate"], strict=True)
    names = [name if at == value else f"{name} (at {value:.3g})" for name, at, value in labels]
    return points.select(
        *["panel", "term", "x", "y", "right"],
        name=pl.Series(names, dtype=pl.String),
        name_y=((y + drop).cum_min() - drop).over("panel", "right"),
    )


def _cells(points: pl.DataFrame, room: int) -> pl.DataFrame:
    bins, edges = min(_BINS, int((room / points["panel"].n_unique()) ** 0.5)), dict[str, pl.Expr]()
    for axis in "xy":
        value = pl.col(axis)
        low, width = value.min().over("panel"), (value.max() - value.min()).over("panel") / bins
        width = pl.when(width > 0).then(width).otherwise(low.abs() / bins + 1e-300)
        start = low + ((value - low) / width).floor().clip(0, bins - 1) * width
        edges |= {axis: start, f"{axis}2": start + width}
    cells = points.with_columns(**edges).group_by("panel", "term", *edges, maintain_order=True)
    return cells.agg(groups=pl.len())


def precision(call: Call, terms: Sequence[str] | None, level: float) -> Drawn:
    """The number of `groups` in each cell of estimate and 1/std_error, or if few each `group`.

    Further rows have a `line`, or the `name` of a group that is far outside the limits.
    """
    (table, notes), keys, terms = estimates(call, terms, 0.95)
    critical = distributions.chi2_quantile(level) ** 0.5
    families = families_of(call, terms)
    points = with_pooled(table, families, terms, {}).drop_nulls("std_error")
    if families is not None and families.used.any():
        points = _comparable(points, families, notes)
    points = points.with_columns(x="estimate", y=1 / pl.col("std_error"))
    points = points.with_columns(far=(pl.col("x") - pl.col("pooled")).abs() * pl.col("y"))

    def is_central(value: pl.Expr) -> pl.Expr:
        low, high = (value.quantile(share, "nearest").over("panel") for share in (0.001, 0.999))
        return value.is_between(low, high)

    inside = points.filter(is_central(pl.col("x")), is_central(pl.col("y")))
    if left_out := table["std_error"].null_count() + points.height - inside.height:
        notes.append(f"Extreme or with no error, and left out: {counted(left_out, 'estimate')}.")
    far = pl.col("far")
    named = points.filter(
        far > critical, far.rank("ordinal", descending=True).over("panel") <= _NAMED
    )
    if judged := points["far"].count():
        outside = int((points["far"] > critical).sum())
        notes.append(
            f"The line is the pooled estimate. If the groups did not differ, {100 * level:g}% "
            f"would lie between the curves; {outside:,} of {judged:,} lie outside"
            + (", and the furthest are named." if named.height < outside else ".")
        )
    named = _names(named, inside, keys)
    limits = _limits(inside, critical)
    room = MAX_POINTS - limits.height - named.height
    if inside.height > min(_FEW_GROUPS * inside["panel"].n_unique(), room):
        marks = _cells(inside, room)
    else:
        names = [key.ref.name for key in call.inputs.row_keys]
        labels = pl.Series(key_labels(inside[keys], names)) if keys else pl.lit("")
        marks = inside.select("panel", "term", "x", "y", groups=1, group=labels)
    return Drawn.of(pl.concat([marks, limits, named], how="diagonal_relaxed"), notes)


def shrinkage(call: Call, plan: Plan, level: float, selection: Selection, shown: Call) -> Drawn:
    """Two rows for each group that `shown` has, whose `cov` tells them apart."""
    if (families := across.families(call.runner, call.model, plan)) is None:
        raise nothing_to_draw(0)
    every, place = families.evidence.keys, families.places[0]
    with np.errstate(all="ignore"):
        ranked = tables.rank(families, level)
    at, notes = locate(ranked, every), list[str]()
    keys, numbers = apart(every, call.inputs)
    table = numbers[at].hstack(ranked.drop(every.columns))
    table = table.with_columns(
        term=pl.lit(printable(families.evidence.names[place])),
        pooled=pl.Series(families.pooled.mean[families.family[at], place]),
    )
    if shown is not call and every.width:
        kept = shown.runner.each(shown.model, lambda fit: fit.engine.groups.keys, False)
        table = table.filter(locate(ranked, pl.concat([every.clear(), *kept])) >= 0)
    if left_out := table["shrunken"].null_count():
        notes.append(f"Left out by status: {counted(left_out, 'estimate')}.")
    if (table := table.drop_nulls("shrunken")).is_empty():
        raise ValueError("there is nothing to draw: no group has a shrunken estimate; see `rank`")

    table = with_panels(table, notes)
    by_ends = selection.top is not None or selection.bottom is not None
    first = table.filter(panel=table["panel"][0])
    order = (
        first.sort("shrunken", "estimate")
        if by_ends
        else first.sort(pl.coalesce("estimate", "shrunken"))
    )
    room = MAX_POINTS // (2 * table["panel"].n_unique())
    what = f"the {'shrunken' if by_ends else 'separate'} estimates"
    table = table.filter(
        pl.col(GROUP).is_in(selection.of(order[GROUP], room, what, notes).implode())
    )
    margin, b = distributions.chi2_quantile(level) ** 0.5 * pl.col("std_error"), pl.col("estimate")
    shared = [*numbers.columns, "panel", "term", "pooled"]
    separate = table.select(
        *shared, b, conf_low=b - margin, conf_high=b + margin, cov=pl.lit("separate")
    )
    shrunken = table.select(
        *shared,
        pl.col("shrunken").alias("estimate"),
        "conf_low",
        "conf_high",
        cov=pl.lit("shrunken"),
    )
    both = with_panels(pl.concat([separate.drop_nulls("estimate"), shrunken]), [])
    notes.append("The dashes mark the pooled estimate.")
    return rows_of_groups(both, keys, names_of(keys, call.inputs), notes)
