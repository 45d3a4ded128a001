"""Bring each group's rows together, a cache-sized batch at a time, by a counting sort."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from polars_het.common.parallel import parallel_map
from polars_het.common.types import Array
from polars_het.engine.strategies.compiled.assembly import Buffer, Routine, Writer, addresses

_BATCH_ROWS = 2**16
_ROWS_PER_GROUP = 64  # Batches grow with the groups, so that their runs are not short.
_PLAIN_ROWS = 2**18  # of a batch that needs no sorting


@dataclass(frozen=True)
class Runs:
    """A batch of consecutive rows."""

    start: int
    stop: int
    runs: Array  # (runs, 3): the group, and its first and its last place plus 1, after sorting
    places: Array | None  # each row's place after sorting; None if the rows are in order


@cache
def _sorter(bits: int) -> Routine:
    """Fills `places`, and leaves each group's end in `ends`, after that of the rows to skip."""
    filled = [Buffer(name, np.int32, written=True) for name in ("ends", "places")]
    ids = Buffer("ids", np.int32 if bits == 32 else np.int64)
    w, kind = Writer([ids, *filled], "n_rows n_ends"), f"i{bits}"
    with w.loop(0, "%n_rows") as row:
        bucket = w.whole("add", w.item(kind, "%ids", row.index), 1)
        w.set_item("%ends", bucket, w.whole("add", w.item("i32", "%ends", bucket), 1))
    with w.loop(0, "%n_ends", carried=["0"], kind="i64") as each:
        count = w.item("i32", "%ends", each.index)
        w.set_item("%ends", each.index, each.carried[0])
        each.carried[0] = w.whole("add", each.carried[0], count)
    with w.loop(0, "%n_rows", carried=["0"], kind="i64") as row:
        bucket = w.whole("add", w.item(kind, "%ids", row.index), 1)
        place = w.item("i32", "%ends", bucket)
        w.set_item("%ends", bucket, w.whole("add", place, 1))
        w.set_item("%places", row.index, place)
        row.carried[0] = w.whole("or", row.carried[0], w.whole("xor", place, row.index))
    return w.finish(row.carried[0])  # 0 if no row moved


@cache
def _placer() -> Routine:
    buffers = [Buffer("sources", np.uintp), Buffer("targets", np.uintp), Buffer("places", np.int32)]
    w = Writer(buffers, "n_columns n_rows")
    with w.loop(0, "%n_columns") as column:
        source, target = (w.item("ptr", each, column.index) for each in ("%sources", "%targets"))
        with w.loop(0, "%n_rows") as row:
            place = w.item("i32", "%places", row.index)
            w.store("double", w.item("double", source, row.index), w.at(target, place))
    return w.finish()


def sort_into(targets: Sequence[Array], sources: Sequence[Array], places: Array) -> None:
    if sources:
        arrays = [addresses(sources), addresses(targets, written=True), places]
        _placer()(arrays, len(sources), len(places))


@cache
def _walker(width: int) -> Routine:
    buffers = [Buffer("lines", np.uintp), Buffer("rows", np.int64)]
    w = Writer([*buffers, Buffer("found", np.float64, written=True)], "n_rows")
    lines = [w.item("ptr", "%lines", j) for j in range(width)]
    with w.loop(0, "%n_rows", carried=["0.0"] * width, kind="double") as each:
        row, total = w.item("i64", "%rows", each.index), "0.0"
        for j, line in enumerate(lines):
            each.carried[j] = own = w.value(
                f"fadd double {each.carried[j]}, {w.item('double', line, row)}"
            )
            total = w.value(f"fadd double {total}, {w.value(f'fmul double {own}, {own}')}")
        w.store("double", total, w.at("%found", each.index))
    return w.finish()


def walk(lines: Sequence[Array], rows: Array) -> Array:
    """The squared length of the running sum of one or more of the lines' rows."""
    _walker(len(lines))([addresses(lines), rows, found := np.empty(len(rows))], len(rows))
    return found


def find_runs(ids: Array | None, n_rows: int, n_groups: int) -> list[Runs]:
    """`ids` has each row's group, or −1 to skip the row. None puts all rows in group 0."""
    size = _PLAIN_ROWS if ids is None else min(max(_BATCH_ROWS, _ROWS_PER_GROUP * n_groups), 2**30)
    count = min(n_rows, max(1, n_rows // size))
    cuts = list(pairwise(n_rows * i // max(count, 1) for i in range(count + 1)))
    if ids is None:
        return [Runs(a, b, np.array([[0, 0, b - a]], dtype=np.int64), None) for a, b in cuts]
    numbers = np.ascontiguousarray(ids, np.int32 if ids.dtype == np.int32 else np.int64)
    sorter, places = _sorter(8 * numbers.itemsize), np.empty(n_rows, dtype=np.int32)

    def batch(cut: tuple[int, int]) -> Runs:
        rows, ends = slice(*cut), np.zeros(n_groups + 1, dtype=np.int32)
        moved = sorter([numbers[rows], ends, places[rows]], cut[1] - cut[0], len(ends))
        groups = np.flatnonzero(ends[1:] > ends[:-1])
        runs = np.column_stack([groups, ends[groups], ends[groups + 1]]).astype(
            np.int64, copy=False
        )
        return Runs(*cut, runs, places[rows] if moved else None)

    return list(parallel_map(batch, cuts, unlocked=True))
