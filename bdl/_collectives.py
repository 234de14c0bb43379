"""Exchanges between the ranks of `torch.distributed`, on a device that their back end serves.

NCCL carries only CUDA tensors, and each rank must use a GPU of its own. Left to itself, torch takes
the current one, which is cuda:0 on every rank of a script that never calls `set_device`.
"""

import contextlib
import os
import pickle
from collections.abc import Iterable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")

_BYTES_AT_ONCE = 2**26  # from all ranks together


def _device_types(group: Any) -> list[str]:
    """The kinds of tensor that the group carries, from a text such as `cpu:gloo,cuda:nccl`."""
    return [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]


def _carrier(group: Any, in_use: Iterable[torch.device]) -> torch.device:
    """The CPU if the group serves it, and otherwise the accelerator that is this rank's own."""
    types = _device_types(group)
    if "cpu" in types:
        return torch.device("cpu")
    if (bound := getattr(group, "bound_device_id", None)) is not None:
        return bound
    kind, module = types[0], torch.get_device_module(types[0])
    if current := module.current_device():  # only the script can have set another than 0
        return torch.device(kind, current)
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    usual = torch.device(kind, local_rank % module.device_count())
    return next((device for device in in_use if device.type == kind), usual)


def _exchange(value: Any, device: torch.device) -> list[Any]:
    values = [None] * dist.get_world_size()
    with contextlib.ExitStack() as stack:
        if device.type != "cpu":
            stack.enter_context(torch.get_device_module(device).device(device))
        dist.all_gather_object(values, value)
    return values


def from_all_ranks(value: Value, in_use: Iterable[torch.device]) -> list[Value]:
    """Every rank's value, which should hold no tensors but the CPU's. Every rank must call this.

    `in_use` are the devices that this rank computes on. The values travel in pieces, so the memory
    that a GPU needs does not grow with them.
    """
    device = _carrier(dist.group.WORLD, in_use)
    data, size = pickle.dumps(value), _BYTES_AT_ONCE // dist.get_world_size()
    lengths, pieces = zip(*_exchange((len(data), data[:size]), device), strict=True)
    received = [bytearray(piece) for piece in pieces]
    for start in range(size, max(lengths), size):
        for rank, piece in enumerate(_exchange(data[start : start + size], device)):
            received[rank] += piece
    # Each rank's bytes are let go of once they are read.
    return [pickle.loads(received.pop(0)) for _ in lengths]


def barrier(in_use: Iterable[torch.device]) -> None:
    from_all_ranks(None, in_use)


def sum_over_ranks(tensor: Tensor, group: Any) -> None:
    """Add up the group's tensors in place, also those that FSDP has offloaded to the CPU."""
    if tensor.device.type in _device_types(group):
        dist.all_reduce(tensor, group=group)
    else:
        dist.all_reduce(carried := tensor.to(_carrier(group, ())), group=group)
        tensor.copy_(carried)


def unsharded(tensor: Any) -> Tensor:
    """A sharded tensor whole, which all its ranks must ask for. Any other is returned as it is."""
    if not hasattr(tensor, "full_tensor"):
        return tensor
    kind = tensor.device_mesh.device_type
    return (tensor if tensor.device.type == kind else tensor.to(kind)).full_tensor()
