"""Stochastic-gradient Hamiltonian Monte Carlo."""

from torch.optim.optimizer import ParamsT

from bdl.optim._momentum import momentum_coefficients
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, baoab, euler
from bdl.optim.sampler import Sampler

_RULES = {"baoab": Rule(baoab, momentum=True), "euler": Rule(euler, momentum=True)}


class SGHMC(Sampler):
    """Stochastic-gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin 2014).

    With g the gradient of the mean loss plus `weight_decay`·θ, β = `momentum`,
    τ = temperature / num_data and ξ standard normal, `integrator="baoab"` (Leimkuhler and
    Matthews 2013) is

        w = v - lr·g;   v ← β·w + (1 + β)·√((1 - β)·lr·τ / 2)·ξ;   θ ← θ + (w + v) / (1 + β)

    With exact gradients it samples a Gaussian exactly at every stable step. `"euler"` is the
    paper's update, whose variance at curvature λ is too large by 1 / (1 - lr·λ / (2 + 2β)):

        v ← β·v - lr·g + √(2·(1 - β)·lr·τ)·ξ;   θ ← θ + v

    Both keep one buffer, and at `temperature=0` both are `torch.optim.SGD` with momentum.
    `Sampler` describes the target and the options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: StepSize,
        momentum: float = 0.9,
        *,
        integrator: str = "baoab",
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
            integrator=integrator,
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
        return _RULES[group["integrator"]]

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients | None:
        return momentum_coefficients(now, last, group["integrator"])
