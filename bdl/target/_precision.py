"""Whether float32 would lose something in a model's data that matters."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl._devices import float64_device, precise
from bdl._reading import loses_precision
from bdl._tensors import Tensors
from bdl._vmap import trying
from bdl.target._parts import Part
from bdl.target._watch import DensityOfData, probing

_TOLERANCE = 1e-3


def blurred(
    density: DensityOfData, values: Tensors, parts: Sequence[Part], tensors: Sequence[Tensor]
) -> list[str]:
    """The names of the `parts` that lose too much by being rounded to `tensors`.

    Either a part's values lie close together, far from zero, or the model takes small differences
    between large values, such as the start and the end of an event in Unix time.
    """
    names = []
    for number, (part, tensor) in enumerate(zip(parts, tensors, strict=True)):
        if tensor.dtype is not torch.float32 or part.values.dtype is torch.float32:
            continue
        exact = precise(part.values)
        is_large = ((exact.float() - exact).abs() > _TOLERANCE).any()
        if loses_precision(exact) or (
            is_large and _matters(density, values, tensors, number, exact)
        ):
            names.append(part.name)
    return names


def _matters(
    density: DensityOfData, values: Tensors, tensors: Sequence[Tensor], number: int, exact: Tensor
) -> bool:
    device = float64_device(tensors[number].device)

    def widened(tensor: Tensor) -> Tensor:
        return (precise(tensor) if tensor.is_floating_point() else tensor).to(device)

    def terms(column: Tensor) -> Tensor:
        data = [column if n == number else tensor for n, tensor in enumerate(tensors)]
        with probing(device), torch.no_grad():
            return density({n: widened(v) for n, v in values.items()}, list(map(widened, data)))

    with trying():  # a density may close over float32 matrices
        right, rounded = terms(exact), terms(tensors[number])
        usable = right.isfinite()
        change = (right - rounded)[usable].abs().sum()
        return not change <= _TOLERANCE * right[usable].abs().sum()
    return False


def warn_of_rounding(names: Sequence[str], remedy: str, stacklevel: int) -> None:
    warnings.warn(
        f"float32 is too coarse for {' and '.join(names)}, so the results may be wrong. Subtract "
        f"an origin from such data first, or run in float64: {remedy}.",
        stacklevel=stacklevel + 1,
    )


class FineData(TorchFunctionMode):
    """Notices when float32 meets float64 data that it could not resolve."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        if not self.found and any(tensor.dtype is torch.float32 for tensor in tensors):
            self.found = any(t.dtype is torch.float64 and loses_precision(t) for t in tensors)
        return func(*args, **(kwargs or {}))
