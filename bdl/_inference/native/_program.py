"""A program over arrays: its memory, and the loops that fill it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from bdl._inference.native._arrays import Array, filled, in_memory, longest_last
from bdl._inference.native._code import (
    TYPES,
    Buffer,
    Code,
    Index,
    Operand,
    Place,
    Scalar,
    Unsupported,
)
from bdl._inference.native._machine import ALIGNMENT, Executable


def _padded(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT if size > 8 else 8


@contextlib.contextmanager
def loops(code: Code, shape: Sequence[int]) -> Iterator[list[Index]]:
    """Visit every element, with the longest dimension innermost."""
    with contextlib.ExitStack() as stack:
        indices = {dim: stack.enter_context(code.loop(shape[dim])) for dim in longest_last(shape)}
        yield [indices[dim] for dim in range(len(shape))]


class Program:
    """Each nest of loops is a function of its own, and the main function calls them in turn.

    LLVM then knows that their buffers do not overlap, and compiles equal nests once. An array is
    a formula that is computed late, so memory that has been read is overwritten only by `update`.
    """

    def __init__(self) -> None:
        self._declarations: set[str] = set()
        self._main = Code(self._declarations)
        self._functions: dict[str, str] = {}  # their names, by their text
        self._constants: dict[bytes, int] = {}  # their starts, by their content
        self._arguments: list[torch.dtype] = []
        self._scratch_size = self._constants_size = 0

    def argument(self, shape: Sequence[int], dtype: torch.dtype) -> Array:
        """The next tensor that the program is called with. Its first size is not used."""
        self._arguments.append(dtype)
        return in_memory(Buffer(f"%argument{len(self._arguments) - 1}", 0, dtype), shape)

    def buffer(self, size: int, dtype: torch.dtype) -> Buffer:
        buffer = Buffer("%scratch", self._scratch_size, dtype)
        self._scratch_size += _padded(size * dtype.itemsize)
        return buffer

    def empty(self, shape: Sequence[int], dtype: torch.dtype) -> Array:
        return in_memory(self.buffer(math.prod(shape), dtype), shape, longest_last(shape))

    def constant(self, value: Tensor) -> Array:
        if (value := value.detach()).dtype not in TYPES:
            raise Unsupported(str(value.dtype))
        compact = value[tuple(slice(None if stride else 1) for stride in value.stride())]
        order = longest_last(compact.shape)
        content = compact.permute(order).contiguous().numpy().tobytes()
        if content not in self._constants:
            self._constants[content] = self._constants_size
            self._constants_size += _padded(len(content))
        buffer = Buffer("%constants", self._constants[content], value.dtype)
        array = in_memory(buffer, compact.shape, order).expanded(value.shape)
        return Array(array.shape, array.dtype, array.at, 0, array.place, value)

    def _in_main(self, buffer: Buffer, element: int = 0) -> Place:
        offset = buffer.start + element * buffer.dtype.itemsize
        pointer = self._main.assign(f"getelementptr i8, ptr {buffer.base}, i64 {offset}")
        return Place(self._main, buffer.dtype, pointer)

    @contextlib.contextmanager
    def function(self) -> Iterator[Code]:
        """Write a function, which then runs at this point of the program."""
        yield (code := Code(self._declarations))
        buffers = [buffer for buffer, _ in code.pointers]
        parameters = ", ".join(
            f"ptr {'noalias ' * (buffers.count(buffer) == 1)}{name}"
            for (buffer, _), name in code.pointers.items()
        )
        text = f"({parameters}) noinline nounwind {{\n{code.body}\nret void\n}}"
        name = self._functions.setdefault(text, f"@nest{len(self._functions)}")
        pointers = ", ".join(f"ptr {self._in_main(*place).pointer}" for place in code.pointers)
        self._main.lines.append(f"call void {name}({pointers})")

    def assign(self, destination: Array, source: Array, *, add: bool = False) -> None:
        source = source.expanded(destination.shape)
        with self.function() as code, loops(code, destination.shape) as indices:
            value, place = source.at(code, indices), destination.place_of(code, indices)
            place.set(place.get() + value if add else value)

    def copy(self, source: Array, dtype: torch.dtype | None = None) -> Array:
        self.assign(result := self.empty(source.shape, dtype or source.dtype), source)
        return result

    def update(self, variables: Sequence[Array], values: Sequence[Array]) -> None:
        """Overwrite the variables with values that may be formulas of them."""
        for variable, value in zip(variables, [self.copy(v) for v in values], strict=True):
            self.assign(variable, value)

    def stored(self, array: Array) -> Array:
        """The array in a form whose elements cost nothing to read again."""
        return self.copy(array) if array.cost else array

    def broadcast(self, array: Array, shape: Sequence[int]) -> Array:
        return (self.stored(array) if array.size < math.prod(shape) else array).expanded(shape)

    def map(
        self, formula: Callable[..., Operand], *arrays: Array, dtype: torch.dtype | None = None
    ) -> Array:
        """`formula` of the arrays' elements, by default in the first array's type."""
        shape = np.broadcast_shapes(*(array.shape for array in arrays))  # torch's imports sympy
        result = dtype or arrays[0].dtype
        parts = [self.broadcast(array, shape) for array in arrays]

        def at(code: Code, indices: Sequence[Index]) -> Scalar:
            return code.scalar(formula(*(part.at(code, indices) for part in parts)), result)

        trial = Code(set())
        formula(*(Scalar(trial, array.dtype, "%x") for array in arrays))
        calls = sum(" @bdl." in line for line in trial.lines)
        cost = len(trial.lines) + 20 * calls + sum(part.cost for part in parts)
        return Array(shape, result, at, max(cost, 1))

    def typed(self, array: Array, dtype: torch.dtype) -> Array:
        return array if array.dtype is dtype else self.map(lambda x: x, array, dtype=dtype)

    def _read_in_main(self, number: Array) -> Scalar:
        buffer = self.buffer(1, number.dtype)
        self.assign(in_memory(buffer, ()), number.with_unit_dims(()))
        return self._in_main(buffer).get()

    def require(self, holds: Array) -> None:
        """Stop the program, as a failure, unless every element is true."""
        verdict = self.copy(filled((), torch.bool, True))
        with self.function() as code, loops(code, holds.shape) as indices:
            place = verdict.place_of(code, ())
            place.set(place.get() & holds.at(code, indices))
        passed, label = self._read_in_main(verdict), f"passed{len(self._main.lines)}"
        self._main.lines += [f"br {passed}, label %{label}, label %failed", f"{label}:"]

    @contextlib.contextmanager
    def repeat(self, stop: Array, start: Array | None = None) -> Iterator[Array]:
        """Run what is written inside for each number of a range, which the block is given."""
        first = 0 if start is None else self._read_in_main(start).as_index()
        with self._main.loop(self._read_in_main(stop).as_index(), first) as index:
            counter = self.buffer(1, torch.int64)
            self._in_main(counter).set(self._main.scalar(index, torch.int64))
            yield in_memory(counter, ())

    def compile(self) -> Executable:
        names = ["%scratch", "%constants", *(f"%argument{i}" for i in range(len(self._arguments)))]
        text = [
            *sorted(self._declarations),
            *(f"define void {name}{body}" for body, name in self._functions.items()),
            # Calls alone gain nothing from being optimised, and there can be thousands.
            f"define i32 @run({', '.join(f'ptr {name}' for name in names)}) noinline optnone {{",
            self._main.body,
            "ret i32 1\nfailed:\nret i32 0\n}",
        ]
        constants = b"".join(part.ljust(_padded(len(part)), b"\0") for part in self._constants)
        return Executable("\n".join(text), constants, self._scratch_size, self._arguments)
