"""Keeps the noise apart where a library builds several samplers from one seed."""

import sys
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from bdl._seeds import derive_seed
from bdl.optim._live import instances_of


def has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def seed_for_pyro(seed: int, params: list[Tensor]) -> int:
    """Pyro builds one optimizer per parameter from the same seed, so tell them apart by name."""
    pyro: Any = sys.modules.get("pyro")
    name = pyro.get_param_store().param_name(params[0]) if pyro and len(params) == 1 else None
    return seed if name is None else derive_seed(seed, name)


def zero_redundancy_rank(sampler: Optimizer) -> int:
    """Which share of the parameters a `ZeroRedundancyOptimizer` has given to `sampler`, or 0."""
    module: Any = sys.modules.get("torch.distributed.optim")
    if module is None or not has_other_ranks():
        return 0
    wrappers = instances_of(module.ZeroRedundancyOptimizer)
    return next((zero.rank for zero in wrappers if getattr(zero, "optim", None) is sampler), 0)
