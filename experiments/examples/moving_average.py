"""ABC on an MA(2) series: the simulations that each method needs, and rejection's overhead."""

import functools
import statistics

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Distribution, constraints

import bdl
from experiments._figures import save
from experiments._timing import median_seconds, print_machine

TRUTH, SEEDS = (0.6, 0.2), 12
OPTIONS = {"epsilon": 0.06, "scale": 1}


class Triangle(Distribution):
    """Uniform where the model is invertible: θ₂ < 1 and |θ₁| < 1 + θ₂."""

    support = constraints.real_vector

    def __init__(self) -> None:
        super().__init__(event_shape=torch.Size([2]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        width = 2 * torch.rand(sample_shape).sqrt()
        return torch.stack([width * (2 * torch.rand(sample_shape) - 1), width - 1], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return (((value[..., 1] < 1) & (value[..., 0].abs() < 1 + value[..., 1])) / 4).log()


def simulate(theta: Tensor, length: int) -> Tensor:
    noise = torch.randn(len(theta), length + 2)
    return noise[:, 2:] + theta[:, :1] * noise[:, 1:-1] + theta[:, 1:] * noise[:, :-2]


def autocovariances(y: Tensor) -> Tensor:
    return torch.stack([(y[:, lag:] * y[:, :-lag]).mean(1) for lag in (1, 2)], 1)


def problem(length: int) -> tuple:
    torch.manual_seed(0)
    observed = simulate(torch.tensor([TRUTH]), length)[0]
    return Triangle(), lambda theta: simulate(theta, length), observed, autocovariances


def error(draws: bdl.Draws, reference: Tensor) -> float:
    """The mean distance between quantiles, in reference sds (Wasserstein's, per coordinate)."""
    levels = torch.linspace(0.005, 0.995, 100)
    gaps = draws.pooled()["theta"].quantile(levels, 0) - reference.quantile(levels, 0)
    return (gaps.abs() / reference.std(0)).mean().item()


def overhead() -> float:
    prior, simulator, _, summary = arguments = problem(100)

    def bare() -> None:
        for _ in range(10):
            summary(simulator(prior.sample((10_000,))))

    jobs = {"bare": bare, "whole": lambda: bdl.abc.rejection(*arguments)}
    seconds = median_seconds(jobs, rounds=30, calls=1)
    return seconds["whole"] / seconds["bare"] - 1


def compare(length: int) -> dict[str, bdl.Draws]:
    """Print each method's simulations and error, and return one run of each."""
    arguments, firsts = problem(length), {}
    reference = bdl.abc.rejection(*arguments, num_simulations=4 * 10**6, seed=99, **OPTIONS)
    methods = {
        "rejection": functools.partial(bdl.abc.rejection, num_simulations=250_000),
        "SMC": bdl.abc.smc,
        "MCMC": bdl.abc.mcmc,
    }
    for name, method in methods.items():
        runs = [method(*arguments, seed=seed, **OPTIONS) for seed in range(SEEDS)]
        cost = statistics.mean(run.stats["simulations"].max().item() for run in runs)
        errors = torch.tensor([error(run, reference["theta"][0]) for run in runs])
        print(f"length {length}, {name:10} {cost:9,.0f} simulations, error ", end="")
        print(f"{errors.mean():.3f} ± {errors.std() / SEEDS**0.5:.3f}")
        if name == "MCMC":
            worst = max(bdl.diagnostics.r_hat(run["theta"]).max().item() for run in runs)
            print(f"length {length}, {name:10} largest R-hat {worst:.4f}")
        firsts[name] = runs[0]
    return firsts


def main() -> None:
    print_machine()
    print(f"rejection's overhead: {overhead():.0%}")
    compare(100)
    runs = compare(400)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for axes, (name, draws) in zip(figure.subplots(1, 3, sharey=True), runs.items(), strict=True):
        theta, cost = draws.pooled()["theta"], draws.stats["simulations"].max()
        axes.fill([-2, 2, 0], [1, 1, -1], color="0.92")
        axes.scatter(*theta[:: max(1, len(theta) // 500)].T, s=3, alpha=0.3)
        axes.plot(*TRUTH, "k+")
        axes.set(title=f"{name}: {cost:,} simulations", xlabel="θ₁")
    figure.axes[0].set(ylabel="θ₂")
    save(figure, "moving_average")


if __name__ == "__main__":
    main()
