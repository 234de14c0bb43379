"""The stochastic-gradient Nosé-Hoover thermostat."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bdl.optim import _backends, _layout, _tuning
from bdl.optim._bundle import Bundle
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


def _frictions(bundle: Bundle) -> Tensor:
    vector, views = bundle.thermostats
    stored = [state["thermostat"] for state in bundle.states]
    if are_same(stored, views):
        return vector
    return torch.stack(stored).to(bundle.weights[0].device, bundle.dtype)


def _set_frictions(bundle: Bundle, vector: Tensor) -> None:
    bundle.thermostats = vector, (views := vector.unbind())
    for state, view in zip(bundle.states, views, strict=True):
        state["thermostat"] = view


class SGNHT(Sampler):
    """Stochastic-gradient Nosé-Hoover thermostat (Ding et al. 2014).

    This is `SGHMC` with a thermostat, which adds friction when minibatch noise heats the chain. Use
    it when the chain runs hot and the batch cannot grow. `Sampler` explains the loss that it
    expects, and the options that all samplers share.

    It takes the `"baoab"` step, but damps each tensor's momentum by β·exp(-η) in place of β, the
    `momentum`. The extra friction η starts at zero, and follows the tensor's kinetic temperature K:

        η ← η + 0.1·(1 - β)²·(K / temperature - 1)

    The injected noise stays fixed, so η settles where it absorbs the minibatch noise. That works as
    long as the minibatch noise is of similar size throughout the tensor. The thermostat rests at
    `temperature=0`, and also while the tuning of `lr="auto"` runs the chain hot on purpose.

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        lr: The step size, as in `torch.optim.SGD`, or `"auto"` to have it tuned during burn-in.
        momentum: The share of the velocity that survives a step. It must be below 1.
        tune_steps: How many steps `lr="auto"` tunes for. The default is the burn-in, or else 1,000.
        num_data: The number of training examples, if the loss has one term for each. It is
            required, but `bdl fit` fills it in.
        temperature: 1 samples the posterior, and 0 optimises.
        weight_decay: A Gaussian prior in SGD's terms. Give either this or `prior_std`.
        prior_std: The standard deviation of a Gaussian prior on every weight.
        prior_mean: `"initial"` centres the prior on the starting weights, and not on zero.
        seed: Fixes the noise. The default is drawn from torch's global generator.
        fused: Whether to use the compiled kernels. `Sampler` describes the other values.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 1)
        y = 2 * x + torch.randn(200, 1)
        model = torch.nn.Linear(1, 1)
        sampler = bdl.optim.SGNHT(model.parameters(), lr=0.002, num_data=len(x), prior_std=10.0)
        for step in range(200):
            rows = torch.randint(len(x), (20,))
            sampler.zero_grad()
            (0.5 * (model(x[rows]) - y[rows]).square().mean()).backward()
            sampler.step()
        assert abs(model.weight.item() - 2) < 0.5  # one sample of the slope
        ```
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

    def _update(self, group: Group, now: Settings, bundles: list[Bundle]) -> None:
        sign = -1.0 if now.tau else 0.0
        frictions: list[Any] = []
        for bundle in bundles:
            friction: Any = _frictions(bundle)
            if _backends.name(bundle.backend) == "numba":
                # In NumPy: a dozen tiny tensor operations would cost a good part of the kernel.
                friction = friction.numpy().astype(np.float64)
                damping = torch.from_numpy(now.momentum * np.exp(sign * friction))
                bundle.damping = damping.to(bundle.dtype)
            else:
                bundle.damping = now.momentum * torch.exp(sign * friction)
            frictions.append(friction)
        super()._update(group, now, bundles)
        if now.tau == 0 or now.lr == 0 or _tuning.is_descending(group):
            return
        if sharded := [p for p in group["params"] if _layout.is_sharded(p) and p.grad is not None]:
            self._regulate_shards(sharded, bundles, now)
            return
        for bundle, friction in zip(bundles, frictions, strict=True):
            if isinstance(friction, Tensor):
                values = _regulated(friction, bundle.energy, now)
            else:
                values = torch.from_numpy(_regulated(friction, bundle.energy.numpy(), now))
            _set_frictions(bundle, values.to(bundle.dtype))

    def _regulate_shards(self, sharded: list[Tensor], bundles: list[Bundle], now: Settings) -> None:
        """Shards share one thermostat, so that every rank holds the same state."""
        own_energy = {
            param: energy
            for bundle in bundles
            for param, energy in zip(bundle.params, bundle.energy.to(bundle.dtype), strict=True)
        }
        for param in dict.fromkeys([*sharded, *own_energy]):
            energy, state = (
                _layout.mean_over_shards(param, own_energy.get(param)),
                self.state[param],
            )
            state["thermostat"] = _regulated(state["thermostat"].to(energy), energy, now)
