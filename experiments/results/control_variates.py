"""SGLD's error in the posterior variance of a logistic regression, with less gradient noise.

python -m experiments.results.control_variates
"""

import torch
import torch.nn.functional as F
from torch import Tensor

import bdl

ROWS, FEATURES, BATCH, LR = 100_000, 10, 500, 0.3
CHAINS = 8  # the columns of one weight matrix
BURN_IN = 100


def variance_errors(steps: int) -> dict[str, tuple[float, float]]:
    """For each method, the mean relative error of the variances and its Monte Carlo error."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(ROWS, FEATURES, generator=generator)
    y = torch.bernoulli((x.sum(1, keepdim=True) / 3).sigmoid(), generator=generator)

    # With this many rows the posterior is Gaussian to about 1/√ROWS, so Laplace is the reference.
    wide, mode = x.double(), torch.zeros(FEATURES, 1, dtype=torch.float64)
    for _ in range(8):
        p = (wide @ mode).sigmoid()
        precision = wide.T @ (wide * p * (1 - p)) + torch.eye(FEATURES)
        mode -= torch.linalg.solve(precision, wide.T @ (p - y) + mode)
    variance = precision.inverse().diagonal()[:, None]

    weights = torch.zeros(FEATURES, CHAINS, requires_grad=True)
    data = list(zip(x.split(10_000), y.split(10_000), strict=True))

    def loss_fn(batch: tuple[Tensor, Tensor]) -> Tensor:
        logits = batch[0] @ weights
        return (F.softplus(logits) - batch[1] * logits).mean(0).sum()

    results = {}
    for name, loss in {
        "plain": loss_fn,
        "control variate": bdl.optim.ControlVariate([weights], loss_fn, data),
        "SVRG": bdl.optim.SVRG([weights], loss_fn, data, refresh_every=ROWS // BATCH),
    }.items():
        weights.detach().copy_(mode)
        sampler = bdl.optim.SGLD([weights], LR, num_data=ROWS, prior_std=1.0, seed=0)
        errors = []
        for _ in range(BURN_IN + steps):
            rows = torch.randint(ROWS, (BATCH,), generator=generator)
            sampler.zero_grad()
            loss((x[rows], y[rows])).backward()
            sampler.step()
            errors.append(((weights.detach() - mode).square() / variance).mean() - 1)
        series = torch.stack(errors[BURN_IN:])
        results[name] = series.mean().item(), bdl.diagnostics.mcse(series[None]).item()
    return results


if __name__ == "__main__":
    for method, (error, noise) in variance_errors(steps=10_000).items():
        print(f"{method:16}{error:+9.1%} ± {noise:.1%}")
