"""What a few rows show: which layers can be read at their ends, and how much a row costs.

A layer's class does not prove that its weight is only used the usual way. It may be tied to
another, or be transformed first. So each layer's gradient is checked against autograd's.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdl._nested import map_tensors, tensors_in
from bdl._rows import is_divisible
from bdl._vmap import trying
from bdl.laplace.weights._fisher import Probe
from bdl.laplace.weights._graph import own_precision
from bdl.laplace.weights._layers import Layer, is_linear
from bdl.laplace.weights._problem import Pass, Problem

_WORK_OF_A_VALUE = 20  # multiplications that take as long as writing one activation


@dataclass(frozen=True)
class Survey:
    layers: list[Layer]  # whose inputs and output gradients give their whole gradient
    separable: list[Layer]  # those that also keep each example apart, along the first dimension
    values: float  # activations of one row
    work: float  # multiplications for one row, from the chosen layers to the output
    targets: float  # in one row
    examples: (
        int  # in one row: more than one where the model lists tokens along the first dimension
    )
    rank: float  # probes that give one example's curvature exactly
    is_divisible: bool  # whether a batch can be cut along its first dimension


def survey(problem: Problem, chosen: dict[str, nn.Parameter]) -> Survey:
    names: dict[Tensor, str] = {param: name for name, param in chosen.items()}
    layers = [layer for m in problem.model.modules() if (layer := Layer.of(m, names))]
    batch, sizes = problem.first_batch(), _Sizes()
    plain = (m for m in problem.model.modules() if not isinstance(m, torch.jit.ScriptModule))
    handles = [module.register_forward_hook(sizes.add) for module in plain]
    try:
        found = problem.run(batch, [layer.module for layer in layers])
    finally:
        for handle in handles:
            handle.remove()

    probe = found.fisher.random()
    with own_precision(found.targets.device):
        layers = _giving_their_gradients(layers, found, probe)
    rows = max(_length(batch) or found.fisher.examples, 1)
    patches = sum(inputs.numel() for inputs in found.inputs(layers).values())
    weights = sum(param.numel() for param in chosen.values())
    return Survey(
        layers,
        _separable(problem, layers, found, probe),
        values=(sizes.values + patches) / rows,
        work=max(sizes.work / rows, weights),
        targets=max(found.targets.numel() / rows, 1),
        examples=max(found.fisher.examples // rows, 1),
        rank=found.fisher.rank,
        is_divisible=_can_be_cut(problem, batch, found),
    )


class _Sizes:
    def __init__(self) -> None:
        self.values = self.work = 0

    def add(self, module: Any, _: Any, output: Any) -> None:
        weights = list(module.parameters(recurse=False))
        if not weights and next(module.children(), None) is not None:
            return
        for tensor in tensors_in(output):
            self.values += tensor.numel()
            if tensor.requires_grad:
                self.work += tensor.numel() * (_WORK_OF_A_VALUE + _fan_in(module, weights))


def _fan_in(module: nn.Module, weights: list[Tensor]) -> int:
    matrices = [weight for weight in weights if weight.ndim > 1 and len(weight)]
    if is_linear(module) or isinstance(module, nn.RNNBase | nn.MultiheadAttention):
        return sum(matrix[0].numel() for matrix in matrices)
    return 0


def _giving_their_gradients(layers: list[Layer], found: Pass, probe: Probe) -> list[Layer]:
    owners = Counter(name for layer in layers for name in layer.parameters)
    layers = [layer for layer in layers if all(owners[name] == 1 for name in layer.parameters)]
    params = {name: param for layer in layers for name, param in layer.parameters.items()}
    at_outputs, in_params = found.gradients(probe, layers, params.values())
    true, inputs = dict(zip(params, in_params, strict=True)), found.inputs(layers)

    def agrees(layer: Layer) -> bool:
        if layer not in inputs:
            return not any(true[name].any() for name in layer.parameters)
        a, g = inputs[layer].flatten(1, 2), at_outputs[layer].flatten(1, 2)
        if a.shape[:2] != g.shape[:2] or g.shape[-1] * a.shape[-1] * len(a) != layer.size:
            return False
        derived = layer.as_parameters((g.mT @ a)[:, None])
        error = sum((derived[name][0] - true[name]).norm() for name in derived)
        size = sum(true[name].norm() for name in derived)
        return bool(error <= _tolerance(found.calls[layer.module][0].output) * size)

    return list(filter(agrees, layers))


def _tolerance(like: Tensor) -> float:
    # A GPU may multiply float32 with only ten bits.
    return 1e-6 if like.dtype is torch.float64 else max(0.01, 8 * torch.finfo(like.dtype).eps)


def _separable(problem: Problem, layers: list[Layer], found: Pass, probe: Probe) -> list[Layer]:
    """The layers at which the second example's gradient stays in the second place."""
    examples = found.fisher.examples
    if examples == 1:  # nothing shows, which matters only if other batches are larger
        return layers if 1 in (len(problem.rows), problem.rows.batch_size) else []
    at_outputs, _ = found.gradients(probe.of_examples(1, 2), layers)
    return [
        layer
        for layer, g in at_outputs.items()
        if g.shape[1] == examples and not (g[:, :1].any() or g[:, 2:].any())
    ]


def _length(batch: Any) -> int | None:
    """The number of rows, if all the batch's tensors have them first."""
    lengths = {len(tensor) for tensor in tensors_in(batch)} if is_divisible(batch) else set()
    return lengths.pop() if len(lengths) == 1 else None


def pieces(batch: Any, size: int) -> Iterator[Any]:
    """A batch in parts of at most `size` rows, or whole if it has no rows to be seen."""
    if (length := _length(batch)) is None:
        yield batch
        return
    for start in range(0, length, size):
        rows = slice(start, start + size)
        yield map_tensors(lambda tensor, rows=rows: tensor[rows], batch)  # type: ignore[misc]


def _can_be_cut(problem: Problem, batch: Any, found: Pass) -> bool:
    """Whether the first row alone gets the prediction that it got in its batch."""
    with trying(), torch.no_grad():
        alone = tensors_in(problem.run(next(pieces(batch, 1))).distribution)[0]
        among = tensors_in(found.distribution)[0][: len(alone)]
        tolerance = _tolerance(among)
        return alone.shape == among.shape and alone.allclose(among, tolerance, tolerance)
    return False
