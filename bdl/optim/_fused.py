"""The CPU back end: describes a batch to its compiled kernel and runs it."""

import itertools
from array import array

import numpy as np
import torch
from torch import Tensor

from bdl import _threads
from bdl.optim import _kernel
from bdl.optim._batch import Batch

_TYPES = {torch.float32: ("float32", "f"), torch.float64: ("float64", "d")}
_PARALLEL_FROM = 2 * _kernel.CHUNK  # fewer weights are done before a second thread wakes


def _address(values: array) -> int:
    return values.buffer_info()[0]


def reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    dtype_name, _ = _TYPES[batch.dtype]
    with batch.widened(write_back=False):
        columns = [batch.weights, batch.grads, batch.previous_grads, metrics, batch.prior_means]
        table = np.zeros((len(columns) + 1, len(batch.weights)), np.int64)
        table[-1] = [weight.numel() for weight in batch.weights]
        for row, tensors in zip(table, columns, strict=False):
            row[: len(tensors)] = [tensor.data_ptr() for tensor in tensors]
        sums = np.zeros((len(batch.weights), 3), dtype_name)
        add_sums = _kernel.compile_sums(batch.rule.centred)
        add_sums(table, sums.dtype.type(batch.coefficients.weight_decay), sums)
    return torch.from_numpy(sums)


class _Job:
    """The kernel's table for one batch. A step rewrites only the addresses and the header."""

    def __init__(self, batch: Batch) -> None:
        dtype_name, self._type_code = _TYPES[batch.dtype]
        self._kernel = _kernel.compile_rule(batch.rule, dtype_name)
        sizes = [weight.numel() for weight in batch.weights]
        chunks = (-(-size // _kernel.CHUNK) for size in sizes)
        *first_chunks, num_chunks = itertools.accumulate(chunks, initial=0)
        self._is_large = sum(sizes) >= _PARALLEL_FROM
        self._first_chunks, self._energies = np.array(first_chunks), np.zeros(num_chunks)
        self._table = table = array("q", bytes(8 * _kernel.COLUMNS * (len(sizes) + 1)))
        self._fill(_kernel.SIZE, sizes)
        self._fill(_kernel.STREAM, batch.streams)
        self._fill(_kernel.FIRST_CHUNK, first_chunks)
        table[_kernel.NUM_CHUNKS], table[_kernel.NUM_TENSORS] = num_chunks, len(sizes)
        table[_kernel.ENERGY] = self._energies.ctypes.data

    def _fill(self, column: int, values: list[int]) -> None:
        self._table[_kernel.COLUMNS + column :: _kernel.COLUMNS] = array("q", values)

    def run(self, batch: Batch) -> None:
        for column, tensors in (
            (_kernel.WEIGHT, batch.weights),
            (_kernel.GRAD, batch.grads),
            (_kernel.PRIOR_MEAN, batch.prior_means),
            (_kernel.MOMENTUM, batch.momenta),
            (_kernel.METRIC, batch.metrics),
            (_kernel.METRIC_SLOPE, batch.metric_slopes),
        ):
            if tensors:
                self._fill(column, [tensor.data_ptr() for tensor in tensors])
        table, coefficients = self._table, array(self._type_code, batch.coefficients)
        table[_kernel.NEXT_CHUNK] = table[_kernel.NUM_DIVERGED] = 0
        table[_kernel.KEY], table[_kernel.COEFFICIENTS] = batch.key, _address(coefficients)
        if batch.rule.thermostat:
            table[_kernel.DAMPING] = batch.damping.data_ptr()
        if batch.rule.scaled:
            table[_kernel.SCALES] = batch.scales.data_ptr()

        _threads.run(self._kernel.address, _address(table), parallel=self._is_large)

        # Autograd must learn of writes through raw pointers, or a stale graph would go unnoticed.
        torch.autograd.graph.increment_version(batch.weights)
        if batch.rule.thermostat:
            batch.energy = torch.from_numpy(np.add.reduceat(self._energies, self._first_chunks))

    def diverged(self, params: list[Tensor]) -> list[Tensor]:
        if not self._table[_kernel.NUM_DIVERGED]:
            return []
        flags = self._table[_kernel.COLUMNS + _kernel.DIVERGED :: _kernel.COLUMNS]
        self._fill(_kernel.DIVERGED, [0] * len(params))
        return list(itertools.compress(params, flags))


def apply(batch: Batch) -> list[Tensor]:
    job = batch.job = batch.job or _Job(batch)
    with batch.widened(write_back=True):
        job.run(batch)
    return job.diverged(batch.params)
