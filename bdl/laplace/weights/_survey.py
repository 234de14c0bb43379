"""What a few rows show: which layers can be read at their ends, and how much a row costs."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdl._nested import tensors_in
from bdl._rows import length_of, pieces
from bdl._tensors import without_autocast
from bdl._vmap import trying
from bdl.laplace.weights._checking import giving_their_gradients, local, separable, tolerance
from bdl.laplace.weights._fisher import Probe
from bdl.laplace.weights._layers import Layer, is_linear
from bdl.laplace.weights._problem import Pass, Problem
from bdl.laplace.weights._sums import MOST_OUTPUTS

_WORK_OF_A_VALUE = 20  # multiplications that take as long as writing one activation
_WORK_OF_AN_OUTPUT = 500  # for its random sign, and its way back through the likelihood


@dataclass(frozen=True)
class Survey:
    layers: list[Layer]  # whose inputs and output gradients give their whole gradient
    separable: list[Layer]  # those that also keep each example apart, along the first dimension
    local: list[Layer]  # those at which one output of the network depends on one position alone
    values: float  # activations of one row
    work: float  # multiplications for one row, from the chosen layers to the output
    probing_work: float  # what a probe of one row adds to that
    targets: float  # in one row
    examples: int  # in one row: several if the model lists its tokens as rows
    rank: float  # probes that give one example's curvature exactly
    is_divisible: bool  # whether a batch can be cut along its first dimension


def survey(problem: Problem, chosen: dict[str, nn.Parameter]) -> Survey:
    holders = Counter(p for m in problem.model.modules() for p in m.parameters(recurse=False))
    untied: dict[Tensor, str] = {p: name for name, p in chosen.items() if holders[p] == 1}
    layers = [layer for m in problem.model.modules() if (layer := Layer.of(m, untied))]
    batch, sizes = problem.first_batch, _Sizes()
    plain = (m for m in problem.model.modules() if not isinstance(m, torch.jit.ScriptModule))
    handles = [module.register_forward_hook(sizes.add) for module in plain]
    try:
        found = problem.run(batch, [layer.module for layer in layers])
    finally:
        for handle in handles:
            handle.remove()

    probe = found.fisher.random()
    with without_autocast(found.targets.device):
        layers = giving_their_gradients(layers, found, probe)
    rows = max(length_of(batch) or found.fisher.examples, 1)
    patches = sum(inputs.numel() for inputs in found.inputs(layers).values())
    weights = sum(param.numel() for param in chosen.values())
    return Survey(
        layers,
        separable(problem, layers, found, probe),
        local(layers, found, probe),
        values=(sizes.values + patches) / rows,
        work=max(sizes.work / rows, weights),
        probing_work=_probing_work(layers, found, probe) / rows,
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


def _probing_work(layers: list[Layer], found: Pass, probe: Probe) -> int:
    work = _WORK_OF_AN_OUTPUT * sum(cotangent.numel() for cotangent in probe.cotangents)
    for gradients in found.gradients(probe, layers)[0].values():  # their second moments
        work += gradients.numel() * (size if (size := gradients.shape[-1]) <= MOST_OUTPUTS else 1)
    return work


def _can_be_cut(problem: Problem, batch: Any, found: Pass) -> bool:
    """Whether the first row alone gets the prediction that it got in its batch."""
    with trying(), torch.no_grad():
        alone = tensors_in(problem.run(next(pieces(batch, 1))).distribution)[0]
        among = tensors_in(found.distribution)[0][: len(alone)]
        allowed = tolerance(among)
        return alone.shape == among.shape and alone.allclose(among, allowed, allowed)
    return False
