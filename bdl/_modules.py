"""Runs a module on other tensors than its own."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

Slot = tuple[Any, str, Tensor | None]


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside DDP and `torch.compile`, whose names are the ones that files should hold."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    children: Any = model._modules  # TorchScript's table has no get
    return unwrap(children["_orig_mod"]) if "_orig_mod" in children else model


def refuse_lazy(tensors: Iterable[Tensor]) -> None:
    if any(map(nn.parameter.is_lazy, tensors)):
        raise ValueError("the model has lazy layers: run it on one batch first")


def tensor_slots(model: nn.Module) -> list[Slot]:
    """Each place that holds a parameter or a buffer: its table, its key and the tensor."""
    tables = (table for inner in model.modules() for table in (inner._parameters, inner._buffers))
    return [(table, key, tensor) for table in tables for key, tensor in table.items()]


@contextlib.contextmanager
def substituted(slots: list[Slot], replacements: Mapping[int, Tensor]) -> Iterator[None]:
    """Replace parameters and buffers, given by `id`, wherever they occur, until the block ends."""
    slots = [slot for slot in slots if id(slot[2]) in replacements]
    try:
        for table, key, old in slots:
            table[key] = replacements[id(old)]
        yield
    finally:
        for table, key, old in slots:
            table[key] = old
