"""Stochastic-gradient Riemannian Hamiltonian Monte Carlo."""

import math

from torch.optim.optimizer import ParamsT

from bdl.optim._metric import Metric, RiemannianSampler
from bdl.optim._momentum import momentum_coefficients
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, fixed_metric_baoab, riemann_baoab

_GIVEN_METRIC = Rule(riemann_baoab, momentum=True)
_LEARNED_METRIC = Rule(fixed_metric_baoab, momentum=True)


class SGRHMC(RiemannianSampler):
    """Stochastic-gradient Riemannian Hamiltonian Monte Carlo (Ma, Chen and Fox 2015).

    With m the diagonal of the inverse metric and C the friction that `momentum` implies:

        dθ = √m·ρ dt;   dρ = (-√m·∇U + T·∂√m/∂θ - C·m·ρ) dt + √(2·T·C·m) dB

    The integrator is BAOAB, and at m = 1 the update is that of `SGHMC`. `metric` and `adapt_steps`
    are as in `SGRLD`. `Sampler` describes the target and the other options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: StepSize,
        momentum: float = 0.9,
        *,
        metric: Metric | None = None,
        adapt_steps: int = 1000,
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
            metric=metric,
            adapt_steps=adapt_steps,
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
        return _LEARNED_METRIC if group["metric"] is None else _GIVEN_METRIC

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients | None:
        k = momentum_coefficients(now, last)
        # The rule scales the noise itself, by each weight's own damping.
        return k and k._replace(noise=k.noise / math.sqrt(1 - now.momentum**2))
