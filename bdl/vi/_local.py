"""The local reparameterisation of linear layers."""

from collections import Counter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from bdl._modules import substituted
from bdl._seeds import seeded


class _Uses(TorchFunctionMode):
    """Counts the operations that read each tensor, and notes linear maps of one row per example."""

    def __init__(self, batch: int) -> None:
        super().__init__()
        self._batch, self.counts, self.per_example = batch, Counter[int](), set[int]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
            self.counts.update(id(leaf) for leaf in tree_leaves((args, kwargs)))
            if func is F.linear and len(args) > 1 and args[0].shape[:-1] == (self._batch,):
                self.per_example.add(id(args[1]))
        return result


def find_layers(
    model: nn.Module, means: list[Tensor], inputs: Any, keyword_inputs: Any
) -> list[str]:
    """Watch one pass that leaves no trace. A weight that is shared in any way must be drawn."""
    batch = next((x for x in tree_leaves((inputs, keyword_inputs)) if isinstance(x, Tensor)), None)
    if batch is None or batch.ndim == 0:
        return []
    buffers = {id(buffer): buffer.clone() for buffer in model.buffers()}
    with seeded(0, batch.device), substituted(model, buffers), torch.no_grad():
        copies = tree_map_only(Tensor, Tensor.clone, (inputs, keyword_inputs))
        called: set[nn.Module] = set()
        note = register_module_forward_pre_hook(lambda module, _: called.add(module))
        with note, _Uses(len(batch)) as uses:
            model(*copies[0], **copies[1])
        random = set(map(id, means))
        return [
            name
            for name, layer in model.named_modules()
            if type(layer) is nn.Linear
            and layer in called
            and id(layer.weight) in uses.per_example & random
            and all(uses.counts[id(param)] == 1 for param in layer.parameters())
        ]


def add_noise(
    log_variances: dict[int, Tensor], layer: Any, inputs: Any, keywords: Any, mean: Tensor
) -> Tensor:
    """A forward hook: gives the output the variance that random weights would."""
    (x,) = inputs or keywords.values()
    bias = log_variances.get(id(layer.bias))
    # Small variances underflow in half precision.
    with torch.autocast(x.device.type, enabled=False):
        dtype = torch.promote_types(layer.weight.dtype, torch.float32)
        weight = log_variances[id(layer.weight)].to(dtype).exp()
        variance = F.linear(
            x.to(dtype).square(), weight, None if bias is None else bias.to(dtype).exp()
        )
    if bias is None:  # the root has no gradient at zero
        variance = variance + 1e-20
    return mean + (variance.sqrt() * torch.randn_like(variance)).to(mean.dtype)
