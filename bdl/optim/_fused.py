"""The CPU back end: describes a bundle to its compiled kernel and runs it."""

import itertools
from array import array

import numpy as np
import torch
from torch import Tensor

from bdl import _threads
from bdl.optim import _kernel
from bdl.optim._bundle import Bundle

_TYPES = {torch.float32: ("float32", "f"), torch.float64: ("float64", "d")}
_PARALLEL_FROM = 2 * _kernel.CHUNK  # fewer weights are done before a second thread wakes


def _address(values: array) -> int:
    return values.buffer_info()[0]


def reduce(bundle: Bundle, metrics: list[Tensor]) -> Tensor:
    dtype_name, _ = _TYPES[bundle.dtype]
    with bundle.widened(write_back=False):
        columns = [bundle.weights, bundle.grads, bundle.previous_grads, metrics, bundle.prior_means]
        table = np.zeros((len(columns) + 1, len(bundle.weights)), np.int64)
        table[-1] = [weight.numel() for weight in bundle.weights]
        for row, tensors in zip(table, columns, strict=False):
            row[: len(tensors)] = [tensor.data_ptr() for tensor in tensors]
        sums = np.zeros((len(bundle.weights), 3), dtype_name)
        add_sums = _kernel.compile_sums(bundle.rule.centred)
        add_sums(table, sums.dtype.type(bundle.coefficients.weight_decay), sums)
    return torch.from_numpy(sums)


class _Job:
    """The kernel's table for one bundle. A step rewrites only the addresses and the header."""

    def __init__(self, bundle: Bundle) -> None:
        dtype_name, self._type_code = _TYPES[bundle.dtype]
        self._kernel = _kernel.compile_rule(bundle.rule, dtype_name)
        sizes = [weight.numel() for weight in bundle.weights]
        chunks = (-(-size // _kernel.CHUNK) for size in sizes)
        *first_chunks, num_chunks = itertools.accumulate(chunks, initial=0)
        self._is_large = sum(sizes) >= _PARALLEL_FROM
        self._first_chunks, self._energies = np.array(first_chunks), np.zeros(num_chunks)
        self._table = table = array("q", bytes(8 * _kernel.COLUMNS * (len(sizes) + 1)))
        self._fill(_kernel.SIZE, sizes)
        self._fill(_kernel.STREAM, bundle.streams)
        self._fill(_kernel.FIRST_CHUNK, first_chunks)
        table[_kernel.NUM_CHUNKS], table[_kernel.NUM_TENSORS] = num_chunks, len(sizes)
        table[_kernel.ENERGY] = self._energies.ctypes.data

    def _fill(self, column: int, values: list[int]) -> None:
        self._table[_kernel.COLUMNS + column :: _kernel.COLUMNS] = array("q", values)

    def run(self, bundle: Bundle) -> None:
        for column, tensors in (
            (_kernel.WEIGHT, bundle.weights),
            (_kernel.GRAD, bundle.grads),
            (_kernel.PRIOR_MEAN, bundle.prior_means),
            (_kernel.MOMENTUM, bundle.momenta),
            (_kernel.METRIC, bundle.metrics),
            (_kernel.METRIC_SLOPE, bundle.metric_slopes),
        ):
            if tensors:
                self._fill(column, [tensor.data_ptr() for tensor in tensors])
        table, coefficients = self._table, array(self._type_code, bundle.coefficients)
        table[_kernel.NEXT_CHUNK] = table[_kernel.NUM_DIVERGED] = 0
        table[_kernel.KEY], table[_kernel.COEFFICIENTS] = bundle.key, _address(coefficients)
        if bundle.rule.thermostat:
            table[_kernel.DAMPING] = bundle.damping.data_ptr()
        if bundle.rule.scaled:
            table[_kernel.SCALES] = bundle.scales.data_ptr()

        _threads.run(self._kernel.address, _address(table), parallel=self._is_large)

        # Autograd must learn of writes through raw pointers, or a stale graph would go unnoticed.
        torch.autograd.graph.increment_version(bundle.weights)
        if bundle.rule.thermostat:
            bundle.energy = torch.from_numpy(np.add.reduceat(self._energies, self._first_chunks))

    def diverged(self, params: list[Tensor]) -> list[Tensor]:
        if not self._table[_kernel.NUM_DIVERGED]:
            return []
        flags = self._table[_kernel.COLUMNS + _kernel.DIVERGED :: _kernel.COLUMNS]
        self._fill(_kernel.DIVERGED, [0] * len(params))
        return list(itertools.compress(params, flags))


def apply(bundle: Bundle) -> list[Tensor]:
    job = bundle.job = bundle.job or _Job(bundle)
    with bundle.widened(write_back=True):
        job.run(bundle)
    return job.diverged(bundle.params)
