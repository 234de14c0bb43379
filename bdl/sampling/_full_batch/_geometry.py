"""The shape of the steps: a scale for each direction, and the distance that a chain keeps going."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from bdl._inference.microcanonical import State
from bdl.sampling._full_batch._groups import Groups
from bdl.sampling._full_batch._posterior import Posterior
from bdl.sampling._full_batch._warm_start import whitened

_MEMORY = 33  # calls of `learn`
_FEWEST_STEPS, _MOST_STEPS = 3, 150  # over which the velocity is forgotten


class Geometry(Protocol):
    def scale(self) -> Tensor: ...

    def decay_length(self, step_size: Tensor) -> Tensor: ...

    def learn(self, state: State) -> None:
        """Called often during warm-up."""

    def refit(self, state: State) -> float:
        """Called a few times during warm-up. It returns the epochs that it spent."""

    def copy_chains(self, sources: Tensor) -> None: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Diagonal:
    """For networks. Each chain has its own scales, since each is in a mode of its own.

    A weight's scale is 1 / √(curvature + prior precision), where the curvature is the likelihood's
    mean squared gradient. It is shared within a group, because hidden units trade roles. The scale
    follows the prior's Gibbs steps, which is valid since the precision is fixed between them.
    """

    def __init__(self, posterior: Posterior, groups: Groups, state: State) -> None:
        self._posterior, self._groups, self._count = posterior, groups, 1
        self._curvature = self._squared_gradient(state).mean(1, keepdim=True).expand_as(state[0])
        self._mean, self._variance = state.position, torch.zeros_like(state.position)

    def _squared_gradient(self, state: State) -> Tensor:
        return self._groups.means(self._posterior.likelihood_part(state)[1].square())

    def scale(self) -> Tensor:
        return (self._curvature + self._posterior.precision).rsqrt()

    def decay_length(self, step_size: Tensor) -> Tensor:
        radius = (self._variance / self.scale().square()).sum(1).sqrt()
        return (2 * radius).clamp(_FEWEST_STEPS * step_size, _MOST_STEPS * step_size)

    def learn(self, state: State) -> None:
        self._count += 1
        weight = 1 / min(self._count, _MEMORY)
        self._curvature = self._curvature.lerp(self._squared_gradient(state), weight)
        slow = min(1.0, 3 / self._count)  # it forgets the start, but spans most of the warm-up
        self._variance = self._variance.lerp((state.position - self._mean).square(), slow)
        self._mean = self._mean.lerp(state.position, slow)

    def refit(self, state: State) -> float:
        return 0

    def copy_chains(self, sources: Tensor) -> None:
        parts = self._curvature, self._mean, self._variance
        self._curvature, self._mean, self._variance = (part[sources] for part in parts)

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "tensors": [self._curvature, self._mean, self._variance]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count, device = state["count"], self._mean.device
        self._curvature, self._mean, self._variance = (t.to(device) for t in state["tensors"])


class Dense:
    """For models that are linear in their weights: one matrix, which makes the posterior round."""

    def __init__(self, posterior: Posterior, axes: Tensor) -> None:
        self._posterior = posterior
        self.load_state_dict({"axes": axes})

    def scale(self) -> Tensor:
        return self._scale

    def decay_length(self, step_size: Tensor) -> Tensor:
        return torch.full_like(step_size, math.sqrt(len(self._axes)))

    def learn(self, state: State) -> None:
        pass

    def refit(self, state: State) -> float:
        centre = state.position.mean(0, keepdim=True)
        self.load_state_dict({"axes": whitened(self._posterior, centre, self._axes)[0]})
        return 2 * len(self._axes) / len(state.position)

    def copy_chains(self, sources: Tensor) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return {"axes": self._axes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._axes = state["axes"]
        self._scale = self._axes.to(self._posterior.precision)[None]
