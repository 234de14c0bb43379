"""The stochastic-gradient Nosé-Hoover thermostat."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bdl.optim import _layout
from bdl.optim._batch import Batch
from bdl.optim._momentum import momentum_coefficients, momentum_variance
from bdl.optim._options import Group, Settings
from bdl.optim._rules import Coefficients, Rule, baoab
from bdl.optim.sampler import Sampler

_RULE = Rule(baoab, momentum=True, thermostat=True)

# In units of (1 - momentum)². Any rate has the same target; this one settles without ringing.
_RATE = 0.1
# The descent at the start of a run is far hotter than any equilibrium. Without these limits it
# would wind up a friction that takes the rest of the run to unwind.
_MAX_EXCESS = 20.0
_MAX_FRICTION = 3.0


class SGNHT(Sampler):
    """Stochastic-gradient Nosé-Hoover thermostat (Ding et al. 2014).

    The `"baoab"` update of `SGHMC`, in which each tensor's momentum is damped by β·exp(-η) and not
    by β. The extra friction η starts at zero and follows the tensor's kinetic temperature K:

        η ← η + 0.1·(1 - β)²·(K / temperature - 1)

    The injected noise stays fixed, so η settles where it absorbs the minibatch noise, as long as
    that noise is of similar size throughout the tensor. At `temperature=0` the thermostat rests.
    `Sampler` describes the target and the options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        *,
        num_data: float | None = None,
        temperature: float = 1.0,
        weight_decay: float = 0.0,
        prior_std: float | None = None,
        seed: int | None = None,
        fused: bool = True,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            momentum=momentum,
            num_data=num_data,
            temperature=temperature,
            weight_decay=weight_decay,
            prior_std=prior_std,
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

    def _frictions(self, params: list[Tensor]) -> Tensor:
        frictions = torch.stack([self.state[param]["thermostat"] for param in params])
        return frictions.to(params[0].device, _layout.state_dtype(params[0]))

    def _update(self, group: Group, now: Settings, batches: list[Batch]) -> None:
        frictions = [self._frictions(batch.params) for batch in batches]
        for batch, friction in zip(batches, frictions, strict=True):
            batch.damping = friction.mul(-1.0 if now.tau else 0.0).exp_().mul_(now.momentum)
        super()._update(group, now, batches)
        if now.tau == 0 or now.lr == 0:
            return
        sharded = [p for p in group["params"] if _layout.is_sharded(p) and p.grad is not None]
        own_energy: dict[Tensor, Tensor] = {}
        for batch, friction in zip(batches, frictions, strict=True):
            assert batch.energy is not None
            if sharded:
                own_energy.update(zip(batch.params, batch.energy, strict=True))
            else:
                self._regulate(batch.params, friction, batch.energy, now)
        # Shards share one thermostat, so that every rank holds the same state.
        for param in dict.fromkeys([*sharded, *own_energy]):
            energy = _layout.mean_over_shards(param, own_energy.get(param))
            self._regulate([param], self._frictions([param]), energy[None], now)

    def _regulate(
        self, params: list[Tensor], friction: Tensor, energy: Tensor, now: Settings
    ) -> None:
        excess = (energy / momentum_variance(now)).sub_(1).clamp_(max=_MAX_EXCESS)
        friction.add_(excess, alpha=_RATE * (1 - now.momentum) ** 2)
        friction.clamp_(-_MAX_FRICTION, _MAX_FRICTION)
        for param, value in zip(params, friction.unbind(), strict=True):
            self.state[param]["thermostat"] = value
