"""Compiles the C function that takes the address of a `Job`, once for each dtype.

Every thread calls it with the same job and claims chains until none is left. A chain is worked out
by one thread from start to end, so the thread count cannot change the result.
"""

import functools
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from bdl._numba import cached, source_digest
from bdl._pointers import advance, claim, pointer_to, read_record
from bdl.sampling._mlp._format import ROWS, STRIP, Job, Plan, Step
from bdl.sampling._mlp._heads import apply_head
from bdl.sampling._mlp._layers import Memory, add_weight_gradient, backward, forward
from bdl.sampling._mlp._vectors import inlined, lanes, load, store, vector_total

_NEXT_WORKER, _NEXT_CHAIN = map(Job._fields.index, ("next_worker", "next_chain"))
_JOB_SIZE = len(Job._fields)


@inlined
def _block(memory: Memory, plan: Plan, rows: int) -> float:
    """The log-likelihood of the rows in the lines. Its gradient is added to the sums."""
    steps, last = pointer_to(plan.steps_address, np.int64), plan.num_steps - 1
    for i in range(plan.num_steps):
        forward(memory, read_record(steps, i, Step), rows, i < last)
    value = apply_head(memory, plan, read_record(steps, last, Step).target, rows)
    for i in range(last, -1, -1):
        step = read_record(steps, i, Step)
        add_weight_gradient(memory, step, rows)
        if i:
            backward(memory, step, read_record(steps, i - 1, Step), rows)
    return value


@functools.cache
def compile_kernel(dtype_name: str) -> Any:
    real = np.dtype(dtype_name).type

    def work(address: Any) -> None:
        job, plan = read_record(address, 0, Job), read_record(advance(address, _JOB_SIZE), 0, Plan)
        worker = claim(address, _NEXT_WORKER)
        if worker >= job.num_workers:
            return
        data, fixed = pointer_to(plan.data_address, real), pointer_to(plan.fixed_address, real)
        slots = pointer_to(plan.slots_address, np.int64)
        width, block_size = lanes(data), plan.data_lines * ROWS
        strip = STRIP * width

        lines = advance(pointer_to(job.scratch_address, real), worker * job.scratch_size)
        slopes = advance(lines, plan.num_lines * ROWS)
        sums = advance(slopes, plan.num_lines * ROWS)
        weights = advance(sums, plan.num_slots * width)
        memory = Memory(lines, slopes, sums, weights)
        for i in range(plan.num_lines * ROWS):
            lines[i] = 1  # which stays in the lines that no layer writes

        while True:
            chain = claim(address, _NEXT_CHAIN)
            if chain >= job.num_chains:
                break
            position = advance(pointer_to(job.positions_address, real), chain * plan.dimension)
            for i in range(plan.num_slots * width):
                sums[i] = 0
            for i in range(plan.num_slots):
                weights[i] = fixed[i]
            for i in range(plan.dimension):
                weights[slots[i]] += position[i]  # a skip's bias shares the last layer's slot

            value = 0.0
            for first in range(0, plan.num_rows, ROWS):
                block = advance(data, first * plan.data_lines)
                for at in range(0, block_size, strip):
                    store(lines, plan.input_line * ROWS + at, load(block, at))
                rows = min(ROWS, plan.num_rows - first)
                value += _block(memory, plan, rows + -rows % strip)

            pointer_to(job.values_address, np.float64)[chain] += value
            gradient = advance(pointer_to(job.gradients_address, real), chain * plan.dimension)
            for i in range(plan.dimension):
                gradient[i] = vector_total(sums, slots[i] * width)

    digest = source_digest(*sorted(Path(__file__).parent.glob("*.py")))
    work.__qualname__ = f"mlp_{dtype_name}_{digest}"
    return cached(functools.partial(numba.cfunc, types.void(types.CPointer(types.int64))), work)
