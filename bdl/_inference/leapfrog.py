"""The arithmetic of HMC's transitions, for a batch of chains. It draws no random numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Density = Callable[[Tensor], tuple[Tensor, ...]]  # [chain, d] to the log density and its gradient
_DIVERGENT_ERROR = 1000


class State(NamedTuple):
    position: Tensor
    log_prob: Tensor
    gradient: Tensor


class Mass(NamedTuple):
    """The momentum is standard normal in the coordinates z, where position = scale · z."""

    scale: Tensor  # a vector, for a diagonal matrix, or a matrix
    transposed: Tensor


class Path(NamedTuple):
    """The end of a path so far. Its first three parts are a `State`."""

    position: Tensor
    log_prob: Tensor
    gradient: Tensor
    force: Tensor  # the gradient in the coordinates z
    momentum: Tensor
    fastest: Tensor  # the largest size that each part of the momentum has had


class Moves(NamedTuple):
    """What transitions did, each part [transition, chain, ...]. The first three are `State`s."""

    position: Tensor
    log_prob: Tensor
    gradient: Tensor
    acceptance: Tensor
    diverging: Tensor
    blocked: Tensor

    @property
    def last(self) -> State:
        return State(self.position[-1], self.log_prob[-1], self.gradient[-1])


class Orders(NamedTuple):
    """What is decided before transitions start, each part [transition, ...]."""

    momentum: Tensor  # [chain, d]
    uniform: Tensor  # [chain], for the decision to accept
    step_size: Tensor  # [chain, 1]
    steps: Tensor  # on the CPU, since the host must know them

    def part(self, span: slice) -> "Orders":
        return Orders(*(values[span] for values in self))


def joined(parts: list[Moves]) -> Moves:
    return parts[0] if len(parts) == 1 else Moves(*map(torch.cat, zip(*parts, strict=True)))


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows * matrix if matrix.ndim == 1 else rows.mm(matrix)


def begin(state: State, momentum: Tensor, mass: Mass) -> Path:
    return Path(*state, _times(state.gradient, mass.scale), momentum, torch.zeros_like(momentum))


def leap(density: Density, path: Path, step_size: Tensor, mass: Mass) -> Path:
    halfway = path.momentum.addcmul(step_size, path.force, value=0.5)
    position = path.position.addcmul(step_size, _times(halfway, mass.transposed))
    log_prob, gradient = density(position)
    force = _times(gradient, mass.scale)
    momentum = halfway.addcmul(step_size, force, value=0.5)
    return Path(position, log_prob, gradient, force, momentum, path.fastest.fmax(halfway.abs()))


def is_calm(speeds: Tensor) -> Tensor:
    """Whether a path has not exploded, judged by the sizes [..., d] of its momentum.

    A step that is too large makes the path explode before it overflows. A wall stops a calm one.
    """
    return speeds.amax(-1) < math.sqrt(2 * _DIVERGENT_ERROR)


def settle(state: State, path: Path, momentum: Tensor, uniform: Tensor) -> Moves:
    """Accept or reject the end of the path, which started with `momentum`."""
    kinetic = ((path.momentum - momentum) * (path.momentum + momentum)).sum(1) / 2
    error = (kinetic + (state.log_prob - path.log_prob)).nan_to_num(math.inf, math.inf, math.inf)
    acceptance = error.clamp(min=0).neg().exp()
    accepted = uniform < acceptance
    blocked = (error == math.inf) & is_calm(path.fastest)
    return Moves(
        torch.where(accepted[:, None], path.position, state.position),
        torch.where(accepted, path.log_prob, state.log_prob),
        torch.where(accepted[:, None], path.gradient, state.gradient),
        acceptance,
        (error > _DIVERGENT_ERROR) & ~blocked,
        blocked,
    )


def transitions(density: Density, state: State, orders: Orders, mass: Mass) -> Moves:
    moves = []
    for momentum, uniform, step_size, steps in zip(*orders, strict=True):
        path = begin(state, momentum, mass)
        for _ in range(int(steps)):
            path = leap(density, path, step_size, mass)
        moves.append(settle(state, path, momentum, uniform))
        state = State(*moves[-1][:3])
    return Moves(*map(torch.stack, zip(*moves, strict=True)))
