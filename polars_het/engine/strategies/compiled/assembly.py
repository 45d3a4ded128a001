"""Write a function in LLVM's assembly language, and load it as machine code."""

import ctypes
import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from llvmlite import binding as llvm

from polars_het.common.types import Array

_LOCK = threading.Lock()


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list them.
        return llvm.get_host_cpu_name(), ""


def lanes() -> int:
    """The rows in a vector."""
    return 8 if "+avx512f" in _processor()[1] else 4


class Buffer(NamedTuple):
    """An array that machine code takes. The code cannot check it, so every call does."""

    name: str
    dtype: type[np.generic]
    written: bool = False

    def address(self, array: Array) -> int:
        flags = array.flags
        if array.dtype != self.dtype or not flags.c_contiguous or self.written > flags.writeable:
            raise TypeError(
                f"{self.name} must be a contiguous{', writeable' * self.written} array of "
                f"{np.dtype(self.dtype)}; got one of {array.dtype}"
            )
        return array.ctypes.data


class Routine:
    """Machine code. A call takes arrays and whole numbers, and releases the interpreter lock."""

    def __init__(self, text: str, buffers: Sequence[Buffer], n_numbers: int) -> None:
        name, features = _processor()
        with _LOCK:
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=name, features=features, opt=1, jit=True
            )
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            self._engine.finalize_object()
            address = self._engine.get_function_address("run")
        kinds = [ctypes.c_void_p] * len(buffers) + [ctypes.c_int64] * n_numbers
        self._function, self._buffers = ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(address), buffers

    def __call__(self, arrays: Sequence[Array], *numbers: int) -> int:
        places = [each.address(array) for each, array in zip(self._buffers, arrays, strict=True)]
        return int(self._function(*places, *numbers))


def addresses(arrays: Iterable[Array], *, written: bool = False) -> Array:
    """The addresses of Float64 arrays, which the caller keeps alive."""
    buffer = Buffer("a column", np.float64, written)
    return np.array([buffer.address(array) for array in arrays], dtype=np.uintp)


@dataclass
class Loop:
    index: str
    carried: list[str]  # Set these to their next values. After the loop they are the last ones.


class Writer:
    """Values are the names of registers, or literals. Whole numbers have 64 bits."""

    def __init__(self, buffers: Sequence[Buffer], numbers: str) -> None:
        self.vector, self.mask = f"<{lanes()} x double>", f"<{lanes()} x i1>"
        self._buffers, self._numbers = buffers, numbers.split()
        self._lines, self._block, self._count = ["entry:"], "entry", itertools.count()
        self._declared: set[str] = set()

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._count)}"
        self.do(f"{name} = {instruction}")
        return name

    def call(self, kind: str, name: str, *arguments: tuple[str, object], flags: str = "") -> str:
        types = ", ".join(each for each, _ in arguments)
        self._declared.add(f"declare {kind} @llvm.{name}({types})")
        listed = ", ".join(f"{each} {value}" for each, value in arguments)
        instruction = f"call {flags} {kind} @llvm.{name}({listed})"
        if kind != "void":
            return self.value(instruction)
        self.do(instruction)
        return ""

    def whole(self, operation: str, left: object, right: object) -> str:
        return self.value(f"{operation} i64 {left}, {right}")

    def least(self, left: object, right: object) -> str:
        return self.call("i64", "smin.i64", ("i64", left), ("i64", right))

    def at(self, pointer: str, index: object, stride: int = 1, kind: str = "double") -> str:
        index = index if stride == 1 else self.whole("mul", index, stride)
        return self.value(f"getelementptr {kind}, ptr {pointer}, i64 {index}")

    def load(self, kind: str, pointer: str) -> str:
        return self.value(f"load {kind}, ptr {pointer}, align 4")

    def store(self, kind: str, value: object, pointer: str) -> None:
        self.do(f"store {kind} {value}, ptr {pointer}, align 4")

    def item(self, kind: str, pointer: str, index: object) -> str:
        """An entry of an array. A 32-bit one is widened."""
        value = self.load(kind, self.at(pointer, index, kind=kind))
        return self.value(f"sext i32 {value} to i64") if kind == "i32" else value

    def set_item(self, pointer: str, index: object, value: object) -> None:
        """Store a whole number in an array of 32-bit ones."""
        narrow = self.value(f"trunc i64 {value} to i32")
        self.store("i32", narrow, self.at(pointer, index, kind="i32"))

    def repeated(self, kind: str, literal: object) -> str:
        return "<" + ", ".join([f"{kind} {literal}"] * lanes()) + ">"

    def number(self, value: float) -> str:
        return self.repeated("double", f"0x{np.float64(value).view(np.uint64):016X}")

    def spread(self, kind: str, value: str) -> str:
        """One value in every lane."""
        wide = f"<{lanes()} x {kind}>"
        first = self.value(f"insertelement {wide} poison, {kind} {value}, i32 0")
        return self.value(
            f"shufflevector {wide} {first}, {wide} poison, <{lanes()} x i32> zeroinitializer"
        )

    def intrinsic(self, name: str, *operands: str) -> str:
        arguments = ((self.vector, operand) for operand in operands)
        return self.call(self.vector, f"{name}.v{lanes()}f64", *arguments)

    def select(self, mask: str, then: str, otherwise: str) -> str:
        kind = self.vector
        return self.value(f"select {self.mask} {mask}, {kind} {then}, {kind} {otherwise}")

    def add_to(self, pointer: str, addend: str) -> None:
        total = self.value(f"fadd double {self.load('double', pointer)}, {addend}")
        self.store("double", total, pointer)

    def across(self, vector: str) -> str:
        """The sum of the lanes."""
        name, zero = f"vector.reduce.fadd.v{lanes()}f64", ("double", "-0.0")
        return self.call("double", name, zero, (self.vector, vector), flags="reassoc")

    @contextmanager
    def loop(
        self,
        start: object,
        stop: object,
        step: int = 1,
        carried: Sequence[str] = (),
        kind: str = "",
    ) -> Iterator[Loop]:
        """A loop that runs at least once. The values it carries are vectors, or a `kind`."""
        before, label = self._block, f"loop{next(self._count)}"
        self.do(f"br label %{label}\n{label}:")
        self._block, first = label, len(self._lines)
        names = [self.value("") for _ in range(1 + len(carried))]
        loop = Loop(names[0], names[1:])
        yield loop
        following = self.whole("add", loop.index, step)
        kinds = ["i64", *[kind or self.vector] * len(carried)]
        rounds = zip(names, kinds, [start, *carried], [following, *loop.carried], strict=True)
        self._lines[first : first + len(names)] = [
            f"{name} = phi {each} [{initial}, %{before}], [{later}, %{self._block}]"
            for name, each, initial, later in rounds
        ]
        more = self.whole("icmp slt", following, stop)
        self.do(f"br i1 {more}, label %{label}, label %after_{label}\nafter_{label}:")
        self._block = f"after_{label}"

    def finish(self, result: object = 0) -> Routine:
        arguments = [f"ptr %{buffer.name}" for buffer in self._buffers]
        arguments += [f"i64 %{name}" for name in self._numbers]
        head = f"define i64 @run({', '.join(arguments)}) nounwind {{"
        text = "\n".join([*sorted(self._declared), head, *self._lines, f"ret i64 {result}", "}"])
        return Routine(text, self._buffers, len(self._numbers))
