"""Microcanonical Langevin dynamics (Robnik et al. 2023), for a batch of chains.

A chain moves at speed 1 in the coordinates z, where position = scale · z, and the gradient only
turns it. Nothing here reads a value back from the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdl._inference.leapfrog import Density

OUTER_KICK = 0.1931833275037836  # of McLachlan's integrator with the least error
_DIVERGENT_ERROR = 1000.0
ROUNDINGS = 4  # in the energy error, in units of the last place
_MEMORY = 0.99  # of the running mean that sets the step size
_TRUST = 9.0  # the sd, in the logarithm, of the errors that are believed to scale as step_size⁶


class State(NamedTuple):
    position: Tensor
    velocity: Tensor  # of length 1
    log_prob: Tensor
    gradient: Tensor


def _lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1, keepdim=True)  # Tensor.norm is slow to call


def _unit(vectors: Tensor) -> Tensor:
    return vectors / _lengths(vectors).clamp(min=torch.finfo(vectors.dtype).tiny)


def start(density: Density, position: Tensor) -> State:
    return State(position, _unit(torch.randn_like(position)), *density(position))


def _turn(velocity: Tensor, gradient: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """The velocity after turning towards the gradient, and the kinetic energy gained."""
    freedom, uphill = velocity.shape[1] - 1, _unit(gradient)
    delta = length * _lengths(gradient) / freedom
    cosine = (velocity * uphill).sum(1, keepdim=True)
    zeta, rest = (-delta).exp(), -(-delta).expm1()
    turned = uphill * (rest * (1 + zeta + cosine * rest)) + 2 * zeta * velocity
    # Written so that nothing cancels when delta is small, as it is in many dimensions.
    gain = delta + ((1 - cosine) * (-2 * delta).expm1() / 2).log1p()
    return _unit(turned), freedom * gain[:, 0]


def rounding(state: State) -> Tensor:
    """How much of an energy error the dtype alone can explain."""
    magnitude = (state.position * state.gradient).abs().sum(1)
    magnitude = magnitude + state.log_prob.abs().to(magnitude.dtype)
    return ROUNDINGS * torch.finfo(magnitude.dtype).eps * magnitude


def advance(
    density: Density,
    state: State,
    step_size: Tensor,
    scale: Tensor,
    decay_length: float | Tensor,
    limit: float = _DIVERGENT_ERROR,
) -> tuple[State, Tensor]:
    """One step of two gradients, and the size of its energy error, infinite where it diverged.

    `scale` is a vector, a vector for each chain, or one matrix as [1, d, d]. The velocity is
    forgotten over a distance of `decay_length`. A chain that diverges stays where it was, and turns
    back.
    """
    apply, transposed = (torch.mul, scale) if scale.ndim < 3 else (torch.mm, scale[0].T)
    scale = scale if scale.ndim < 3 else scale[0]
    (position, velocity, log_prob, gradient), step = state, step_size[:, None]
    velocity, kinetic = _turn(velocity, apply(gradient, scale), OUTER_KICK * step)
    for share in (1 - 2 * OUTER_KICK, OUTER_KICK):
        position = position.addcmul(step, apply(velocity, transposed), value=0.5)
        log_prob, gradient = density(position)
        velocity, gain = _turn(velocity, apply(gradient, scale), share * step)
        kinetic = kinetic + gain
    # No step size removes rounding, which far from the mode would otherwise shrink it to nothing.
    rise = (log_prob - state.log_prob).to(kinetic.dtype)
    error = ((kinetic - rise).abs() - rounding(state)).clamp(min=0)

    fine = error < limit
    velocity = velocity.where(fine[:, None], -state.velocity)
    forgotten = (2 * step_size / decay_length).clamp(max=20)
    noise = (forgotten.expm1()[:, None] / position.shape[1]).sqrt()
    moved = State(
        position.where(fine[:, None], state.position),
        _unit(velocity.addcmul(noise, torch.randn_like(velocity))),
        log_prob.where(fine, state.log_prob),
        gradient.where(fine[:, None], state.gradient),
    )
    return moved, error.where(fine, math.inf)


class StepSizes:
    """Steers each chain's step size to a variance of the energy error, which goes as step⁶."""

    def __init__(self, first: Tensor, variance: float, largest: float) -> None:
        self.current, self._first = first, first
        self._variance, self._largest = variance, largest
        self._sum, self._weight = torch.zeros_like(first), torch.zeros_like(first)

    def update(self, error: Tensor) -> None:
        diverged = error.isinf()
        ratio = (error.square() / self._variance).clamp(1e-8, 1e12)
        weight = (-(ratio.log() / _TRUST).square() / 2).exp()
        # Relative to the first step size, whose 6th power might not fit in a float.
        at_first = ratio * (self._first / self.current) ** 6
        self._sum = (_MEMORY * self._sum + weight * at_first).masked_fill(diverged, 0)
        self._weight = (_MEMORY * self._weight + weight).masked_fill(diverged, 0)
        wanted = self._first * (self._weight / self._sum) ** (1 / 6)
        bounded = wanted.minimum(2 * self.current).clamp(max=self._largest)
        self.current = bounded.where(bounded > 0, self.current / 4)
        self._first = self._first.where(~diverged, self.current)
