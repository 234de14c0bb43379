"""Gradients of a computation that can only run in a context, such as with a sample's weights.

The backward pass enters the context and runs the computation again. So no activations are kept
for any sample, and derivatives of any order work.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

Context = Callable[[], AbstractContextManager[Any]]
Function = Callable[[Sequence[Tensor]], Sequence[Tensor]]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(node: Any, context: Context, function: Function, *inputs: Tensor) -> Any:
        node.context, node.function = context, function
        node.save_for_backward(*inputs)
        with context():
            leaves = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
            return tuple(output.detach().clone() for output in function(leaves))

    @staticmethod
    def backward(node: Any, *incoming: Tensor) -> Any:
        inputs = node.saved_tensors
        pull_back = _pull_back(node.function, len(inputs))
        gradients = recomputed(node.context, pull_back, [*inputs, *incoming])
        needed = node.needs_input_grad[2:]
        return (
            None,
            None,
            *(g if wanted else None for g, wanted in zip(gradients, needed, strict=True)),
        )


def _pull_back(function: Function, count: int) -> Function:
    """From the inputs and the outputs' gradients to the inputs' gradients."""

    def pull_back(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        inputs, incoming = tensors[:count], tensors[count:]
        is_differentiated = torch.is_grad_enabled()
        with torch.enable_grad():
            pairs = zip(function(inputs), incoming, strict=True)
            outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            floats = [x for x in inputs if x.requires_grad]
            found = iter(
                torch.autograd.grad(
                    outputs, floats, weights, create_graph=is_differentiated, materialize_grads=True
                )
            )
        return [next(found) if x.requires_grad else torch.zeros_like(x) for x in inputs]

    return pull_back


def recomputed(context: Context, function: Function, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    return _Recomputed.apply(context, function, *inputs)
