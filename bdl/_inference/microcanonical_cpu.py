"""`microcanonical.advance` in compiled loops, for CPU tensors and a diagonal scale.

On a small network the hundred tensor operations of a step cost more than its two gradients. Both
versions draw the same noise, and agree to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from bdl._inference.microcanonical import (
    OUTER_KICK,
    ROUNDINGS,
    Density,
    State,
)
from bdl._numba import cached


def _compiled(function: Callable[..., Any]) -> Any:
    # Sums may be reordered, but NaN and infinity must survive.
    return cached(numba.njit, function, fastmath={"reassoc", "contract"})


@_compiled
def _normalise(vector: np.ndarray) -> None:
    squares = 0.0
    for i in range(len(vector)):
        squares += vector[i] * vector[i]
    factor = vector.dtype.type(1 / math.sqrt(squares))
    for i in range(len(vector)):
        vector[i] *= factor


@_compiled
def _turn(
    velocities: np.ndarray,
    gradients: np.ndarray,
    scales: np.ndarray,
    steps: np.ndarray,
    share: float,
    gain: np.ndarray,
) -> None:
    real, size = velocities.dtype.type, velocities.shape[1]
    for chain in range(len(steps)):
        velocity, gradient, scale = velocities[chain], gradients[chain], scales[chain]
        squares = along = 0.0
        for i in range(size):
            force = np.float64(gradient[i] * scale[i])
            squares += force * force
            along += force * velocity[i]
        if squares == 0:
            continue
        steepness = math.sqrt(squares)
        delta, cosine = share * steps[chain] * steepness / (size - 1), along / steepness
        zeta, rest = math.exp(-delta), -math.expm1(-delta)
        uphill, kept = real(rest * (1 + zeta + cosine * rest) / steepness), real(2 * zeta)
        for i in range(size):
            velocity[i] = uphill * (gradient[i] * scale[i]) + kept * velocity[i]
        _normalise(velocity)
        gain[chain] += (size - 1) * (delta + np.log1p((1 - cosine) * math.expm1(-2 * delta) / 2))


@_compiled
def _drifted(
    positions: np.ndarray, velocities: np.ndarray, scales: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    moved = np.empty_like(positions)
    for chain in range(len(steps)):
        half = positions.dtype.type(steps[chain] / 2)
        for i in range(positions.shape[1]):
            moved[chain, i] = positions[chain, i] + half * (velocities[chain, i] * scales[chain, i])
    return moved


@_compiled
def _settle(
    old: tuple[np.ndarray, ...],
    new: tuple[np.ndarray, ...],
    gain: np.ndarray,
    noise: np.ndarray,
    lengths: np.ndarray,
    rounding: float,
    limit: float,
) -> np.ndarray:
    """Undo the steps that diverged, refresh the velocities, and return the energy errors."""
    old_position, old_velocity, old_log_prob, old_gradient = old
    position, velocity, log_prob, gradient = new
    real, size = position.dtype.type, position.shape[1]
    errors = np.empty_like(lengths)
    for chain in range(len(errors)):
        magnitude = abs(old_log_prob[chain])
        for i in range(size):
            magnitude += abs(old_position[chain, i] * old_gradient[chain, i])
        error = abs(gain[chain] - (log_prob[chain] - old_log_prob[chain])) - rounding * magnitude
        errors[chain] = max(error, 0.0) if error < limit else np.inf
        if not error < limit:
            log_prob[chain] = old_log_prob[chain]
            for i in range(size):
                position[chain, i] = old_position[chain, i]
                velocity[chain, i] = -old_velocity[chain, i]
                gradient[chain, i] = old_gradient[chain, i]
        strength = real(math.sqrt(math.expm1(min(2.0 * lengths[chain], 20.0)) / size))
        for i in range(size):
            velocity[chain, i] += strength * noise[chain, i]
        _normalise(velocity[chain])
    return errors


def advance(
    density: Density,
    state: State,
    step_size: Tensor,
    scale: Tensor,
    decay_length: Tensor,
    limit: float,
) -> tuple[State, Tensor]:
    """`scale` is [chain, d]. The density must return tensors of its own."""
    old = tuple(part.numpy() for part in state)
    steps, scales, gain = step_size.numpy(), scale.numpy(), np.zeros(len(step_size))
    position, velocity = old[0], old[1].copy()
    _turn(velocity, old[3], scales, steps, OUTER_KICK, gain)
    for share in (1 - 2 * OUTER_KICK, OUTER_KICK):
        position = _drifted(position, velocity, scales, steps)
        log_prob, gradient = (part.numpy() for part in density(torch.from_numpy(position)))
        _turn(velocity, gradient, scales, steps, share, gain)
    new, noise = (position, velocity, log_prob, gradient), torch.randn_like(state.velocity).numpy()
    rounding = ROUNDINGS * torch.finfo(scale.dtype).eps
    errors = _settle(old, new, gain, noise, (step_size / decay_length).numpy(), rounding, limit)
    return State(*map(torch.from_numpy, new)), torch.from_numpy(errors)
