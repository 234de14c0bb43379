"""Calls the kernel on a batch of positions."""

from array import array

import torch
from torch import Tensor

from bdl import _threads
from bdl.sampling._mlp._format import ROWS, VECTOR_BYTES, Job
from bdl.sampling._mlp._kernel import compile_kernel
from bdl.sampling._mlp._layout import Layout

_PARALLEL_FROM = 500_000  # rows × weights × chains; less is done before a second thread wakes
_CACHE_LINE = 64


class FusedLogLikelihood:
    """Keeps nothing from call to call, so several threads may use it at once."""

    def __init__(self, layout: Layout) -> None:
        plan, dtype = layout.plan, layout.dtype
        self._layout = layout
        self._kernel = compile_kernel(str(dtype).removeprefix("torch."))
        self._plan = array("q", plan)
        # The lines and their slopes, then for each slot a vector of sums and its value.
        size = 2 * plan.num_lines * ROWS + plan.num_slots * (VECTOR_BYTES // dtype.itemsize + 1)
        self._scratch_size = size + -size % _CACHE_LINE

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        plan, dtype, shape = self._layout.plan, self._layout.dtype, positions.shape
        if shape[1:] != (plan.dimension,) or positions.dtype != dtype or not positions.is_cpu:
            raise ValueError(
                f"the positions must be on the CPU, in {dtype} and of shape [chains, "
                f"{plan.dimension}]; got {positions.device}, {positions.dtype} and {list(shape)}"
            )
        positions, chains = positions.contiguous(), shape[0]
        is_large = chains * plan.num_rows * plan.dimension >= _PARALLEL_FROM
        workers = min(chains, torch.get_num_threads()) if is_large else 1
        values = positions.new_full((chains,), self._layout.constant, dtype=torch.float64)
        gradients = torch.empty_like(positions)
        scratch = positions.new_empty(workers * self._scratch_size)
        addresses = positions.data_ptr(), values.data_ptr(), gradients.data_ptr()
        job = Job(0, 0, workers, chains, *addresses, scratch.data_ptr(), self._scratch_size)
        table = array("q", job) + self._plan
        _threads.run(self._kernel.address, table.buffer_info()[0], parallel=workers > 1)
        return values, gradients
