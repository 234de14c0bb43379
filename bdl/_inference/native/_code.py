"""Writes one LLVM function, from Python arithmetic on single numbers."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.bool: "i1",
}


class Unsupported(Exception):
    """The function cannot be compiled. The message says which part of it."""


@dataclass(frozen=True, eq=False)
class Buffer:
    """Memory that starts `start` bytes after the pointer which is named `base`."""

    base: str
    start: int
    dtype: torch.dtype


@dataclass(frozen=True)
class Index:
    """A constant plus multiples of integers that are known only when the code runs."""

    terms: tuple[tuple[str, int], ...] = ()
    constant: int = 0

    def __add__(self, other: "Index | int") -> "Index":
        if isinstance(other, int):
            return Index(self.terms, self.constant + other)
        return Index(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, factor: int) -> "Index":
        terms = tuple((name, weight * factor) for name, weight in self.terms if factor)
        return Index(terms, self.constant * factor)


def _arithmetic(real: str, whole: str | None, logical: str | None, *, swap: bool = False) -> Any:
    def method(self: "Scalar", other: "Operand") -> "Scalar":
        name = logical if self.dtype is torch.bool else whole
        if (name := real if self.dtype.is_floating_point else name) is None:
            raise Unsupported(f"{real} of {self.dtype}")
        first, second = (self.like(other), self) if swap else (self, self.like(other))
        dtype = torch.bool if "cmp" in name else self.dtype
        return self.code.emit(dtype, f"{name} {first}, {second.name}")

    return method


@dataclass(frozen=True, eq=False)
class Scalar:
    """A number in a register. Operators write instructions, in the type of the left operand."""

    code: "Code"
    dtype: torch.dtype
    name: str

    def __str__(self) -> str:
        return f"{TYPES[self.dtype]} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("the value is not known until the code runs")

    __add__ = __radd__ = _arithmetic("fadd", "add", "or")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul", "and")
    __sub__ = _arithmetic("fsub", "sub", None)
    __rsub__ = _arithmetic("fsub", "sub", None, swap=True)
    __truediv__ = _arithmetic("fdiv", None, None)
    __rtruediv__ = _arithmetic("fdiv", None, None, swap=True)
    __and__ = _arithmetic("and", "and", "and")
    __or__ = _arithmetic("or", "or", "or")
    __xor__ = _arithmetic("xor", "xor", "xor")
    __lshift__ = _arithmetic("shl", "shl", None)
    __rshift__ = _arithmetic("ashr", "ashr", None)
    __lt__ = _arithmetic("fcmp olt", "icmp slt", "icmp ult")
    __le__ = _arithmetic("fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _arithmetic("fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__ = _arithmetic("fcmp oge", "icmp sge", "icmp uge")
    equals = _arithmetic("fcmp oeq", "icmp eq", "icmp eq")
    differs = _arithmetic("fcmp une", "icmp ne", "icmp ne")
    # A sum in any order, which lets the loop around it work on several lanes.
    plus_in_any_order = _arithmetic("fadd reassoc contract", "add", "or")
    times_unrounded = _arithmetic("fmul contract", "mul", "and")
    plus_unrounded = _arithmetic("fadd contract", "add", "or")

    def __neg__(self) -> "Scalar":
        is_real = self.dtype.is_floating_point
        return self.code.emit(self.dtype, f"fneg {self}") if is_real else 0 - self

    def __invert__(self) -> "Scalar":
        return self ^ -1

    def like(self, value: "Operand") -> "Scalar":
        return self.code.scalar(value, self.dtype)

    def to(self, dtype: torch.dtype) -> "Scalar":
        if dtype is self.dtype:
            return self
        if dtype is torch.bool:
            return self.differs(0)
        widens = dtype.itemsize > self.dtype.itemsize
        if self.dtype is torch.bool:
            cast = "uitofp" if dtype.is_floating_point else "zext"
        elif not self.dtype.is_floating_point:
            cast = "sitofp" if dtype.is_floating_point else "sext" if widens else "trunc"
        elif dtype.is_floating_point:
            cast = "fpext" if widens else "fptrunc"
        else:  # NaN has no integer; freezing gives it some value that checks can then see
            whole = self.code.emit(dtype, f"fptosi {self} to {TYPES[dtype]}")
            return self.code.emit(dtype, f"freeze {whole}")
        return self.code.emit(dtype, f"{cast} {self} to {TYPES[dtype]}")

    def bits_as(self, dtype: torch.dtype) -> "Scalar":
        return self.code.emit(dtype, f"bitcast {self} to {TYPES[dtype]}")

    def as_index(self) -> Index:
        return Index(((self.to(torch.int64).name, 1),))


Operand = Scalar | float


def where(condition: Scalar, chosen: Operand, other: Operand) -> Scalar:
    """One of the two must be a `Scalar`, to give the type."""
    typed = chosen if isinstance(chosen, Scalar) else other
    assert isinstance(typed, Scalar)
    choice = f"select {condition.to(torch.bool)}, {typed.like(chosen)}, {typed.like(other)}"
    return typed.code.emit(typed.dtype, choice)


@dataclass(frozen=True)
class Place:
    """Where one number is kept. Booleans take a byte, as in torch."""

    code: "Code"
    dtype: torch.dtype
    pointer: str

    def get(self) -> Scalar:
        if self.dtype is not torch.bool:
            return self.code.emit(self.dtype, f"load {TYPES[self.dtype]}, ptr {self.pointer}")
        byte = self.code.assign(f"load i8, ptr {self.pointer}")
        return self.code.emit(torch.bool, f"icmp ne i8 {byte}, 0")

    def set(self, value: Operand) -> None:
        text = str(self.code.scalar(value, self.dtype))
        if self.dtype is torch.bool:
            text = "i8 " + self.code.assign(f"zext {text} to i8")
        self.code.lines.append(f"store {text}, ptr {self.pointer}")


class Code:
    """The body of a function. Its parameters are `pointers`, each a place in a buffer."""

    def __init__(self, declarations: set[str]) -> None:
        self.lines: list[str] = []
        self.pointers: dict[tuple[Buffer, int], str] = {}
        self.lanes = 1  # the length of the innermost loop that is open
        self._declarations, self._variables = declarations, list[str]()

    def assign(self, instruction: str) -> str:
        self.lines.append(f"{(name := f'%v{len(self.lines)}')} = {instruction}")
        return name

    def emit(self, dtype: torch.dtype, instruction: str) -> Scalar:
        return Scalar(self, dtype, self.assign(instruction))

    def scalar(self, value: Operand | Index, dtype: torch.dtype) -> Scalar:
        if isinstance(value, Scalar):
            return value.to(dtype)
        if isinstance(value, Index):
            return self._integer(value).to(dtype)
        if not dtype.is_floating_point:
            return Scalar(self, dtype, str(int(bool(value) if dtype is torch.bool else value)))
        rounded = torch.tensor(value, dtype=torch.float64, device="cpu").to(dtype).item()
        return Scalar(self, dtype, "0x" + struct.pack(">d", rounded).hex())

    def _integer(self, index: Index) -> Scalar:
        total = str(index.constant)
        for name, weight in index.terms:
            term = name if weight == 1 else self.assign(f"mul nsw i64 {name}, {weight}")
            total = term if total == "0" else self.assign(f"add nsw i64 {total}, {term}")
        return Scalar(self, torch.int64, total)

    def call(self, name: str, *values: Scalar) -> Scalar:
        """A function without side effects, whose result has the type of its arguments."""
        result, types = TYPES[values[0].dtype], ", ".join(TYPES[value.dtype] for value in values)
        self._declarations.add(f"declare {result} @{name}({types}) nounwind readnone willreturn")
        return self.emit(values[0].dtype, f"call {result} @{name}({', '.join(map(str, values))})")

    def element(self, buffer: Buffer, index: Index) -> Place:
        # The constant part goes into the parameter, so that the steps of a time series, which
        # differ only in that, share one function.
        pointer = self.pointers.setdefault((buffer, index.constant), f"%p{len(self.pointers)}")
        if index.terms:
            kind = "i8" if buffer.dtype is torch.bool else TYPES[buffer.dtype]
            offset = self._integer(Index(index.terms))
            pointer = self.assign(f"getelementptr inbounds {kind}, ptr {pointer}, {offset}")
        return Place(self, buffer.dtype, pointer)

    def variable(self, value: Scalar) -> Place:
        place = Place(self, value.dtype, f"%s{len(self._variables)}")
        kind = "i8" if value.dtype is torch.bool else TYPES[value.dtype]
        self._variables.append(f"{place.pointer} = alloca {kind}")
        place.set(value)
        return place

    @contextlib.contextmanager
    def loop(self, stop: Index | int, start: Index | int = 0) -> Iterator[Index]:
        if (start, stop) == (0, 1):
            yield Index()
            return
        end, counter = (
            self.scalar(stop, torch.int64),
            self.variable(self.scalar(start, torch.int64)),
        )
        label, outer = f"l{len(self.lines)}", self.lanes
        self.lines += [f"br label %{label}", f"{label}:"]
        going = (index := counter.get()) < end
        self.lines += [f"br {going}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        self.lanes = stop if isinstance(stop, int) else 1
        yield index.as_index()
        self.lanes = outer
        counter.set(self.emit(torch.int64, f"add nsw {index}, 1"))
        self.lines += [f"br label %{label}", f"{label}.end:"]

    @property
    def body(self) -> str:
        return "\n".join([*self._variables, *self.lines])
