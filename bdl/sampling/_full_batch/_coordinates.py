"""Coordinates in which a network's posterior is easier to sample."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl._nested import own_copy
from bdl.sampling._full_batch._packing import LogLikelihood, Packing
from bdl.sampling._problem import Problem

_MOST_ROTATED_INPUTS = 2048


class Ends(NamedTuple):
    """A network's first and last linear layers, by the names of their weights."""

    axes: dict[str, Tensor]  # for each layer that reads the data, the principal axes of that
    last: str | None


@torch.enable_grad()
def find_ends(problem: Problem, batches: list[Any]) -> Ends:
    names = {param: name for name, param in problem.weights.items()}
    moments: dict[str, Tensor] = {}
    order: list[str] = []
    inner: set[str] = set()

    def note(layer: Any, args: tuple[Any, ...]) -> None:
        order.append(name := names[layer.weight])
        if not args or args[0].requires_grad or layer.in_features > _MOST_ROTATED_INPUTS:
            inner.add(name)
        else:
            inputs = args[0].to_dense().reshape(-1, layer.in_features).cpu().double()
            moments[name] = moments.get(name, 0) + inputs.T @ inputs

    layers = (m for m in problem.model.modules() if type(m) is nn.Linear and m.weight in names)
    hooks = [layer.register_forward_pre_hook(note) for layer in layers]
    try:
        for batch in batches:
            problem.reader(own_copy(batch))
    finally:
        for hook in hooks:
            hook.remove()
    axes = {name: torch.linalg.eigh(m)[1] for name, m in moments.items() if name not in inner}
    return Ends(axes, order[-1] if order else None)


class Coordinates:
    """Turns the weights of each first layer to the principal axes of its inputs.

    Correlated inputs then get steps of their own size. A rotation leaves the prior as it is.
    """

    def __init__(self, packing: Packing, axes: dict[str, Tensor]) -> None:
        self._spans = packing.spans
        self.axes = {name: matrix.to(packing.initial) for name, matrix in axes.items()}

    def _rotated(self, positions: Tensor, *, back: bool) -> Tensor:
        rotated = positions.clone()
        for name, axes in self.axes.items():
            block = positions[:, self._spans[name]].reshape(-1, len(axes))
            turned = block @ (axes.T if back else axes)
            rotated[:, self._spans[name]] = turned.view(len(positions), -1)
        return rotated

    def of_weights(self, weights: Tensor) -> Tensor:
        return self._rotated(weights, back=False)

    def to_weights(self, positions: Tensor) -> Tensor:
        return self._rotated(positions, back=True)

    def rotate(self, log_likelihood: LogLikelihood) -> LogLikelihood:
        def rotated(positions: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = log_likelihood(self.to_weights(positions))
            return values, self.of_weights(gradients)

        return rotated if self.axes else log_likelihood

    def of_inputs(self, inputs: Tensor) -> Tensor:
        """The inputs on which a plain MLP takes positions as its weights, with no more rotating."""
        if not self.axes:
            return inputs
        axes = next(iter(self.axes.values()))
        return (inputs.reshape(-1, len(axes)) @ axes).view(inputs.shape)
