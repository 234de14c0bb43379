"""One polynomial regression, w ~ N(0, I/α) with noise precision β, by five degrees of Bayes."""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from scipy import optimize
from torch import Tensor
from torch.distributions import Gamma, MultivariateNormal, Normal, constraints

import bdl
from experiments._figures import band, save

Values = dict[str, Tensor]

X = torch.linspace(-1, 1, 10, dtype=torch.float64)
Y = (3 * X).sin() + 0.25 * torch.randn(10, generator=torch.Generator().manual_seed(0))
GRID = torch.linspace(-1.2, 1.2, 60, dtype=torch.float64)
DESIGN, NEW = (torch.linalg.vander(x, N=7) for x in (X, GRID))
FIXED = {"alpha": X.new_tensor(1.0), "beta": X.new_tensor(10.0)}  # MAP has to be told these


def log_evidence(v: Values) -> Tensor:
    covariance = DESIGN @ DESIGN.T / v["alpha"] + torch.eye(len(X)).double() / v["beta"]
    return MultivariateNormal(torch.zeros_like(Y), covariance).log_prob(Y)


def log_posterior(v: Values) -> Tensor:
    return log_evidence(v) + Gamma(2, 2).log_prob(v["alpha"]) + Gamma(2, 0.2).log_prob(v["beta"])


def predictive(v: Values) -> Normal:
    """A new y at each point of the grid, with w integrated out."""
    precision = v["alpha"] * torch.eye(7).double() + v["beta"] * DESIGN.T @ DESIGN
    weights = torch.linalg.solve(precision, NEW.T)
    return Normal(
        v["beta"] * Y @ DESIGN @ weights, (1 / v["beta"] + (NEW.T * weights).sum(0)).sqrt()
    )


def maximise(objective: Callable[[Values], Tensor]) -> Values:
    def named(logs: Any) -> Values:
        return dict(zip(FIXED, torch.as_tensor(logs).exp(), strict=True))

    return named(optimize.minimize(lambda logs: -objective(named(logs)).item(), [0.0, 2.0]).x)


def fit(**options: Any) -> dict[str, Tensor]:
    """Each degree's draws of a new y, [chain, draw, point]."""
    target = bdl.Target(log_posterior, FIXED, dict.fromkeys(FIXED, constraints.positive))
    full = bdl.mcmc.hmc(target, seed=0, **options).predict(predictive, seed=0)
    w = bdl.models.LinearRegression.flat(DESIGN.shape[1]).update(DESIGN, Y).mean
    plug_ins = {
        "maximum likelihood": Normal(NEW @ w, (Y - DESIGN @ w).square().mean().sqrt()),
        "MAP": Normal(predictive(FIXED).mean, FIXED["beta"] ** -0.5),
        "ML-II": predictive(maximise(log_evidence)),
        "MAP-II": predictive(maximise(log_posterior)),
    }
    return {name: d.sample(full.shape[:2]) for name, d in plug_ins.items()} | {"full Bayes": full}


def draw(fits: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, 5, sharey=True), fits.items(), strict=True):
        band(axes, GRID, values, "new y, 90%")
        axes.plot(GRID, values.mean((0, 1)))
        axes.plot(X, Y, "k.")
        axes.set(title=name, ylim=(-2.5, 2.5))
    return figure


if __name__ == "__main__":
    torch.manual_seed(0)
    save(draw(fit()), "five_degrees")
