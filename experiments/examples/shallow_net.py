"""The shallow network on 80 points, by Gibbs and by HMC.

python -m experiments.examples.shallow_net
"""

import time

import torch
from matplotlib.figure import Figure

import bdl
from experiments._figures import band, save


def truth(x: torch.Tensor) -> torch.Tensor:
    return 500 + 40 * torch.sin((x - 1900) / 18)


def make_data() -> tuple[torch.Tensor, torch.Tensor]:
    """Unscaled, with a gap in the middle."""
    generator = torch.Generator().manual_seed(0)
    x = 1900 + 80 * torch.rand(80, generator=generator)
    x = x + 20 * (x > 1945)
    return x, truth(x) + 8 * torch.randn(80, generator=generator)


def main() -> None:
    (x, y), grid = make_data(), torch.linspace(1880, 2020, 141)
    net = bdl.models.ShallowNet(1, 4)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    fits = []
    for axes, (name, sample, num_draws) in zip(
        figure.subplots(1, 2, sharey=True),
        (("Gibbs", net.gibbs, 2500), ("HMC", net.hmc, 1000)),
        strict=True,
    ):
        start = time.perf_counter()
        draws = sample(x, y, num_draws=num_draws, seed=0)
        print(f"{name}: 4 chains of {num_draws} draws in {time.perf_counter() - start:.1f} s")
        fits.append(fit := net.predict(draws, grid))
        band(
            axes, grid, fit + draws["sigma"][..., None] * torch.randn_like(fit), "new y, 90%", 0.15
        )
        band(axes, grid, fit, "function, 90%")
        axes.plot(grid, truth(grid), "k--", linewidth=1, label="truth")
        axes.plot(x, y, "k.", markersize=3)
        axes.set(title=name, xlabel="x")
    axes.legend()
    gap = (fits[0].mean((0, 1)) - fits[1].mean((0, 1))).abs() / fits[1].std((0, 1))
    print(f"the two means differ by at most {gap.max():.2f} posterior sd")
    save(figure, "shallow_net")


if __name__ == "__main__":
    main()
