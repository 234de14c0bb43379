"""Keeps the padding rows of embeddings where they are, as SGD does by giving them no gradient."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from bdl._padding import Row  # earlier pickles of a sampler look for it here
from bdl.optim import _layout
from bdl.optim._bundle import Bundle


def _local_row(param: Tensor, row: Row) -> Row | None:
    """Where the row lies in this process's part of `param`, if it lies there."""
    position = row.position - _layout.shard_offset(param, row.dim)
    return Row(row.dim, position) if 0 <= position < _layout.local(param).shape[row.dim] else None


def free_part(tensor: Tensor, param: Tensor, row: Row | None) -> Tensor:
    """This process's part of a tensor shaped like `param`, flat and without the fixed row."""
    part = _layout.local(tensor).detach()
    if row is not None and (row := _local_row(param, row)) is not None:
        before, _, after = part.tensor_split([row.position, row.position + 1], row.dim)
        part = torch.cat([before, after], row.dim)
    return part.reshape(-1)


@contextlib.contextmanager
def _holding_row(bundle: Bundle, index: int, whole_row: Row) -> Iterator[None]:
    param, k = bundle.params[index], bundle.coefficients
    kinetic: Tensor | float = 0.0
    if (row := _local_row(param, whole_row)) is None:
        yield
    else:
        weight, grad = bundle.weights[index].select(*row), bundle.grads[index].select(*row)
        momentum = bundle.momenta[index].select(*row) if bundle.momenta else None
        error = bundle.rounding_errors[index] if bundle.rounding_errors else None
        start = _layout.local(param).select(*row).to(weight.dtype, copy=True)
        if momentum is not None and bundle.rule.thermostat:
            scale = bundle.scales[index] if bundle.rule.scaled else 1.0
            mean = bundle.prior_means[index].select(*row) if bundle.rule.centred else 0.0
            exact = weight if error is None else error.select(*row) + weight
            kicked = momentum * k.carry + grad.to(bundle.dtype) * scale
            kicked += (exact - mean) * k.weight_decay * scale
        yield
        # A table may also be used outside its layer, as in `hidden @ embedding.weight.T`. The row
        # then gets a gradient, and is a weight like any other.
        unused = (grad == 0).all()
        weight.copy_(torch.where(unused, start, weight))
        if error is not None:
            error.select(*row).masked_fill_(unused, 0)
        if momentum is not None:
            if bundle.rule.thermostat:
                kinetic = (kicked.square().sum() + momentum.square().sum()) / 2
            momentum.masked_fill_(unused, 0)
    if bundle.rule.thermostat and (rows := param.shape[whole_row.dim]) > 1:
        # The thermostat must see the mean energy of the free rows alone.
        energy = bundle.energy[index].to(bundle.dtype) - kinetic / bundle.weights[index].numel()
        bundle.energy[index] = energy * rows / (rows - 1)


@contextlib.contextmanager
def holding(bundle: Bundle, rows: dict[Tensor, Row]) -> Iterator[None]:
    """Undo what the block's update of `bundle` does to the fixed rows."""
    with contextlib.ExitStack() as stack:
        for index, param in enumerate(bundle.params):
            if param in rows:
                stack.enter_context(_holding_row(bundle, index, rows[param]))
        yield
