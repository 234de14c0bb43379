"""Stochastic-gradient Langevin dynamics."""

import math

from torch.optim.optimizer import ParamsT

from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, langevin
from bdl.optim.sampler import Sampler

_RULE = Rule(langevin)


def langevin_coefficients(now: Settings) -> Coefficients:
    return Coefficients(step=now.lr, noise=math.sqrt(2 * now.lr * now.tau))


class SGLD(Sampler):
    """Stochastic-gradient Langevin dynamics (Welling and Teh 2011).

    With g the gradient of the mean loss plus `weight_decay`·θ, τ = temperature / num_data and ξ
    standard normal:

        θ ← θ - lr·g + √(2·lr·τ)·ξ

    It keeps no buffer, and at `temperature=0` it is `torch.optim.SGD`. The paper's step size is
    2·lr / num_data. `Sampler` describes the target and the options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: StepSize,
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

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients:
        return langevin_coefficients(now)
