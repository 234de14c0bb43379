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

    This is `SGHMC` with the metric of `SGRLD`, which gives each weight a step of its own size.
    `Sampler` explains the loss and the options that all samplers share.

    Let m be the diagonal of the inverse metric, ρ the momentum, T the temperature, and C the
    friction that `momentum` implies. The chain follows these equations:

        dθ = √m·ρ dt;   dρ = (-√m·∇U + T·∂√m/∂θ - C·m·ρ) dt + √(2·T·C·m) dB

    The integrator is BAOAB, and at m = 1 the update is that of `SGHMC`.

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        lr: The step size, as in `torch.optim.SGD`, or `"auto"` to have it tuned during burn-in.
        momentum: The share of the velocity that survives a step. It must be below 1.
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
        sampler = bdl.optim.SGRHMC(model.parameters(), lr=0.02, num_data=len(x), adapt_steps=50)
        for step in range(150):
            sampler.zero_grad()
            (0.5 * (model(x) - y).square().mean()).backward()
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
