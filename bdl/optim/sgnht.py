"""The stochastic-gradient Nosé-Hoover thermostat."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bdl.optim import _backends, _layout, _tuning
from bdl.optim._batch import Batch
from bdl.optim._gathering import are_same
from bdl.optim._momentum import momentum_coefficients, momentum_variance
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, baoab
from bdl.optim.sampler import Sampler

_RULE = Rule(baoab, momentum=True, thermostat=True)

# In units of (1 - momentum)². Any rate has the same target; this one settles without ringing.
_RATE = 0.1
# The descent at the start of a run is far hotter than any equilibrium. Without these limits it
# would wind up a friction that takes the rest of the run to unwind.
_MAX_EXCESS = 20.0
_MAX_FRICTION = 3.0


def _regulated(friction: Any, energy: Any, now: Settings) -> Any:
    """The friction for the next step, from NumPy arrays or from tensors."""
    excess = (energy / momentum_variance(now) - 1).clip(-_MAX_EXCESS, _MAX_EXCESS)
    friction = friction + excess * (_RATE * (1 - now.momentum) ** 2)
    return friction.clip(-_MAX_FRICTION, _MAX_FRICTION)


def _frictions(batch: Batch) -> Tensor:
    vector, views = batch.thermostats
    stored = [state["thermostat"] for state in batch.states]
    if are_same(stored, views):
        return vector
    return torch.stack(stored).to(batch.weights[0].device, batch.dtype)


def _set_frictions(batch: Batch, vector: Tensor) -> None:
    batch.thermostats = vector, (views := vector.unbind())
    for state, view in zip(batch.states, views, strict=True):
        state["thermostat"] = view


class SGNHT(Sampler):
    """Stochastic-gradient Nosé-Hoover thermostat (Ding et al. 2014).

    The `"baoab"` update of `SGHMC`, in which each tensor's momentum is damped by β·exp(-η) and not
    by β. The extra friction η starts at zero and follows the tensor's kinetic temperature K:

        η ← η + 0.1·(1 - β)²·(K / temperature - 1)

    The injected noise stays fixed, so η settles where it absorbs the minibatch noise, as long as
    that noise is of similar size throughout the tensor. At `temperature=0` the thermostat rests,
    as it does while `lr="auto"` runs the chain hot. `Sampler` describes the target and the options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: StepSize,
        momentum: float = 0.9,
        *,
        tune_steps: int | None = None,
        num_data: float | None = None,
        temperature: float = 1.0,
        weight_decay: float = 0.0,
        prior_std: float | None = None,
        prior_mean: str | int | None = None,
        seed: int | None = None,
        fused: Fused = True,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            momentum=momentum,
            tune_steps=tune_steps,
            num_data=num_data,
            temperature=temperature,
            weight_decay=weight_decay,
            prior_std=prior_std,
            prior_mean=prior_mean,
            seed=seed,
            fused=fused,
        )

    def _rule(self, group: Group) -> Rule:
        return _RULE

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients | None:
        return momentum_coefficients(now, last)

    def _init_state(self, group: Group, param: Tensor, state: dict[str, Any]) -> None:
        super()._init_state(group, param, state)
        state["thermostat"] = torch.zeros((), dtype=_layout.state_dtype(param), device=param.device)

    def _update(self, group: Group, now: Settings, batches: list[Batch]) -> None:
        sign = -1.0 if now.tau else 0.0
        frictions: list[Any] = []
        for batch in batches:
            friction: Any = _frictions(batch)
            if _backends.name(batch.backend) == "numba":
                # In NumPy: a dozen tiny tensor operations would cost a good part of the kernel.
                friction = friction.numpy().astype(np.float64)
                damping = torch.from_numpy(now.momentum * np.exp(sign * friction))
                batch.damping = damping.to(batch.dtype)
            else:
                batch.damping = now.momentum * torch.exp(sign * friction)
            frictions.append(friction)
        super()._update(group, now, batches)
        if now.tau == 0 or now.lr == 0 or _tuning.is_descending(group):
            return
        if sharded := [p for p in group["params"] if _layout.is_sharded(p) and p.grad is not None]:
            self._regulate_shards(sharded, batches, now)
            return
        for batch, friction in zip(batches, frictions, strict=True):
            if isinstance(friction, Tensor):
                values = _regulated(friction, batch.energy, now)
            else:
                values = torch.from_numpy(_regulated(friction, batch.energy.numpy(), now))
            _set_frictions(batch, values.to(batch.dtype))

    def _regulate_shards(self, sharded: list[Tensor], batches: list[Batch], now: Settings) -> None:
        """Shards share one thermostat, so that every rank holds the same state."""
        own_energy = {
            param: energy
            for batch in batches
            for param, energy in zip(batch.params, batch.energy.to(batch.dtype), strict=True)
        }
        for param in dict.fromkeys([*sharded, *own_energy]):
            energy, state = (
                _layout.mean_over_shards(param, own_energy.get(param)),
                self.state[param],
            )
            state["thermostat"] = _regulated(state["thermostat"].to(energy), energy, now)
