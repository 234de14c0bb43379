"""Five models with published reference posteriors (posteriordb), as targets.

python -m experiments.results.reference_models FOLDER compares HMC with the summaries there.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Gamma,
    HalfCauchy,
    HalfNormal,
    MultivariateNormal,
    Normal,
    Poisson,
)
from torch.distributions.constraints import positive, unit_interval

import bdl

Values = dict[str, Tensor]
Model = tuple[bdl.Target, dict[str, Callable[[Values], Tensor]]]  # and its derived quantities


def tensors(**values: object) -> Values:
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}


def eight_schools(data: Values) -> Model:
    def theta(v: Values) -> Tensor:
        return v["mu"] + v["tau"] * v["z"]

    def log_prob(v: Values) -> Tensor:
        prior = Normal(0, 5).log_prob(v["mu"]) + HalfCauchy(5).log_prob(v["tau"])
        prior = prior + Normal(0, 1).log_prob(v["z"]).sum()
        return prior + Normal(theta(v), data["sigma"]).log_prob(data["y"]).sum()

    return bdl.Target(log_prob, tensors(mu=0, tau=1, z=[0] * 8), {"tau": positive}), {
        "theta": theta
    }


def gaussian_mixture(data: Values) -> Model:
    from pyro.distributions.constraints import ordered_vector

    def log_prob(v: Values) -> Tensor:
        prior = Normal(0, 2).log_prob(v["mu"]).sum() + HalfNormal(2).log_prob(v["sigma"]).sum()
        weights = torch.stack([v["theta"], 1 - v["theta"]]).log()[:, None]
        terms = weights + Normal(v["mu"][:, None], v["sigma"][:, None]).log_prob(data["y"])
        return prior + Beta(5, 5).log_prob(v["theta"]) + terms.logsumexp(0).sum()

    constraints = {"mu": ordered_vector, "sigma": positive, "theta": unit_interval}
    return bdl.Target(log_prob, tensors(mu=[-1, 1], sigma=[1, 1], theta=0.5), constraints), {}


def kernel(x: Tensor, v: Values, diagonal: Tensor | float) -> Tensor:
    squared = (x[:, None] - x).square()
    identity = torch.eye(len(x), dtype=x.dtype)
    return v["alpha"] ** 2 * (-squared / (2 * v["rho"] ** 2)).exp() + diagonal * identity


def kernel_prior(v: Values) -> Tensor:
    return Gamma(25, 4).log_prob(v["rho"]) + HalfNormal(2).log_prob(v["alpha"])


def gp_poisson(data: Values) -> Model:
    def f(v: Values) -> Tensor:
        return torch.linalg.cholesky(kernel(data["x"], v, 1e-10)) @ v["z"]

    def log_prob(v: Values) -> Tensor:
        prior = kernel_prior(v) + Normal(0, 1).log_prob(v["z"]).sum()
        return prior + Poisson(f(v).exp()).log_prob(data["k"]).sum()

    init = tensors(rho=6, alpha=1, z=[0] * len(data["x"]))
    return bdl.Target(log_prob, init, {"rho": positive, "alpha": positive}), {"f": f}


def gp_regression(data: Values) -> Model:
    def log_prob(v: Values) -> Tensor:
        marginal = MultivariateNormal(torch.zeros_like(data["x"]), kernel(data["x"], v, v["sigma"]))
        return kernel_prior(v) + HalfNormal(1).log_prob(v["sigma"]) + marginal.log_prob(data["y"])

    init = tensors(rho=6, alpha=1, sigma=1)
    return bdl.Target(log_prob, init, dict.fromkeys(init, positive)), {}


def kid_score(data: Values) -> Model:
    def log_prob(v: Values) -> Tensor:
        fit = Normal(v["beta"][0] + v["beta"][1] * data["mom_iq"], v["sigma"])
        return HalfCauchy(2.5).log_prob(v["sigma"]) + fit.log_prob(data["kid_score"]).sum()

    return bdl.Target(log_prob, tensors(beta=[0, 0], sigma=1), {"sigma": positive}), {}


# Each model, and the draws a chain that bring its effective sample size past 2,000.
MODELS = {
    "eight_schools": (eight_schools, 1000),
    "gaussian_mixture": (gaussian_mixture, 600),
    "gp_poisson": (gp_poisson, 2200),
    "gp_regression": (gp_regression, 700),
    "kid_score": (kid_score, 600),
}


def in_reference_units(reference: dict, values: Values) -> Tensor:
    columns = []
    for label, expected in reference["posterior"].items():
        key, _, index = label.rstrip("]").partition("[")
        series = values[key][..., int(index) - 1] if index else values[key]
        columns.append((series - expected["mean"]) / expected["sd"])
    return torch.stack(columns, -1)


def load(folder: str, name: str) -> tuple[bdl.Target, Callable[[bdl.Draws], Tensor]]:
    """The target, and a function that gives its draws in reference units, [chain, draw, element].

    In those units each element of the reference posterior has mean 0 and sd 1.
    """
    reference = json.loads(Path(folder, f"{name}.json").read_text())
    target, derived = MODELS[name][0](tensors(**reference["data"]))

    def standardise(draws: bdl.Draws) -> Tensor:
        values = dict(draws) | {key: draws.predict(function) for key, function in derived.items()}
        return in_reference_units(reference, values)

    return target, standardise


def compare(folder: str, name: str) -> dict[str, float]:
    """HMC's worst errors of the mean (in reference sds) and of the sd, and its least bulk ESS."""
    target, standardise = load(folder, name)
    series = standardise(draws := bdl.mcmc.hmc(target, MODELS[name][1], seed=0))
    return {
        "mean": series.mean((0, 1)).abs().max().item(),
        "sd": (series.std((0, 1)) - 1).abs().max().item(),
        "ess": bdl.diagnostics.ess(series).min().item(),
        "divergences": draws.stats["diverging"].sum().item(),
    }


if __name__ == "__main__":
    for model in MODELS:
        result = compare(sys.argv[1], model)
        print(f"{model:18}", *(f"{key} {value:.4g}" for key, value in result.items()), sep="  ")
