"""CAVI and stochastic VI on ten million points: the fits, and the ELBO against time.

python -m experiments.examples.mixture
"""

import functools
import statistics
import time
import warnings
from typing import Any

import torch
from matplotlib.figure import Figure

import bdl
from experiments._figures import save
from experiments._timing import print_machine

CENTRES, POINTS = torch.tensor([-4.0, 0.0, 4.0]), 10**7


def timed(fit: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return fit(**options), time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore", bdl.ConvergenceWarning)  # runs are cut short on purpose
    print_machine()
    torch.manual_seed(0)
    x = CENTRES[torch.randint(3, (POINTS,))] + torch.randn(POINTS)
    mixture = bdl.models.GaussianMixture(3, prior_std=10)
    mixture.cavi(x[:1000])  # imports
    cavi, cavi_seconds = timed(mixture.cavi, x=x, seed=0)
    print(f"CAVI: {len(cavi.history)} passes in {cavi_seconds:.2f} s")
    for batch_size in (256, 4096):
        runs = [timed(mixture.svi, x=x, batch_size=batch_size, seed=seed) for seed in range(10)]
        error = max((fit.means - cavi.means).abs().max() for fit, _ in runs)
        ratio = statistics.median(seconds for _, seconds in runs) / cavi_seconds
        print(
            f"SVI, batch {batch_size}, ten seeds: {ratio:.3f} of that time, means within "
            f"{error:.4f}"
        )

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    grid = torch.linspace(-8, 8, 200)
    left.hist(x[:100_000], 80, density=True, color="lightgrey")
    for name, method, budgets, style in (
        ("CAVI", mixture.cavi, (1, 2, 3, 4), "-"),
        ("SVI", mixture.svi, (16, 64, 256, 1024, 4096), "--"),
    ):
        runs = [timed(functools.partial(method, x, seed=0), max_steps=steps) for steps in budgets]
        gaps = [cavi.history[-1] - mixture.elbo(x, fit) for fit, _ in runs]
        right.loglog([seconds for _, seconds in runs], gaps, "o" + style, label=name)
        density = torch.distributions.Normal(runs[-1][0].means, 1).log_prob(grid[:, None]).exp()
        left.plot(grid, density.mean(1), style, label=name)
    left.set(xlabel="x", ylabel="density")
    right.set(xlabel="seconds", ylabel="nats below the best ELBO")
    right.legend()
    save(figure, "mixture")


if __name__ == "__main__":
    main()
