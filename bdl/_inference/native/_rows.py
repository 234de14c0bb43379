"""A compiled function of one row, run on any number of them."""

import torch
from torch import Tensor

from bdl._inference.native._lowering import apply
from bdl._inference.native._program import Program
from bdl._inference.tracing import Trace


class RowByRow:
    """Made from the trace of a function whose inputs and results are tensors [1, ...]."""

    def __init__(self, trace: Trace) -> None:
        self._inputs = [(value.shape[1:], value.dtype) for value in trace.inputs]
        self._outputs = [(value.shape[1:], value.dtype) for value in trace.outputs]
        program = Program()
        count = program.argument((), torch.int64)
        inputs, outputs = (
            [program.argument((1, 1, *shape), dtype) for shape, dtype in parts]
            for parts in (self._inputs, self._outputs)
        )
        with program.repeat(count) as row:
            results = apply(program, trace, *(part.row(row) for part in inputs))
            for output, result in zip(outputs, results, strict=True):
                program.assign(output.row(row), result)
        self._run = program.compile()

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        """`None` if torch would raise an error for some row, or the inputs are of another kind."""
        count = len(inputs[0])
        kinds = [(value.shape[1:], value.dtype) for value in inputs if len(value) == count]
        if kinds != self._inputs:
            return None
        results = [
            inputs[0].new_empty(count, *shape, dtype=dtype) for shape, dtype in self._outputs
        ]
        arguments = (value.contiguous() for value in inputs)
        succeeded = self._run(torch.tensor(count, device="cpu"), *arguments, *results)
        return tuple(results) if succeeded else None
