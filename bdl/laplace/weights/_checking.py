"""What a linear layer's inputs and output gradients can be trusted to give, found by trial.

A layer's class does not prove that its weight is only used the usual way, or that the examples lie
along the first dimension of its inputs.
"""

import torch
from torch import Tensor

from bdl.laplace.weights._fisher import Probe
from bdl.laplace.weights._layers import Layer
from bdl.laplace.weights._problem import Pass, Problem


def giving_their_gradients(layers: list[Layer], found: Pass, probe: Probe) -> list[Layer]:
    """The layers whose ends give the gradient that autograd finds."""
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
        return bool(error <= tolerance(found.calls[layer.module][0].output) * size)

    return list(filter(agrees, layers))


def tolerance(like: Tensor) -> float:
    # A GPU may multiply float32 with only ten bits.
    return 1e-6 if like.dtype is torch.float64 else max(0.01, 8 * torch.finfo(like.dtype).eps)


def separable(problem: Problem, layers: list[Layer], found: Pass, probe: Probe) -> list[Layer]:
    """The layers at which one example's gradient stays in that example's place."""
    examples = found.fisher.examples
    if examples == 1 and 1 not in (len(problem.rows), problem.rows.batch_size):
        return []  # nothing shows how the larger batches are laid out
    row, _ = _inner_output(probe)
    at_outputs, _ = found.gradients(probe.of_examples(row, row + 1), layers)
    return [
        layer
        for layer, g in at_outputs.items()
        if g.shape[1] == examples and not (g[:, :row].any() or g[:, row + 1 :].any())
    ]


def local(layers: list[Layer], found: Pass, probe: Probe) -> list[Layer]:
    """The layers at which one output of the network depends on one position alone."""
    row, column = _inner_output(probe)
    cotangents = [torch.zeros_like(cotangent) for cotangent in probe.cotangents]
    for cotangent in cotangents:
        cotangent[row, min(column, cotangent.shape[1] - 1)] = 1
    at_outputs, _ = found.gradients(Probe(probe.outputs, cotangents), layers)
    return [layer for layer, g in at_outputs.items() if g.any(-1).any(0).sum() <= 1]


def _inner_output(probe: Probe) -> tuple[int, int]:
    """An example and an output of it that counts, away from the ends of a sequence or image."""
    if not (probe.cotangents and (counts := probe.cotangents[0] != 0).any()):
        return 0, 0
    rows = counts.any(1).nonzero()[:, 0]
    columns = counts[row := int(rows[len(rows) // 2])].nonzero()[:, 0]
    return row, int(columns[int(0.618 * len(columns))])
