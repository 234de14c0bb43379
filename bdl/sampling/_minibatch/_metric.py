"""Coordinates for a network's weights in which one step size suits a whole tensor."""

from typing import Any

import torch
from torch import Tensor, nn

from bdl._padding import Row, padding_rows
from bdl._tensors import widened
from bdl.sampling._problem import Problem

_AXES = 8
_LEAST_SHRINK = 0.05
_MEMORY = 25  # gradients
_CLIP, _SPIKE = 2.5, 10.0  # times the usual size of a gradient
_USUAL_WEIGHT = 0.025  # stands in where the initial weights give no scale
_NOISE_SIZE = 0.15  # the likelihood's parameters are logarithms, which have far to go
_STATE = "position", "variance", "scale", "previous", "axes", "pull", "shrink", "mean_square"


class Metric:
    """One tensor as a matrix [outputs, inputs], with weights = centre + scale · (position @ A).

    `scale` is small where the gradient is large, as in Adam. A shrinks the few directions of the
    inputs that hold most of the gradient's variance, such as their mean, which would otherwise set
    the step for all. The map is linear, so a chain in `position` samples the same distribution.
    """

    def __init__(self, param: Tensor, size: float, is_centred: bool, padding: Row | None) -> None:
        self.param, self.size = param, size
        self._shape = (len(param), -1) if param.ndim > 1 else (-1, 1)
        start = widened(param.detach()).reshape(self._shape).contiguous().clone()
        self._centre = start if is_centred else None
        self._padding = padding and (padding, param.detach().select(*padding).clone())
        self.position = nn.Parameter(torch.zeros_like(start) if is_centred else start)
        self.position.grad = self._gradient = torch.zeros_like(start)
        # Most parameters can hold their offset from the centre themselves, which saves a copy.
        is_plain = param.dtype == start.dtype and param.is_contiguous()
        self._is_direct = is_plain and not is_centred and padding is None
        self._offset = param.detach().view(self._shape) if self._is_direct else start.clone()
        self.variance, self.scale = torch.zeros_like(start), torch.ones_like(start)
        inputs = start.shape[1]
        count = min(_AXES, inputs) if inputs > 1 else 0
        # Any start will do for the power iteration, and cosines need no random numbers.
        angles = torch.outer(torch.arange(inputs) + 0.5, torch.arange(count) * torch.pi / inputs)
        self.axes = torch.linalg.qr(angles.cos().to(start))[0]
        self.pull, self.shrink = torch.zeros_like(self.axes), start.new_ones(count)
        self.previous = torch.zeros_like(start)  # the last gradient that was learned from
        self.mean_square = start.new_zeros(())  # of the position's gradient

    def _along_axes(self, matrix: Tensor, factors: Tensor, out: Tensor) -> Tensor:
        if not len(factors):
            return out.copy_(matrix)
        return torch.addmm(matrix, (matrix @ self.axes).mul_(factors - 1), self.axes.T, out=out)

    def write(self) -> None:
        """Give the parameter the weights that the position stands for."""
        offset = self._along_axes(self.position, self.shrink, self._offset).mul_(self.scale)
        if self._is_direct:
            return
        weights = offset if self._centre is None else offset + self._centre
        self.param.copy_(weights.view(self.param.shape))
        if self._padding is not None:
            row, values = self._padding
            self.param.select(*row).copy_(values)

    def set_gradient(self, gradient: Tensor, decay: float, count: int | None = None) -> None:
        """Turn the loss's gradient into the position's, with the prior's.

        Given the `count` of gradients learned from, this one included, it learns from it too.
        """
        total = self._gradient
        torch.add(gradient.reshape(self._shape), self._offset, alpha=decay, out=total)
        if count:
            self._adapt(total, 1 / min(count, _MEMORY))
        self._along_axes(total.mul_(self.scale), self.shrink, total)
        if count:
            square = self._present_square()
            if count > _MEMORY:  # one spike must not slow the chain for long
                square = square * self._share_allowed(square, _SPIKE)
            self.mean_square.lerp_(square, 1 / min(count, _MEMORY))

    def _adapt(self, matrix: Tensor, weight: float) -> None:
        """Change the coordinates, and the position with them, so that the weights stay."""
        self.variance.mul_(1 - weight).addcmul_(matrix, matrix, value=weight)
        # The mean is a floor, or weights that seldom get a gradient would leap when they do.
        floor = self.variance.mean() + torch.finfo(matrix.dtype).tiny
        torch.add(self.variance, floor, out=self.scale).div_(2 * floor).rsqrt_().sqrt_()
        if len(self.shrink):
            # A steady gradient is the way downhill, which must not be shrunk, so changes count.
            self._turn_axes(self.previous.sub_(matrix).mul_(self.scale), weight)
            self.previous.copy_(matrix)
        self._along_axes(self._offset / self.scale, 1 / self.shrink, self.position)

    def clip(self) -> None:
        """Bound a gradient that is far larger than usual. That distorts, so it is for exploring."""
        self._gradient.mul_(self._share_allowed(self._present_square(), _CLIP).sqrt())

    def _present_square(self) -> Tensor:
        flat = self._gradient.view(-1)
        return flat.dot(flat) / len(flat)

    def _share_allowed(self, square: Tensor, times: float) -> Tensor:
        share = times**2 * self.mean_square / square
        return share.clamp(max=1).where(share > 0, 1.0)

    def _turn_axes(self, gradient: Tensor, weight: float) -> None:
        """One step of the power iteration towards the top eigenvectors of gradientᵀ · gradient."""
        self.pull.lerp_(gradient.T @ (gradient @ self.axes), weight)
        axes, triangle = torch.linalg.qr(self.pull)
        values = triangle.diagonal()
        self.axes = axes * torch.where(values < 0, -1, 1)
        ratios = (values.abs().min() / values.abs()).nan_to_num(1.0)
        self.shrink = ratios.sqrt().clamp(min=_LEAST_SHRINK)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).detach().clone() for name in _STATE}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _STATE:
            getattr(self, name).copy_(state[name])
        self.write()


def _size_of(param: Tensor) -> float:
    """The usual size of a matrix's weights. Biases and gains say nothing of it, and give 0."""
    sizes = param.detach().abs()
    return sizes[sizes > 0].float().median().nan_to_num().item() if param.ndim > 1 else 0.0


def metrics_of(
    problem: Problem, is_centred: bool, *, is_trained: bool = False
) -> tuple[dict[str, Metric], float]:
    """A metric for each parameter, and the usual size of the model's initial weights."""
    sizes = {name: _size_of(param) for name, param in problem.weights.items()}
    known = sorted(size for size in sizes.values() if size)
    usual, padding = known[len(known) // 2] if known else _USUAL_WEIGHT, padding_rows(problem.model)
    if is_trained:  # a tensor that began at zero, as half of an adapter does, may still be tiny
        sizes = {name: size and max(size, usual / 2) for name, size in sizes.items()}
    metrics = {
        name: Metric(param, sizes[name] or usual, is_centred, padding.get(param))
        for name, param in problem.weights.items()
    }
    noise = {name: Metric(param, _NOISE_SIZE, False, None) for name, param in problem.noise.items()}
    return metrics | noise, usual
