"""HMC over the Laplace marginal of a Poisson Gaussian process, against its reference posterior.

python -m experiments.results.laplace_reference FOLDER
"""

import json
import sys
from pathlib import Path

import torch
from torch import Tensor
from torch.distributions import Poisson
from torch.distributions.constraints import positive

import bdl
from experiments.results.reference_models import (
    Values,
    in_reference_units,
    kernel,
    kernel_prior,
    tensors,
)


def sample(folder: str, num_draws: int, warmup: int, chains: int) -> Tensor:
    """Draws of the hyperparameters and the latents, in reference units."""
    reference = json.loads(Path(folder, "gp_poisson.json").read_text())
    data = tensors(**reference["data"])

    def fit(v: Values) -> bdl.laplace.LatentFit:
        return bdl.laplace.latent_gaussian(
            kernel(data["x"], v, 1e-10),
            lambda f: Poisson(f.exp(), validate_args=False).log_prob(data["k"]).sum(),
            start=data["k"].log(),
        )

    def latents(v: Values) -> torch.distributions.Distribution:
        cov = kernel(data["x"], v, 1e-10)
        return fit(v).predict(cov, cov, corrected=True)

    init = tensors(rho=6, alpha=2)
    target = bdl.Target(
        lambda v: kernel_prior(v) + fit(v).log_marginal, init, dict.fromkeys(init, positive)
    )
    draws = bdl.mcmc.hmc(target, num_draws, warmup, chains, seed=0, target_accept=0.9)
    return in_reference_units(reference, dict(draws) | {"f": draws.predict(latents, seed=0)})


if __name__ == "__main__":
    series = sample(sys.argv[1], 1300, 200, 2)
    print(f"least bulk ESS {bdl.diagnostics.ess(series).min():.0f}")
    for name, part in (("hyperparameters", series[..., :2]), ("latents", series[..., 2:])):
        mean, sd = part.mean((0, 1)).abs().max(), (part.std((0, 1)) - 1).abs().max()
        print(f"{name:16} worst mean {mean:.3f} sd, worst sd {sd:.1%}")
