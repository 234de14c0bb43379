"""Brings parameters and their companions into the form that both paths work on."""

import sys
from typing import Any

import torch
from torch import Tensor

PLAIN_TYPES = (Tensor, torch.nn.Parameter)
FULL_PRECISION = (torch.float32, torch.float64)


def state_dtype(param: Tensor) -> torch.dtype:
    """Half-precision weights keep float32 state: in 16 bits, rounding would swallow the noise."""
    return torch.float64 if param.dtype is torch.float64 else torch.float32


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in PLAIN_TYPES:
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def shard_index(param: Any) -> int:
    """Differs between ranks that hold different parts of `param`; equal between replicas."""
    if not is_sharded(param):
        return 0
    mesh, index = param.device_mesh, 0
    for dim, placement in enumerate(param.placements):
        if not placement.is_replicate():
            index = index * mesh.size(dim) + mesh.get_local_rank(dim)
    return index + 1


def shard_offset(param: Any, dim: int) -> int:
    """Where this process's part of `param` begins along `dim`."""
    return param.__create_chunk_list__()[0].offsets[dim] if is_sharded(param) else 0


def sum_over_shards(param: Any, own_sum: Tensor) -> Tensor:
    """Add to `own_sum`, in place, that of every rank with another part of `param`."""
    for dim, placement in enumerate(param.placements if is_sharded(param) else ()):
        if not placement.is_replicate():
            torch.distributed.all_reduce(own_sum, group=param.device_mesh.get_group(dim))
    return own_sum


def mean_over_shards(param: Any, own_mean: Tensor | None) -> Tensor:
    """A mean over all of `param`, from each rank's mean over its own, perhaps empty, part."""
    if own_mean is None:
        own_mean = torch.zeros((), dtype=state_dtype(param), device=param.device)
    if not is_sharded(param):
        return own_mean
    return sum_over_shards(param, own_mean * (local(param).numel() / param.numel()))


def is_dense(tensor: Tensor) -> bool:
    """Whether the elements fill one run of memory, in any order of the dimensions."""
    if tensor.is_contiguous():
        return True
    expected = 1
    for stride, size in sorted(zip(tensor.stride(), tensor.shape, strict=True)):
        if size != 1 and stride != expected:
            return False
        expected *= size
    return True


def matching(tensor: Tensor, weight: Tensor) -> Tensor:
    """`tensor` itself if it is laid out like `weight`, otherwise a copy that is."""
    if tensor.shape != weight.shape:
        raise ValueError(
            f"a parameter of shape {list(weight.shape)} has sampler state or a gradient of shape "
            f"{list(tensor.shape)}; make a new sampler after resizing a model"
        )
    if (
        tensor.dtype is weight.dtype
        and tensor.stride() == weight.stride()
        and ((tensor.is_cpu and weight.is_cpu) or tensor.device == weight.device)
    ):
        return tensor
    return torch.empty_like(weight).copy_(tensor)


def state_buffer(state: dict[str, Any], name: str, param: Tensor, weight: Tensor) -> Tensor:
    """The buffer `state[name]` laid out like `weight`. It starts at zero and follows the model."""
    buffer = state.get(name)
    if buffer is None:
        buffer = state[name] = torch.zeros_like(param, dtype=weight.dtype)
    part = local(buffer)
    matched = matching(part, weight)
    if matched is not part:
        state[name] = torch.empty_like(param, dtype=weight.dtype)
        matched = local(state[name]).copy_(matched)
    return matched


def working_weight(param: Tensor, state: dict[str, Any]) -> Tensor:
    """The dense, full-precision tensor to update: the parameter's own memory where possible."""
    weight = local(param)
    if weight.dtype in FULL_PRECISION:
        return weight if is_dense(weight) else torch.empty_like(weight).copy_(weight)
    weight = weight.to(torch.float32)
    # Keeping the error, not a master copy, lets the user overwrite the weights between steps.
    return weight.add_(state_buffer(state, "rounding_error", param, weight))


def write_back(param: Tensor, state: dict[str, Any], weight: Tensor) -> None:
    target = local(param)
    target.copy_(weight)
    if target.dtype is not weight.dtype:
        torch.sub(weight, target, out=local(state["rounding_error"]))
