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

    This is plain SGD with added noise. It keeps no buffer, so it suits a model that barely fits in
    memory. At `temperature=0` it is `torch.optim.SGD`. `Sampler` explains the loss that it expects,
    and the options that all samplers share.

    Let g be the gradient of the mean loss plus `weight_decay`·θ, τ be temperature / num_data, and ξ
    be standard normal noise. A step is then:

        θ ← θ - lr·g + √(2·lr·τ)·ξ

    The step size of the paper is 2·lr / num_data.

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        lr: The step size, as in `torch.optim.SGD`, or `"auto"` to have it tuned during burn-in.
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
        sampler = bdl.optim.SGLD(model.parameters(), lr=0.1, num_data=len(x), prior_std=10.0)
        for step in range(100):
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
