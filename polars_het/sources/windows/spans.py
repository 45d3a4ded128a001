"""Which rows each window has."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from polars_het.common.status import Status, worst
from polars_het.common.types import Array
from polars_het.engine.frequencies import whole_copies
from polars_het.engine.seam.groups import count_groups, factorise, locate
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs
from polars_het.model.variables import USABLE
from polars_het.sources.windows import grid

MAX_CELLS = 10**8  # windows × terms, each of which is a row of a coefficient table


@dataclass(frozen=True, eq=False)
class Spans:
    """Windows in the order of their keys. Each is a range of the rows sorted by group and time."""

    keys: pl.DataFrame
    low: Array
    high: Array
    n_obs: Array
    faults: Array

    def __len__(self) -> int:
        return len(self.low)

    def take(self, chosen: Array | slice) -> "Spans":
        arrays = {name: getattr(self, name)[chosen] for name in ("low", "high", "n_obs", "faults")}
        return replace(self, keys=self.keys[chosen], **arrays)


def _groups(rows: pl.DataFrame, slots: list[str]) -> tuple[pl.DataFrame, Array]:
    if not slots:
        return pl.DataFrame(), np.zeros(rows.height, dtype=np.int64)
    keys, ids = factorise(rows[slots])
    return keys, ids.astype(np.int64)


def _clock(time: pl.Series) -> pl.Series:
    """The time in a dtype whose arithmetic is safe."""
    if time.dtype.is_temporal():
        return time.cast(pl.Datetime("ms")) if time.dtype == pl.Date else time
    return time.cast(pl.Int64 if time.dtype.is_integer() else pl.Float64)


class _Timeline:
    """Times that are sorted within their groups."""

    def __init__(self, groups: Array, times: pl.Series) -> None:
        self._distinct, ranks = np.unique(times.to_physical().to_numpy(), return_inverse=True)
        self._codes = groups * (len(self._distinct) + 1) + ranks

    def count(self, groups: Array, times: pl.Series, *, strict: bool = False) -> Array:
        """The number of entries up to each time in its group, with all of earlier groups."""
        values = times.to_physical().to_numpy()
        ranks = np.searchsorted(self._distinct, values, "left" if strict else "right")
        return np.asarray(np.searchsorted(self._codes, groups * (len(self._distinct) + 1) + ranks))


def find(
    rows: pl.DataFrame, inputs: Inputs, design: Design, counts: str | None
) -> tuple[Array, Array, Spans]:
    """The order of the prepared rows that have a time, their groups, and their windows."""
    assert inputs.window is not None
    window, (*slots, slot) = inputs.window, [key.slot for key in inputs.keys]
    (keys, groups), time = _groups(rows, slots), _clock(rows[slot])
    known = time.is_finite().fill_null(False) if time.dtype.is_float() else time.is_not_null()
    placed = _in_order(pl.DataFrame({"group": groups, "time": time}).with_row_index(), known)
    order, groups = placed["index"].to_numpy(), placed["group"].to_numpy()
    timeline = cache(lambda: _Timeline(groups, placed["time"]))

    if window.every is None or placed.is_empty():  # A window ends with the last row of each time.
        last = (np.diff(groups) != 0) | (np.diff(_ticks(placed)) != 0)
        high = np.flatnonzero(np.append(last, True)[: len(groups)]) + 1
        _require_room(len(high), len(design.terms))
        ends = placed if len(high) == len(groups) else placed[high - 1]
    else:
        ends = _on_grid(placed, window.every, len(design.terms))
        high = timeline().count(ends["group"].to_numpy(), ends["time"])
    owners, end = ends["group"].to_numpy(), ends["time"]
    low = np.searchsorted(groups, np.arange(count_groups(keys)))[owners]
    copies = _copies(rows, counts)[order]
    so_far, repeated = np.append(0, np.cumsum(copies)), np.zeros(len(high), dtype=bool)
    most = min(window.rows or math.inf, so_far[-1] + 1)
    if window.period is not None:
        low = timeline().count(owners, grid.earlier(end, window.period))
    elif window.rows is not None:
        plain = so_far[-1] == len(copies) == np.count_nonzero(copies)
        first = so_far[high] - int(most)
        low = np.maximum(low, first if plain else np.searchsorted(so_far, first, "right") - 1)
        used, ties = np.flatnonzero(copies), copies > 1
        ticks = _ticks(placed)[used]
        ties[used[1:]] |= (ticks[1:] == ticks[:-1]) & (np.diff(groups[used]) == 0)
        ties_so_far = np.append(0, np.cumsum(ties))
        repeated = ties_so_far[high] > ties_so_far[low]
    n_obs = np.minimum(so_far[high] - so_far[low], most)
    faults = worst(
        Status.DUPLICATE_TIME.where(repeated),
        Status.TOO_FEW_ROWS.where(n_obs < (window.min_rows or 0)),
    )
    end = end.cast(rows[slot].dtype).alias(slot)
    keys = keys[owners].hstack([end]) if slots else end.to_frame()
    return order, groups, Spans(keys, low, high, n_obs, faults)


def _copies(rows: pl.DataFrame, counts: str | None) -> Array:
    """How many usable rows each stands for."""
    usable = rows[USABLE].to_numpy().astype(np.int64)
    if counts is None:
        return usable
    return np.asarray(usable * whole_copies(rows[counts].to_numpy()).astype(np.int64))


def _require_room(n_windows: float, n_terms: int) -> None:
    if n_windows * n_terms > MAX_CELLS:
        raise ValueError(
            f"about {n_windows:,.0f} windows of {n_terms} terms are too many to hold; the limit is "
            f"{MAX_CELLS:,} in all. Space them further apart with `every=`."
        )


def _ticks(placed: pl.DataFrame) -> Array:
    return placed["time"].to_physical().to_numpy()


def _in_order(placed: pl.DataFrame, known: pl.Series) -> pl.DataFrame:
    placed = placed if known.all() else placed.filter(known)
    steps, ticks = np.diff(placed["group"].to_numpy()), _ticks(placed)
    is_sorted = ((steps > 0) | ((steps == 0) & (ticks[1:] >= ticks[:-1]))).all()
    return placed if is_sorted else placed.sort("group", "time", maintain_order=True)


def _on_grid(placed: pl.DataFrame, every: Any, n_terms: int) -> pl.DataFrame:
    time = pl.col("time")
    bounds = placed.group_by("group", maintain_order=True).agg(first=time.min(), last=time.max())
    _require_room(grid.count_points(bounds, every), n_terms)
    return grid.points(bounds, every)


def latest_before(keys: pl.DataFrame, rows: pl.DataFrame) -> Array:
    """For each row, the last window of its group that ended before its time, or −1."""
    *slots, slot = keys.columns
    if keys.is_empty():
        return np.full(rows.height, -1)
    (groups, owners), time = _groups(keys, slots), _clock(rows[slot])
    wanted = locate(rows, groups).astype(np.int64)
    known = time.is_not_nan().fill_null(False) if time.dtype.is_float() else time.is_not_null()
    timeline = _Timeline(owners, _clock(keys[slot]))
    found = timeline.count(wanted, time.to_physical().fill_null(0), strict=True) - 1
    return np.where((owners[found] == wanted) & known.to_numpy(), found, -1)
