"""A mean-field guide on Neal's funnel, refined by 0, 1 and 10 steps."""

import warnings

import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import bdl
from experiments._figures import save


def log_prob(values: dict[str, torch.Tensor]) -> torch.Tensor:
    """Normalised, so the ELBO is at most 0."""
    width = values["log_width"]
    return Normal(0.0, 1.35).log_prob(width) + Normal(0.0, width.exp()).log_prob(values["x"])


def main() -> None:
    target = bdl.Target(log_prob, {"log_width": 0.0, "x": 0.0})
    x, width = torch.meshgrid(torch.linspace(-6, 6, 601), torch.linspace(-4, 3, 200), indexing="xy")
    density = log_prob({"log_width": width, "x": x})
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, steps in zip(figure.subplots(1, 3, sharey=True), (0, 1, 10), strict=True):
        with warnings.catch_warnings(action="ignore", category=bdl.ConvergenceWarning):
            fit = bdl.vi.vis(target, steps, seed=0)
        print(f"{steps:2} steps: {fit}")
        draws = fit.sample(1500, seed=0)
        axes.contour(x, width, density, [-7, -5, -3], colors="grey", linestyles="solid")
        axes.scatter(draws["x"][0], draws["log_width"][0], s=4, alpha=0.4)
        title = f"{steps} step{'s' * (steps != 1)}: ELBO {fit.elbo:.2f}"
        axes.set(title=title, xlabel="x", xlim=(-6, 6), ylim=(-4, 3))
    figure.axes[0].set(ylabel="log width")
    save(figure, "funnel")


if __name__ == "__main__":
    main()
