"""Stochastic-gradient Riemannian Langevin dynamics."""

from torch.optim.optimizer import ParamsT

from bdl.optim._metric import Metric, RiemannianSampler
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, riemann_langevin
from bdl.optim.sgld import langevin_coefficients

_RULE = Rule(riemann_langevin)


class SGRLD(RiemannianSampler):
    """Stochastic-gradient Riemannian Langevin dynamics (Patterson and Teh 2013).

    With m the diagonal of the inverse metric, Γ = ∂m/∂θ, and the other symbols as in `SGLD`:

        θ ← θ - lr·m·g + lr·τ·Γ + √(2·lr·τ·m)·ξ

    `metric` is an elementwise function from a parameter to m; autograd gives Γ. With `metric=None`,
    m is learned from the gradients as in RMSprop for `adapt_steps` steps and then frozen. Take
    samples only after that. `Sampler` describes the target and the other options.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: StepSize,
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
        return _RULE

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients:
        return langevin_coefficients(now)
