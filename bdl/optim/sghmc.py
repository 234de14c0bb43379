"""Stochastic-gradient Hamiltonian Monte Carlo."""

from torch.optim.optimizer import ParamsT

from bdl.optim._momentum import momentum_coefficients
from bdl.optim._options import Fused, Group, Settings, StepSize
from bdl.optim._rules import Coefficients, Rule, baoab, euler
from bdl.optim.sampler import Sampler

_RULES = {"baoab": Rule(baoab, momentum=True), "euler": Rule(euler, momentum=True)}


class SGHMC(Sampler):
    """Stochastic-gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin 2014).

    This is SGD with momentum and added noise, and the sampler to try first. It keeps one buffer for
    each weight. At `temperature=0` it is `torch.optim.SGD` with momentum. `Sampler` explains the
    loss that it expects, and the options that all samplers share.

    Let g be the gradient of the mean loss plus `weight_decay`·θ. Let β be `momentum`, τ be
    temperature / num_data, and ξ be standard normal noise. The default integrator, `"baoab"`
    (Leimkuhler and Matthews 2013), takes this step:

        w = v - lr·g;   v ← β·w + (1 + β)·√((1 - β)·lr·τ / 2)·ξ;   θ ← θ + (w + v) / (1 + β)

    With exact gradients, it samples a Gaussian exactly at every stable step size. `"euler"` is the
    update of the original paper. Where the curvature is λ, its variance is too large by a factor of
    1 / (1 - lr·λ / (2 + 2β)):

        v ← β·v - lr·g + √(2·(1 - β)·lr·τ)·ξ;   θ ← θ + v

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        lr: The step size, as in `torch.optim.SGD`, or `"auto"` to have it tuned during burn-in.
        momentum: The share of the velocity that survives a step. It must be below 1.
        integrator: `"baoab"` or `"euler"`.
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
        sampler = bdl.optim.SGHMC(model.parameters(), lr=0.05, num_data=len(x), prior_std=10.0)
        ensemble = bdl.Ensemble(model)
        ensemble.follow(sampler, burn_in=100, thin=10)
        for step in range(300):
            sampler.zero_grad()
            (0.5 * (model(x) - y).square().mean()).backward()
            sampler.step()
        assert len(ensemble) == 20
        ```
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
