"""Success rates of eight groups: separate, pooled, and hierarchical with θⱼ ~ Beta(α, β)."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Beta, LogNormal, constraints

import bdl
from experiments._figures import save

TRIALS = torch.tensor([4.0, 5, 8, 12, 20, 40, 80, 150])
SUCCESSES = torch.tensor([0.0, 4, 1, 6, 4, 15, 19, 51])


def rates(v: dict[str, Tensor]) -> Beta:
    """Each θⱼ given the population's mean α/(α + β) and size α + β."""
    alpha, beta = v["mean"] * v["size"], (1 - v["mean"]) * v["size"]
    return Beta(alpha + SUCCESSES, beta + TRIALS - SUCCESSES)


def log_prob(v: dict[str, Tensor]) -> Tensor:
    # The θⱼ are integrated out, which removes the funnel: p(y) = p(θ)·p(y|θ) / p(θ|y) at any θ.
    population, half = Beta(v["mean"] * v["size"], (1 - v["mean"]) * v["size"]), torch.tensor(0.5)
    marginal = population.log_prob(half) - rates(v).log_prob(half)
    return LogNormal(2.5, 1.0).log_prob(v["size"]) + marginal.sum()


def fit(**options: Any) -> dict[str, Tensor]:
    """Draws of the rates, [chain, draw, group], under each of the three models."""
    supports = {"mean": constraints.unit_interval, "size": constraints.positive}
    draws = bdl.mcmc.hmc(
        bdl.Target(log_prob, {"mean": 0.5, "size": 10}, supports), seed=0, **options
    )
    failures = TRIALS - SUCCESSES
    shape = (draws.num_chains, draws.num_draws)
    return {
        "separate": Beta(1 + SUCCESSES, 1 + failures).sample(shape),
        "hierarchical": draws.predict(rates, seed=0),
        "pooled": Beta(1 + SUCCESSES.sum(), 1 + failures.sum()).sample((*shape, len(TRIALS))),
    }


def draw(fits: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(6.5, 3.5), layout="constrained")
    axes, groups = figure.subplots(), torch.arange(len(TRIALS))
    for shift, (name, values) in zip((-0.2, 0, 0.2), fits.items(), strict=True):
        low, middle, high = values.flatten(0, 1).quantile(torch.tensor([0.05, 0.5, 0.95]), 0)
        axes.errorbar(groups + shift, middle, [middle - low, high - middle], fmt="o", label=name)
    axes.set_xticks(groups, [f"{y:.0f}/{n:.0f}" for y, n in zip(SUCCESSES, TRIALS, strict=True)])
    axes.set(xlabel="successes / trials", ylabel="rate, median and 90%")
    axes.legend()
    return figure


if __name__ == "__main__":
    torch.manual_seed(0)
    save(draw(fit()), "beta_binomial")
