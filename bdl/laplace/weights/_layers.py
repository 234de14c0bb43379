"""Linear and convolutional layers, seen as one matrix that is applied at several positions."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bdl._tensors import widened
from bdl.laplace.weights._blocks import split_columns

_CONVOLUTIONS = nn.Conv1d | nn.Conv2d | nn.Conv3d
_TRANSPOSED = nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d


def _is_gpt_linear(module: nn.Module) -> bool:
    """Hugging Face's `Conv1D` is a linear layer that stores its weight transposed."""
    return type(module).__name__ == "Conv1D" and type(module).__module__.startswith("transformers")


def is_linear(module: nn.Module) -> bool:
    if isinstance(module, _TRANSPOSED):
        return module.groups == 1
    return isinstance(module, nn.Linear | _CONVOLUTIONS) or _is_gpt_linear(module)


class Call(NamedTuple):
    inputs: Tensor
    output: Tensor


@contextlib.contextmanager
def recording(modules: Iterable[nn.Module]) -> Iterator[dict[nn.Module, list[Call]]]:
    """The calls of each module whose outputs can be differentiated."""
    calls: dict[nn.Module, list[Call]] = {module: [] for module in modules}

    def record(module: nn.Module, args: Any, kwargs: dict[str, Any], output: Any) -> Any:
        inputs = next(iter((*args, *kwargs.values())), None)
        if not (isinstance(inputs, Tensor) and isinstance(output, Tensor) and output.requires_grad):
            return None
        calls[module].append(Call(inputs.detach(), output))
        return output.clone()  # the next operation may work in place

    with contextlib.ExitStack() as stack:
        for module in calls:
            stack.enter_context(
                module.register_forward_hook(record, prepend=True, with_kwargs=True)
            )
        yield calls


def _patches(images: Tensor, layer: Any) -> Tensor:
    """What the kernel covers at each position, as [examples, *positions, channels × kernel]."""
    steps = zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)
    for dim, (size, stride, dilation) in enumerate(steps, 2):
        images = images.unfold(dim, (size - 1) * dilation + 1, stride)[..., ::dilation]
    dims = len(layer.kernel_size)
    return images.movedim(1, dims + 1).flatten(dims + 1)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    """The calls of a layer that is used several times count as more positions."""
    if len({part.shape[1] for part in parts}) > 1:
        parts = [part.flatten(1, 2)[:, None] for part in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)


@dataclass(frozen=True, eq=False)
class Layer:
    """Its inputs and its output gradients come as [groups, examples, positions, features].

    Their outer product, summed over the positions, is an example's gradient of `parameters`.
    """

    module: Any
    parameters: dict[str, nn.Parameter]  # the weight, and the bias if that is included

    @classmethod
    def of(cls, module: Any, names: dict[Tensor, str]) -> "Layer | None":
        """The layer, if it is of a known kind and its weight is among `names`."""
        own = dict(module.named_parameters(recurse=False)) if is_linear(module) else {}
        if (weight := own.get("weight")) not in names:
            return None
        parameters = {names[weight]: weight}
        if (bias := own.get("bias")) in names and not isinstance(module, _TRANSPOSED):
            parameters[names[bias]] = bias
        return cls(module, parameters)

    @property
    def transposed(self) -> bool:
        return isinstance(self.module, _TRANSPOSED) or _is_gpt_linear(self.module)

    @property
    def size(self) -> int:
        return sum(param.numel() for param in self.parameters.values())

    @property
    def is_convolution(self) -> bool:
        return isinstance(self.module, _CONVOLUTIONS | _TRANSPOSED)

    def _with_examples(self, images: Tensor) -> Tensor:
        return images[None] if images.ndim == len(self.module.kernel_size) + 1 else images

    def _grouped(self, features: Tensor) -> Tensor:
        groups, features = getattr(self.module, "groups", 1), torch.atleast_2d(features)
        shape = len(features), features.shape[1:-1].numel(), groups, features.shape[-1] // groups
        return widened(features).reshape(shape).movedim(2, 0)

    def inputs(self, calls: list[Call]) -> Tensor:
        return _side_by_side([self._inputs(call) for call in calls])

    def gradients(self, calls: list[Call], found: Iterator[Tensor | None]) -> Tensor:
        """It takes one of the output gradients in `found` for each call."""
        return _side_by_side([self._gradients(call, next(found)) for call in calls])

    def _inputs(self, call: Call) -> Tensor:
        module, inputs = self.module, call.inputs
        if isinstance(module, _CONVOLUTIONS):
            mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
            margins = module._reversed_padding_repeated_twice
            inputs = _patches(F.pad(self._with_examples(inputs), margins, mode), module)
        elif isinstance(module, _TRANSPOSED):
            inputs = self._with_examples(inputs).movedim(1, -1)
        inputs = self._grouped(inputs)
        return F.pad(inputs, (0, 1), value=1.0) if len(self.parameters) > 1 else inputs

    def _gradients(self, call: Call, gradient: Tensor | None) -> Tensor:
        module = self.module
        gradient = torch.zeros_like(call.output) if gradient is None else gradient
        if isinstance(module, _CONVOLUTIONS):
            gradient = self._with_examples(gradient).movedim(1, -1)
        elif isinstance(module, _TRANSPOSED):  # each input position feeds a patch of the output
            margins = [size for size in reversed(self.module.padding) for _ in range(2)]
            gradient = _patches(F.pad(self._with_examples(gradient), margins), module)
            positions = self._with_examples(call.inputs).shape[2:]
            gradient = gradient[:, *map(slice, positions)]
        return self._grouped(gradient)

    def as_parameters(self, matrices: Tensor) -> dict[str, Tensor]:
        """Matrices [groups, n, outputs, inputs] as n values of each parameter."""
        shapes = {name: param.shape for name, param in self.parameters.items()}
        return split_columns(matrices.movedim(1, 0), shapes, self.transposed)
