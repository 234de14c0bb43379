"""Runs a module on other tensors than its own."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside DDP and `torch.compile`, whose names are the ones that files should hold."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrap(inner)


@contextlib.contextmanager
def substituted(model: nn.Module, replacements: Mapping[int, Tensor]) -> Iterator[None]:
    """Replace parameters and buffers, given by `id`, wherever they occur, until the block ends."""
    tables: list[Any] = [
        t for module in model.modules() for t in (module._parameters, module._buffers)
    ]
    slots = [(t, key, old) for t in tables for key, old in t.items() if id(old) in replacements]
    try:
        for table, key, old in slots:
            table[key] = replacements[id(old)]
        yield
    finally:
        for table, key, old in slots:
            table[key] = old
