"""Matrix products on a tile of rows in scratch memory, for vectors too long to write out.

A tile has a line for each column. Both products keep twelve sums in registers, and their code
does not grow with the number of columns.
"""

from collections.abc import Sequence

from polars_het.engine.strategies.compiled.assembly import Loop, Writer, lanes
from polars_het.engine.strategies.compiled.trace import Product

TILE = 240
LINE = TILE + 8  # not a power of 2, with which all lines would compete for the same cache sets


def padded(n_lines: int) -> int:
    return n_lines + -n_lines % 12


def transform(
    w: Writer, product: Product, source: str, target: str, matrix: str, length: str
) -> None:
    """The lines of `source` times a matrix, four lines of the result at a time."""
    m, step = len(product.inputs), lanes()
    with w.loop(0, length, 3 * step) as row, w.loop(0, product.width, 4) as first:
        used = w.least(w.whole("add", first.index, 4), m) if product.triangular else m
        rows, factors = w.at(source, row.index), w.at(matrix, first.index)
        with w.loop(0, used, carried=["zeroinitializer"] * 12) as line:
            values, cells = w.at(rows, line.index, LINE), w.at(factors, line.index, product.width)
            loaded = [w.load(w.vector, w.at(values, b * step)) for b in range(3)]
            for a in range(4):
                factor = w.spread("double", w.item("double", cells, a))
                _add_products(w, line, 3 * a, factor, loaded)
        result = w.at(w.at(target, row.index), first.index, LINE)
        for i, total in enumerate(line.carried):
            w.store(w.vector, total, w.at(result, i // 3 * LINE + i % 3 * step))


def _add_products(w: Writer, loop: Loop, first: int, factor: str, values: Sequence[str]) -> None:
    for i, value in enumerate(values, start=first):
        loop.carried[i] = w.intrinsic("fmuladd", factor, value, loop.carried[i])


def outer_sums(
    w: Writer, left: str, right: str, m: int, p: int, sums: str, length: str, *, symmetric: bool
) -> None:
    """Add Σ left·right′ to `sums`, whose lines are `padded`. If symmetric, only the lower half."""
    with w.loop(0, m, 4) as down:
        reach = w.least(w.whole("add", down.index, 4), p) if symmetric else p
        with w.loop(0, reach, 3) as along:
            lefts, rights = w.at(left, down.index, LINE), w.at(right, along.index, LINE)
            with w.loop(0, length, lanes(), ["zeroinitializer"] * 12) as row:
                here, there = w.at(lefts, row.index), w.at(rights, row.index)
                loaded = [w.load(w.vector, w.at(there, b * LINE)) for b in range(3)]
                for a in range(4):
                    _add_products(w, row, 3 * a, w.load(w.vector, w.at(here, a * LINE)), loaded)
            corner = w.at(w.at(sums, down.index, padded(p)), along.index)
            for i, total in enumerate(row.carried):
                w.add_to(w.at(corner, i // 3 * padded(p) + i % 3), w.across(total))


def drain(w: Writer, sums: str, m: int, p: int, gram: str, *, symmetric: bool) -> None:
    """Add the padded sums to a group's m×p matrix, and clear them."""
    with w.loop(0, m) as i, w.loop(0, p) as j:
        down, along = i.index, j.index
        if symmetric:
            along = w.least(i.index, j.index)
            down = w.whole("sub", w.whole("add", i.index, j.index), along)
        total = w.item("double", w.at(sums, down, padded(p)), along)
        w.add_to(w.at(w.at(gram, i.index, p), j.index), total)
    size = 8 * padded(m) * padded(p)
    w.call("void", "memset.p0.i64", ("ptr", sums), ("i8", 0), ("i64", size), ("i1", 0))
