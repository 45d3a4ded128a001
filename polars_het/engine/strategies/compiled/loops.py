"""From a traced program to its loop over runs: stretches of consecutive rows of one group.

Each lane of a vector holds one row. Sums stay in registers for a tile of rows, and only then join
their group's, so that rounding does not build up.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from polars_het.engine.strategies.compiled import tile_products
from polars_het.engine.strategies.compiled.assembly import Buffer, Routine, Writer, lanes
from polars_het.engine.strategies.compiled.tile_products import LINE, TILE, padded
from polars_het.engine.strategies.compiled.trace import Program

_INLINE_SUMS = 66  # More sums of products are left to `tile_products`.
_INLINE_TILE = 1024
_FRACTION = 2**52 - 1
_BITS = {  # the steps that make each from a float's bits
    "power_of_two": [("shl", 52)],
    "mantissa": [("and", _FRACTION), ("or", 1023 << 52)],
    "exponent": [("lshr", 52), ("or", 1075 << 52)],  # plus 2⁵²
}
_BUFFERS = [
    Buffer("columns", np.uintp),
    Buffer("tables", np.uintp),
    Buffer("runs", np.int64),
    *(Buffer(name, np.float64, True) for name in ("gram", "totals", "peaks", "stored", "scratch")),
]


class Compiled(NamedTuple):
    run: Routine
    scratch: int  # the cells of zeroed memory that it works in


@lru_cache(maxsize=256)
def compile_program(program: Program) -> Compiled:
    return _Emitter(program).emit()


class _Lanes:
    """The values of a program for one vector of rows. Each is written when it is first needed."""

    def __init__(self, emitter: "_Emitter", offset: str) -> None:
        self.emitter, self.w, self.offset = emitter, emitter.w, offset
        w, wide = self.w, f"<{lanes()} x i64>"
        first = w.whole("add", emitter.tile, offset)
        # A column's last vector is moved back, so that no load goes past its end.
        self.row = first if emitter.staged else w.least(first, w.whole("sub", "%n_rows", lanes()))
        steps = "<" + ", ".join(f"i64 {lane}" for lane in range(lanes())) + ">"
        rows = w.value(f"add {wide} {w.spread('i64', w.whole('sub', self.row, first))}, {steps}")
        count = w.spread("i64", w.whole("sub", emitter.length, offset))
        self.live = w.value(f"icmp ult {wide} {rows}, {count}")
        self._values: dict[int, tuple[str, bool]] = {}  # and whether each is a mask

    def number(self, place: int) -> str:
        value, is_mask = self._value(place)
        return self.w.select(value, self.w.number(1), "zeroinitializer") if is_mask else value

    def mask(self, place: int) -> str:
        value, is_mask = self._value(place)
        return (
            value if is_mask else self.w.value(f"fcmp une {self.w.vector} {value}, zeroinitializer")
        )

    def alive(self, place: int, otherwise: float = 0.0) -> str:
        """The value, with a neutral one in the lanes that are outside the run."""
        return self.w.select(self.live, self.number(place), self.w.number(otherwise))

    def _value(self, place: int) -> tuple[str, bool]:
        pending = [place]
        while pending:
            operation = self.emitter.program.operations[pending[-1]]
            missing = [each for each in operation.operands if each not in self._values]
            if missing:
                pending += missing[::-1]
            elif (done := pending.pop()) not in self._values:
                is_mask = operation.name in ("and", "or", "olt", "ole", "ogt", "oge", "oeq")
                self._values[done] = self._write(*operation), is_mask
        return self._values[place]

    def _write(self, name: str, operands: tuple[int, ...], detail: Any) -> str:
        w, emitter = self.w, self.emitter
        if name == "constant":
            return w.number(float.fromhex(detail))
        if name == "column":
            return w.load(
                w.vector, w.at(emitter.columns[detail], self.offset if emitter.staged else self.row)
            )
        if name == "lookup":
            return w.spread("double", w.item("double", emitter.tables[detail[0]], detail[1]))
        if name == "product":
            return w.load(w.vector, self.on_line(emitter.results[detail[0]], detail[1]))
        if name == "select":
            return w.select(self.mask(operands[0]), *map(self.number, operands[1:]))
        if name in ("and", "or"):
            return w.value(f"{name} {w.mask} {', '.join(map(self.mask, operands))}")
        values = [self.number(operand) for operand in operands]
        if name in _BITS:
            wide = f"<{lanes()} x i64>"
            bits = w.value(f"bitcast {w.vector} {values[0]} to {wide}")
            for step, constant in _BITS[name]:
                bits = w.value(f"{step} {wide} {bits}, {w.repeated('i64', constant)}")
            return w.value(f"bitcast {wide} {bits} to {w.vector}")
        if name in ("sqrt", "fabs", "fmuladd"):
            return w.intrinsic(name, *values)
        return w.value(f"{'fcmp ' * name.startswith('o')}{name} {w.vector} {', '.join(values)}")

    def on_line(self, lines: str, line: int) -> str:
        return self.w.at(self.w.at(lines, self.offset), line * LINE)


class _Emitter:
    def __init__(self, program: Program) -> None:
        self.program, self.used = program, 0
        self.w = Writer(_BUFFERS, "n_runs n_rows pitch")
        m, p = len(program.vector), len(program.other)
        self.pairs = [(i, j) for i in range(m) for j in range(i + 1 if program.symmetric else p)]
        self.blocked = len(self.pairs) > _INLINE_SUMS
        self.staged = self.blocked or bool(program.products)  # whether tiles go through scratch
        self.tile = self.length = ""
        self.columns: list[str] = []
        self.tables: list[str] = []
        self.results: list[str] = []

    def reserve(self, n_cells: int) -> str:
        self.used += n_cells + -n_cells % 8
        return self.w.at("%scratch", self.used - n_cells - -n_cells % 8)

    def emit(self) -> Compiled:
        w, program = self.w, self.program
        m, p = len(program.vector), len(program.other)
        sums = self.reserve(padded(m) * padded(p) * self.blocked)
        step = TILE if self.staged else _INLINE_TILE
        with w.loop(0, "%n_runs") as run:
            entry = w.at("%runs", run.index, 3, "i64")
            group, start, stop = (w.item("i64", entry, i) for i in range(3))
            self.tables = [
                w.at(w.item("ptr", "%tables", i), group, stride)
                for i, stride in enumerate(program.strides)
            ]
            with w.loop(start, stop, step) as tile:
                self.tile, self.length = tile.index, w.least(w.whole("sub", stop, tile.index), step)
                self.fetch()
                self.multiply()
                self.accumulate(group, sums)
            if self.blocked:
                tile_products.drain(
                    w, sums, m, p, w.at("%gram", group, m * p), symmetric=program.symmetric
                )
        return Compiled(w.finish(), self.used)

    def fetch(self) -> None:
        """Many columns are copied one at a time, which memory serves faster than all at once."""
        w, count = self.w, self.program.n_columns
        if not (self.staged and count):
            self.columns = [w.item("ptr", "%columns", i) for i in range(count)]
            return
        lines, size = self.reserve(count * LINE), w.whole("mul", self.length, 8)
        with w.loop(0, count) as each:
            source = w.at(w.item("ptr", "%columns", each.index), self.tile)
            arguments = ("ptr", w.at(lines, each.index, LINE)), ("ptr", source), ("i64", size)
            w.call("void", "memcpy.p0.p0.i64", *arguments, ("i1", 0))
        self.columns = [w.at(lines, i * LINE) for i in range(count)]

    def multiply(self) -> None:
        w = self.w
        for product in self.program.products:
            source = self.reserve(len(product.inputs) * LINE)
            with w.loop(0, self.length, lanes()) as loop:
                rows = _Lanes(self, loop.index)
                for line, place in enumerate(product.inputs):
                    w.store(w.vector, rows.number(place), rows.on_line(source, line))
            self.results.append(self.reserve(product.width * LINE))
            matrix = self.tables[product.table]
            tile_products.transform(w, product, source, self.results[-1], matrix, self.length)

    def accumulate(self, group: str, sums: str) -> None:
        w, program = self.w, self.program
        m, p, pairs = len(program.vector), len(program.other), [] if self.blocked else self.pairs
        sides = dict.fromkeys([program.vector, program.other] if self.blocked else [])
        lines = {side: self.reserve(padded(len(side)) * LINE) for side in sides}
        n_sums = len(pairs) + len(program.totals)
        initial = ["zeroinitializer"] * n_sums + [w.number(-np.inf)] * len(program.peaks)
        with w.loop(0, self.length, lanes(), initial) as loop:
            rows, held = _Lanes(self, loop.index), loop.carried
            alive = cache(rows.alive)
            for side, first in lines.items():
                for line, place in enumerate(side):
                    w.store(w.vector, rows.alive(place), rows.on_line(first, line))
            for at, (i, j) in enumerate(pairs):
                factors = alive(program.vector[i]), alive(program.other[j])
                held[at] = w.intrinsic("fmuladd", *factors, held[at])
            for at, place in enumerate(program.totals, start=len(pairs)):
                held[at] = w.value(f"fadd {w.vector} {held[at]}, {alive(place)}")
            for at, place in enumerate(program.peaks, start=n_sums):
                held[at] = w.intrinsic("maximum", held[at], rows.alive(place, -np.inf))
            for line, place in enumerate(program.stored):
                target = w.at(w.at("%stored", w.whole("mul", "%pitch", line)), rows.row)
                kept = w.select(rows.live, rows.number(place), w.load(w.vector, target))
                w.store(w.vector, kept, target)
        if self.blocked:
            left, right = lines[program.vector], lines[program.other]
            tile_products.outer_sums(
                w, left, right, m, p, sums, self.length, symmetric=program.symmetric
            )
        self.hand_over(group, pairs, loop.carried)

    def hand_over(self, group: str, pairs: Sequence[tuple[int, int]], held: Sequence[str]) -> None:
        """Add a tile's sums to its group's."""
        w, program, values = self.w, self.program, iter(held)
        p = len(program.other)
        gram = w.at("%gram", group, len(program.vector) * p)
        for i, j in pairs:
            total = w.across(next(values))
            for cell in {i * p + j, j * p + i} if program.symmetric else {i * p + j}:
                w.add_to(w.at(gram, cell), total)
        for i in range(len(program.totals)):
            w.add_to(w.at(w.at("%totals", group, len(program.totals)), i), w.across(next(values)))
        for i in range(len(program.peaks)):
            target = w.at(w.at("%peaks", group, len(program.peaks)), i)
            both = w.intrinsic(
                "maximum", next(values), w.spread("double", w.load("double", target))
            )
            peak = w.call("double", f"vector.reduce.fmaximum.v{lanes()}f64", (w.vector, both))
            w.store("double", peak, target)
