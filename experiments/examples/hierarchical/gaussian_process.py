"""Gaussian-process regression with priors on length scale, amplitude and noise."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import LogNormal, MultivariateNormal, Normal, constraints

import bdl
from experiments._figures import band, save

X = torch.tensor([-4, -3.5, -3, -2.2, -1.6, -1, 1.2, 1.8, 2.3, 3, 3.6, 4], dtype=torch.float64)
Y = X.sin() + 0.2 * torch.randn(12, generator=torch.Generator().manual_seed(0))
GRID = torch.linspace(-6, 6, 80, dtype=torch.float64)
PRIORS = {
    "length": LogNormal(0.3, 0.5),
    "amplitude": LogNormal(0, 0.7),
    "noise": LogNormal(-1.5, 0.7),
}


def kernel(v: dict[str, Tensor], a: Tensor, b: Tensor) -> Tensor:
    return v["amplitude"] ** 2 * (-((a[:, None] - b) / v["length"]).square() / 2).exp()


def covariance(v: dict[str, Tensor]) -> Tensor:
    return kernel(v, X, X) + v["noise"] ** 2 * torch.eye(len(X)).double()


def log_prob(v: dict[str, Tensor]) -> Tensor:
    marginal = MultivariateNormal(torch.zeros_like(X), covariance(v))  # f is integrated out
    return sum(prior.log_prob(v[name]) for name, prior in PRIORS.items()) + marginal.log_prob(Y)


def function(v: dict[str, Tensor]) -> Normal:
    """The marginal of f at each point of the grid."""
    cross = kernel(v, X, GRID)
    weights = torch.linalg.solve(covariance(v), cross)
    return Normal(Y @ weights, (v["amplitude"] ** 2 - (cross * weights).sum(0)).sqrt())


def fit(**options: Any) -> bdl.Draws:
    init = dict.fromkeys(PRIORS, X.new_ones(()))
    target = bdl.Target(log_prob, init, dict.fromkeys(PRIORS, constraints.positive))
    return bdl.mcmc.hmc(target, seed=0, **options)


def draw(draws: bdl.Draws) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    band(left, GRID, draws.predict(function, seed=0), "f, 90%")
    left.plot(X, Y, "k.")
    left.set(xlabel="x")
    left.legend()
    right.plot(draws["length"].flatten(), draws["amplitude"].flatten(), ".", markersize=2)
    right.set(xlabel="length scale", ylabel="amplitude")
    return figure


if __name__ == "__main__":
    save(draw(fit()), "gaussian_process")
