"""Keeps the padding rows of embeddings where they are, as SGD does by giving them no gradient."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl.optim import _layout
from bdl.optim._batch import Batch


class Row(NamedTuple):
    """The slice `weight.select(dim, position)` of a matrix."""

    dim: int
    position: int


def embeddings(model: nn.Module) -> Iterator[Any]:
    """`Embedding`, `EmbeddingBag`, their subclasses, and their scripted forms."""
    return (m for m in model.modules() if hasattr(m, "padding_idx") and hasattr(m, "max_norm"))


def _padded_tables(model: nn.Module) -> Iterator[tuple[nn.Module, Row]]:
    """Each module whose own parameters are tables with a padding row."""
    padded = {layer: layer.padding_idx for layer in embeddings(model)}
    padded = {layer: index for layer, index in padded.items() if index is not None}
    module: Any
    for module in model.modules():
        if module in padded:
            yield module, Row(0, padded[module])
            if nn.utils.parametrize.is_parametrized(module, "weight"):
                yield module.parametrizations.weight, Row(0, padded[module])
        elif hasattr(module, "lora_embedding_A") and module.base_layer in padded:
            # peft stores this table transposed.
            yield module.lora_embedding_A, Row(1, padded[module.base_layer])


def padding_rows(model: nn.Module) -> dict[Tensor, Row]:
    """The padding row of each table, unless a layer that shares the table uses that row."""
    tables = dict(_padded_tables(model))
    claims: dict[Tensor, set[Row | None]] = {}
    for module in model.modules():
        for param in module.parameters(recurse=False):
            claims.setdefault(param, set()).add(tables.get(module))
    rows: dict[Tensor, Row] = {}
    for table, (row, *others) in claims.items():
        if row is None or others or nn.parameter.is_lazy(table) or table.ndim != 2:
            continue
        if -(size := table.shape[row.dim]) <= row.position < size:
            rows[table] = Row(row.dim, row.position % size)
    return rows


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
def _holding_row(batch: Batch, index: int, whole_row: Row) -> Iterator[None]:
    param, k = batch.params[index], batch.coefficients
    kinetic: Any = 0.0
    if (row := _local_row(param, whole_row)) is None:
        yield
    else:
        weight, grad = batch.weights[index].select(*row), batch.grads[index].select(*row)
        momentum = batch.momenta[index].select(*row) if batch.momenta else None
        start = _layout.local(param).select(*row).to(weight.dtype, copy=True)
        if momentum is not None and batch.rule.thermostat:
            scale = batch.scales[index] if batch.rule.scaled else 1.0
            kicked = momentum * k.carry + grad * scale + weight * k.weight_decay * scale
        yield
        # A table may also be used outside its layer, as in `hidden @ embedding.weight.T`. The row
        # then gets a gradient, and is a weight like any other.
        unused = (grad == 0).all()
        weight.copy_(torch.where(unused, start, weight))
        if momentum is not None:
            if batch.rule.thermostat:
                kinetic = (kicked.square().sum() + momentum.square().sum()) / 2
            momentum.masked_fill_(unused, 0)
    if batch.rule.thermostat and (rows := param.shape[whole_row.dim]) > 1:
        # The thermostat must see the mean energy of the free rows alone.
        energy = (batch.energy[index] - kinetic / batch.weights[index].numel()) * rows / (rows - 1)
        batch.energy[index] = energy if isinstance(batch.energy, Tensor) else float(energy)


@contextlib.contextmanager
def holding(batch: Batch, rows: dict[Tensor, Row]) -> Iterator[None]:
    """Undo what the block's update of `batch` does to the fixed rows."""
    with contextlib.ExitStack() as stack:
        for index, param in enumerate(batch.params):
            if param in rows:
                stack.enter_context(_holding_row(batch, index, rows[param]))
        yield
