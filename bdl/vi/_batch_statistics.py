"""Gives a draw of a `MeanField` its own BatchNorm statistics."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from bdl._batches import Forward, Reader
from bdl._loaders import batches_in
from bdl._nested import to_device


def update_batch_statistics(
    model: nn.Module, forward: Forward | None, loader: Iterable[Any], device: torch.device
) -> None:
    reader = Reader(model, forward)
    takes_one = forward is None and len(reader.positional) == len(reader.required) == 1

    def run(batch: Any) -> Any:
        if takes_one and isinstance(batch, tuple | list) and isinstance(batch[0], Tensor):
            batch = batch[0]  # no targets are needed, so anything may follow the input
        return reader(to_device(batch, device))[0]

    # Torch gives a module the first item of each batch, so wrap both the model and the batches.
    runner = nn.ModuleList([model])
    vars(runner)["forward"] = run
    batches = ([batch] for batch in batches_in(loader, reader, any_iterable=True))
    if (first := next(batches, None)) is None:
        raise ValueError("loader has no batches, so it gives no BatchNorm statistics")
    flags = {module: module.training for module in runner.modules()}
    torch.optim.swa_utils.update_bn(itertools.chain([first], batches), runner)
    for module, flag in flags.items():
        module.training = flag
