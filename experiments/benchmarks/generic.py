"""What a step of the generic back end asks of a device, beside `SGD(fused=True)`.

python -m experiments.benchmarks.generic

Nothing is timed. The step runs on CPU tensors, but without the finiteness check that only the CPU
gets, and without the occasional look for clipped gradients. Every operation that reaches torch's
dispatcher is counted:

- Launches: one for each operation but views and bare allocations. A `foreach` operation that CUDA
  would run tensor by tensor counts once for each. (CUDA also splits any very long list, as it does
  for fused SGD; that is not counted.)
- Bytes: an operation reads each tensor that it is given and writes each that it changes or returns,
  once and with no cache. What it only overwrites is not read, and a broadcast value is read once.
- Temporaries: the most memory that the step has allocated and not yet freed.
"""

import functools
import math
import warnings
import weakref
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bdl
from bdl.optim._bundle import Bundle
from bdl.optim._clipping import ClippingDetector
from bdl.optim._layout import is_dense

MLP = [(400, 784), (400,), (400, 400), (400,), (10, 400), (10,)]

_ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty"}
_OVERWRITING = {"copy_", "_foreach_copy_", "fill_", "zero_", "_foreach_zero_", "normal_"}


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _bytes(value: Any) -> int:
    total = 0
    for tensor in _tensors(value):
        sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
        total += math.prod(sizes) * tensor.element_size()
    return total


def _layout(tensor: Tensor) -> list[tuple[int, int]]:
    pairs = zip(tensor.shape, tensor.stride(), strict=True)
    return [(size, stride if size > 1 else 0) for size, stride in pairs]


def _launches(name: str, args: tuple[Any, ...]) -> int:
    """By the conditions of `can_use_fast_route` in ATen's ForeachUtils.h, and those of `cat`."""
    if not (name.startswith(("_foreach", "_fused")) or name in ("cat", "stack")):
        return 1
    lists = [arg for arg in args if isinstance(arg, list | tuple) and _tensors(arg)]
    # Only a copy may convert, from one dtype to one other.
    of_one_dtype = lists if name == "_foreach_copy_" else [_tensors(lists)]
    is_fast = all(len({tensor.dtype for tensor in group}) == 1 for group in of_one_dtype)
    if name not in ("cat", "stack"):
        for first, *others in zip(*lists, strict=True):
            is_fast &= is_dense(first) and all(_layout(t) == _layout(first) for t in others)
    return 1 if is_fast else len(lists[0])


class Costs(TorchDispatchMode):
    """Counts the `launches`, `bytes`, `allocations` and `peak` temporaries of what runs in it."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes = self.allocations = self.peak = self._held = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None):
        kwargs = kwargs or {}
        result = operation(*args, **kwargs)
        if operation.namespace != "aten" or operation.is_view:
            return result
        name, schema = operation.overloadpacket.__name__, operation._schema
        made = [] if schema.is_mutable else _tensors(result)
        for tensor in made:
            self._hold(tensor.untyped_storage())
        if name in _ALLOCATING:
            return result
        self.launches += _launches(name, args)
        self.bytes += _bytes(made)
        given = dict(zip((a.name for a in schema.arguments), args, strict=False)) | kwargs
        for argument in schema.arguments:
            # Fused SGD may write its gradients, but does so only to undo a loss scale.
            is_written = argument.is_write and argument.name != "grads"
            is_read = not (is_written and (argument.is_out or name in _OVERWRITING))
            self.bytes += (is_read + is_written) * _bytes(given.get(argument.name))
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        self.allocations += 1
        self._held += storage.nbytes()
        self.peak = max(self.peak, self._held)
        weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size: int) -> None:
        self._held -= size


def _sampler(kind: Any, lr: Any = 1e-3, **options: Any) -> Callable[[Any], Optimizer]:
    return functools.partial(
        kind, lr=lr, num_data=60_000, weight_decay=1e-4, fused=False, **options
    )


OPTIMIZERS = {
    "SGD(fused=True)": lambda p: torch.optim.SGD(p, 1e-3, 0.9, weight_decay=1e-4, fused=True),
    "SGLD": _sampler(bdl.optim.SGLD),
    "SGHMC": _sampler(bdl.optim.SGHMC),
    "SGHMC, euler": _sampler(bdl.optim.SGHMC, integrator="euler"),
    "SGHMC, prior mean": _sampler(bdl.optim.SGHMC, prior_mean="initial"),
    "SGHMC, auto, tuned": _sampler(bdl.optim.SGHMC, "auto"),
    "SGHMC, auto, tuning": _sampler(bdl.optim.SGHMC, "auto"),
    "SGHMC, bfloat16": _sampler(bdl.optim.SGHMC),
    "SGNHT": _sampler(bdl.optim.SGNHT),
    "SGRLD": _sampler(bdl.optim.SGRLD, adapt_steps=1),
    "SGRHMC": _sampler(bdl.optim.SGRHMC, adapt_steps=1),
}


def step_costs(name: str, shapes: list[Any]) -> Costs:
    """The costs of the named optimizer's step, once earlier ones have made its state."""
    dtype = torch.bfloat16 if name.endswith("bfloat16") else torch.float32
    params = [torch.ones(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.full_like(param, 1e-3)
    with (
        mock.patch.object(ClippingDetector, "observe", return_value=False),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # half precision has a warning of its own
        optimizer = OPTIMIZERS[name](params)
        if name.endswith("tuned"):
            optimizer.param_groups[0]["tuning_end"] = 3
        for _ in range(3):
            optimizer.step()
        with Costs() as costs:
            optimizer.step()
    return costs


def report(title: str, shapes: list[Any]) -> None:
    print(f"\n{title}: {len(shapes)} tensors, {sum(map(math.prod, shapes)):,} weights")
    print(f"{'':22}launches  MB moved  over SGD  allocations  MB of temporaries")
    plain = 0
    for name in OPTIMIZERS:
        with mock.patch.object(Bundle, "diverged", return_value=[]):
            costs = step_costs(name, shapes)
        plain = plain or costs.bytes
        print(
            f"{name:22}{costs.launches:8}{costs.bytes / 1e6:10.1f}{costs.bytes / plain:10.2f}"
            f"{costs.allocations:13}{costs.peak / 1e6:19.1f}"
        )


def main() -> None:
    from torchvision.models import resnet50

    report("784-400-400-10 MLP", MLP)
    with torch.device("meta"):
        shapes = [param.shape for param in resnet50().parameters()]
    report("ResNet-50", shapes)


if __name__ == "__main__":
    main()
