"""Finds the padding rows of embeddings, which get no gradient and so must not be sampled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn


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
