"""Runs a network so that its output can be differentiated in some of its parameters."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from bdl._nested import map_tensors


def parameters_of(model: nn.Module) -> dict[str, nn.Parameter]:
    """By the names that they have without `torch.compile`."""
    return {name.replace("_orig_mod.", ""): param for name, param in model.named_parameters()}


@contextlib.contextmanager
def differentiating(model: nn.Module, chosen: Iterable[Tensor]) -> Iterator[None]:
    """Record a graph for these parameters alone, so that the layers before them cost no memory."""
    chosen, before = set(chosen), {param: param.requires_grad for param in model.parameters()}
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        # Older versions of autocast would reuse a weight that they had cast with no graph.
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        # A compiled graph hides its layers, and has no second derivative.
        stack.enter_context(torch.jit.optimized_execution(False))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for param, required in before.items():
            if required != (param in chosen):
                param.requires_grad_(not required)
                stack.callback(param.requires_grad_, required)
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # These libraries' recurrent layers have no backward pass in eval mode.
            for library in (torch.backends.cudnn, torch.backends.mkldnn):
                stack.callback(setattr, library, "enabled", library.enabled)
                library.enabled = False  # type: ignore[attr-defined]
        yield


def recordable(batch: Any) -> Any:
    """A graph cannot keep the tensors that were made in inference mode."""
    return map_tensors(lambda tensor: tensor.clone() if tensor.is_inference() else tensor, batch)
