"""Brings parameters and their companions into the form that every back end works on."""

import sys
from typing import Any

import torch
from torch import Tensor

from bdl._collectives import sum_over_ranks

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
            sum_over_ranks(own_sum, param.device_mesh.get_group(dim))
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


def _is_laid_out_like(tensor: Tensor, weight: Tensor) -> bool:
    if not ((tensor.is_cpu and weight.is_cpu) or tensor.device == weight.device):
        return False
    if tensor.stride() == weight.stride():
        return True
    dims = zip(weight.shape, tensor.stride(), weight.stride(), strict=True)
    return all(size == 1 or stride == wanted for size, stride, wanted in dims)


def matching(tensor: Tensor, weight: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor` itself if it has `dtype` and is laid out like `weight`, otherwise such a copy."""
    if tensor.shape != weight.shape:
        raise ValueError(
            f"a parameter of shape {list(weight.shape)} has sampler state or a gradient of shape "
            f"{list(tensor.shape)}; make a new sampler after resizing a model"
        )
    if tensor.dtype is dtype and _is_laid_out_like(tensor, weight):
        return tensor
    return torch.empty_like(weight, dtype=dtype).copy_(tensor)


def state_buffer(state: dict[str, Any], name: str, param: Tensor, weight: Tensor) -> Tensor:
    """The buffer `state[name]` laid out like `weight`. It starts at zero and follows the model."""
    buffer, dtype = state.get(name), state_dtype(weight)
    if buffer is None:
        buffer = state[name] = torch.zeros_like(param, dtype=dtype)
    part = local(buffer)
    matched = matching(part, weight, dtype)
    if matched is not part:
        state[name] = torch.empty_like(param, dtype=dtype)
        matched = local(state[name]).copy_(matched)
    return matched


def working_tensors(param: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor, Tensor | None]:
    """The dense weight to update, its gradient, and its rounding error if it has half precision.

    The weight is the parameter's own memory where possible. Otherwise it is a full-precision copy.
    """
    weight, grad, error = local(param), local(param.grad), None
    is_half = weight.dtype not in FULL_PRECISION
    if not is_dense(weight) or (is_half and grad.dtype is not weight.dtype):
        weight = torch.empty_like(weight, dtype=state_dtype(weight)).copy_(weight)
    if is_half:
        # Keeping the error, not a master copy, lets the user overwrite the weights between steps.
        error = state_buffer(state, "rounding_error", param, weight)
        if weight.dtype in FULL_PRECISION:
            weight, error = weight.add_(error), None
    return weight, matching(grad, weight, weight.dtype), error


def store(exact: Tensor, weight: Tensor, error: Tensor) -> None:
    """Round `exact` into a half-precision weight, and keep what was lost."""
    weight.copy_(exact)
    torch.sub(exact, weight, out=error)


def write_back(param: Tensor, state: dict[str, Any], weight: Tensor) -> None:
    """Give `param` the value of its weight from `working_tensors`, if that is a copy."""
    target = local(param)
    if target.dtype is not weight.dtype:
        store(weight, target, local(state["rounding_error"]))
    elif not is_dense(target):
        target.copy_(weight)
    elif target is not param:  # a shard, whose own version counter has been advanced
        torch.autograd.graph.increment_version(param)
