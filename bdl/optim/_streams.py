"""Decides which samplers share their noise: replicas must, and no others may."""

import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from bdl._seeds import derive_seed
from bdl.optim._layout import is_sharded


def seed_for_pyro(seed: int, params: list[Tensor]) -> int:
    """Pyro builds one optimizer per parameter from the same seed, so tell them apart by name."""
    pyro: Any = sys.modules.get("pyro")
    name = pyro.get_param_store().param_name(params[0]) if pyro and len(params) == 1 else None
    return seed if name is None else derive_seed(seed, name)


def seed_of_replicas(seed: int, params: list[Tensor]) -> int:
    """The seed of the lowest rank that runs the same chain as this one.

    Ranks run the same chain if they shard one model, or if they hold the same gradients, as DDP
    replicas do. Any other rank is an independent chain and keeps its seed.
    """
    if not (dist.is_available() and dist.is_initialized()):
        return seed
    fingerprint = "sharded"
    if not any(map(is_sharded, params)):
        grads = (param.grad for param in params if param.grad is not None)
        # Integer sums of the bits do not depend on the order of addition.
        bits = (grad.float().view(torch.int32).sum().item() for grad in grads)
        fingerprint = repr(list(bits))
    ranks: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(ranks, (fingerprint, seed))
    return next(other_seed for other, other_seed in ranks if other == fingerprint)
