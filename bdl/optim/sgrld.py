"""Stochastic-gradient Riemannian Langevin dynamics."""

from torch.optim.optimizer import ParamsT

from bdl.optim._metric import Metric, RiemannianSampler
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, riemann_langevin
from bdl.optim.sgld import langevin_coefficients

_RULE = Rule(riemann_langevin)


class SGRLD(RiemannianSampler):
    """Stochastic-gradient Riemannian Langevin dynamics (Patterson and Teh 2013).

    This is `SGLD` with a factor m on each weight's step, which helps when the weights differ widely
    in scale. The factors are the diagonal of the inverse metric. You can give them as a function of
    the weights. Otherwise they are learned from the gradients, as in RMSprop, and then frozen.
    `Sampler` explains the loss and the options that all samplers share.

    With Γ = ∂m/∂θ, which autograd supplies, and the other symbols as in `SGLD`, a step is:

        θ ← θ - lr·m·g + lr·τ·Γ + √(2·lr·τ·m)·ξ

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        lr: The step size, as in `torch.optim.SGD`, or `"auto"` to have it tuned during burn-in.
        metric: An elementwise function from a parameter to m, which must be positive. With `None`,
            m is learned from the gradients.
        adapt_steps: For how many steps m is learned before it freezes. Take samples only after
            that.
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
        sampler = bdl.optim.SGRLD(model.parameters(), lr=0.05, num_data=len(x), adapt_steps=50)
        ensemble = bdl.Ensemble(model)
        ensemble.follow(sampler, burn_in=100, thin=10)  # the metric has frozen by then
        for step in range(200):
            sampler.zero_grad()
            (0.5 * (model(x) - y).square().mean()).backward()
            sampler.step()
        assert len(ensemble) == 10
        ```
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
