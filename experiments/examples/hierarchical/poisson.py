"""Poisson regression whose prior scale is learned: w ~ N(0, κ²I), κ ~ HalfNormal(1)."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch.distributions import HalfNormal, Normal, Poisson, constraints

import bdl
from experiments._figures import band, save

X = torch.linspace(-2, 2, 30)
Y = torch.poisson((1 + 0.7 * X).exp(), torch.Generator().manual_seed(0))


def counts(v: dict[str, torch.Tensor]) -> Poisson:
    return Poisson((v["w"][0] + v["w"][1] * X).exp())


def log_prob(v: dict[str, torch.Tensor]) -> torch.Tensor:
    prior = HalfNormal(1).log_prob(v["kappa"]) + Normal(0, v["kappa"]).log_prob(v["w"]).sum()
    return prior + counts(v).log_prob(Y).sum()


def fit(**options: Any) -> bdl.Draws:
    target = bdl.Target(log_prob, {"w": [0, 0], "kappa": 1}, {"kappa": constraints.positive})
    return bdl.mcmc.hmc(target, seed=0, **options)


def draw(draws: bdl.Draws) -> Figure:
    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    axes = figure.subplots()
    band(axes, X, draws.predict(counts, seed=0), "new count, 90%", 0.15)
    band(axes, X, draws.predict(lambda v: counts(v).rate), "rate, 90%")
    axes.plot(X, Y, "k.")
    axes.set(xlabel="x", ylabel="count")
    axes.legend()
    return figure


if __name__ == "__main__":
    save(draw(fit()), "poisson")
