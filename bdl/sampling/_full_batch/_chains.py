"""A batch of microcanonical chains that tune their steps, and recover when those go wrong."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl import _numba
from bdl._inference import microcanonical
from bdl._inference.microcanonical import State
from bdl.sampling._full_batch._geometry import Geometry
from bdl.sampling._full_batch._posterior import Posterior

_LARGEST_ERROR = 10  # times the intended size; a step with more is undone
_MOST_UNDONE = 0.15  # share of a chain's recent steps, beyond which its step size is lowered


def _stepper(scale: Tensor) -> Callable[..., tuple[State, Tensor]]:
    if scale.is_cpu and scale.ndim == 2 and _numba.is_enabled():
        from bdl._inference import microcanonical_cpu

        return microcanonical_cpu.advance
    return microcanonical.advance


class Chains:
    """`variance` is the mean squared energy error of a step that the step sizes aim at."""

    def __init__(
        self, posterior: Posterior, geometry: Geometry, state: State, variance: float
    ) -> None:
        self.posterior, self.geometry, self.state = posterior, geometry, state
        self._variance = variance
        self._advance = _stepper(geometry.scale())
        self._radius = math.sqrt(state.position.shape[1])
        self.step_size = torch.full_like(state.position[:, 0], 1.0)
        self._decay_length = geometry.decay_length(self.step_size)
        self._undone = torch.zeros_like(self.step_size)

    def run(self, steps: int) -> tuple[list[Tensor], Tensor]:
        """The positions after each step, and the squared energy errors over their intended mean.

        The errors are [step, chain], and infinite where the step was undone.
        """
        scale, limit = self.geometry.scale(), _LARGEST_ERROR * math.sqrt(self._variance)
        state, positions, errors = self.state, [], []
        for _ in range(steps):
            state, error = self._advance(
                self.posterior, state, self.step_size, scale, self._decay_length, limit
            )
            positions.append(state.position)
            errors.append(error)
        self.state = state
        return positions, torch.stack(errors).square() / self._variance

    def tune(self, errors: Tensor, gain: float) -> None:
        # A ReLU's kinks give rare, huge errors, which would swamp a plain mean.
        excess = errors.clamp(max=_LARGEST_ERROR**2).mean(0)
        change = gain * (1 - excess).clamp(min=-5)
        change = change.masked_fill(errors.isinf().all(0), -math.log(4))
        self.step_size = (self.step_size * change.exp()).clamp(max=self._radius)
        self._decay_length = self.geometry.decay_length(self.step_size)

    def slow_down_if_stuck(self, errors: Tensor) -> Tensor:
        """After warm-up a step size may only fall. Returns which chains' did."""
        self._undone = self._undone.lerp(errors.isinf().to(self._undone).mean(0), 0.1)
        is_stuck = self._undone > _MOST_UNDONE
        self.step_size = self.step_size * torch.where(is_stuck, 0.8, 1.0)
        self._undone = self._undone.masked_fill(is_stuck, 0)
        return is_stuck

    def is_rounding_too_coarse(self) -> bool:
        hidden = microcanonical.rounding(self.state).median().item()
        return hidden > _LARGEST_ERROR * math.sqrt(self._variance)

    def copy_chains(self, sources: Tensor) -> None:
        """Let each chain go on from where chain `sources[chain]` is."""
        self.state = State(*(part[sources] for part in self.state))
        self.posterior.precision = self.posterior.precision[sources]
        self.step_size, self._decay_length = self.step_size[sources], self._decay_length[sources]
        self.geometry.copy_chains(sources)

    def state_dict(self) -> dict[str, Any]:
        tensors = [self.step_size, self._decay_length, self._undone, *self.state]
        return {"tensors": tensors, "geometry": self.geometry.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        tensors = (tensor.to(self.step_size.device) for tensor in state["tensors"])
        self.step_size, self._decay_length, self._undone, *rest = tensors
        self.state = State(*rest)
        self.geometry.load_state_dict(state["geometry"])
