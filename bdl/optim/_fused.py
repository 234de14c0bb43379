"""The CPU path: describes a batch to its compiled kernel and runs it."""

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
    dtype_name, _ = _TYPES[batch.weights[0].dtype]
    columns = [batch.weights, batch.grads, batch.previous_grads, metrics, batch.prior_means]
    table = np.zeros((len(columns) + 1, len(batch.weights)), np.int64)
    table[-1] = [weight.numel() for weight in batch.weights]
    for row, tensors in zip(table, columns, strict=False):
        row[: len(tensors)] = [tensor.data_ptr() for tensor in tensors]
    sums = np.zeros((len(batch.weights), 3), dtype_name)
    add_sums = _kernel.compile_sums(batch.rule.centred)
    add_sums(table, sums.dtype.type(batch.coefficients.weight_decay), sums)
    return torch.from_numpy(sums)


def apply(batch: Batch) -> list[Tensor]:
    weights, columns = batch.weights, _kernel.COLUMNS
    dtype_name, type_code = _TYPES[weights[0].dtype]
    kernel = _kernel.compile_rule(batch.rule, dtype_name)

    job = array("q", bytes(8 * columns * (len(weights) + 1)))

    def fill(column: int, values: list[int]) -> None:
        job[columns + column :: columns] = array("q", values)

    for column, tensors in (
        (_kernel.WEIGHT, weights),
        (_kernel.GRAD, batch.grads),
        (_kernel.PRIOR_MEAN, batch.prior_means),
        (_kernel.MOMENTUM, batch.momenta),
        (_kernel.METRIC, batch.metrics),
        (_kernel.METRIC_SLOPE, batch.metric_slopes),
    ):
        if tensors:
            fill(column, [tensor.data_ptr() for tensor in tensors])
    sizes = [weight.numel() for weight in weights]
    first_chunks, num_chunks = [], 0
    for size in sizes:
        first_chunks.append(num_chunks)
        num_chunks += -(-size // _kernel.CHUNK)
    fill(_kernel.SIZE, sizes)
    fill(_kernel.STREAM, batch.streams)
    fill(_kernel.FIRST_CHUNK, first_chunks)

    coefficients = array(type_code, batch.coefficients)
    job[_kernel.NUM_CHUNKS] = num_chunks
    job[_kernel.NUM_TENSORS] = len(weights)
    job[_kernel.KEY] = batch.key
    job[_kernel.COEFFICIENTS] = _address(coefficients)
    if batch.damping is not None:
        damping, energies = array(type_code, batch.damping), array("d", bytes(8 * num_chunks))
        job[_kernel.DAMPING], job[_kernel.ENERGY] = _address(damping), _address(energies)
    if batch.rule.scaled:
        job[_kernel.SCALES] = batch.scales.data_ptr()

    _threads.run(kernel.address, _address(job), parallel=sum(sizes) >= _PARALLEL_FROM)

    # Autograd must learn of writes through raw pointers, or a stale graph would go unnoticed.
    torch.autograd.graph.increment_version(weights)
    if batch.damping is not None:
        spans = itertools.pairwise([*first_chunks, num_chunks])
        batch.energy = [sum(energies[first:end]) for first, end in spans]
    if not job[_kernel.NUM_DIVERGED]:
        return []
    flags = job[columns + _kernel.DIVERGED :: columns]
    return [param for param, diverged in zip(batch.params, flags, strict=True) if diverged]
