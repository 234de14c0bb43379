"""The comparison's two figures."""

import torch
from matplotlib.figure import Figure
from torchvision.transforms.functional import InterpolationMode, rotate

from experiments._figures import save
from experiments.results.comparison.rows import Row
from experiments.results.comparison.scores import Bench, Scores, mean

ANGLES, ROTATED_IMAGES = range(0, 91, 10), 1000
SHOWN = {
    "mnist_sgd": "SGD",
    "mnist_sghmc": "SGHMC, T = 1",
    "mnist_sghmc_cold": "Cyclical SGHMC, T = 0.1",
}


def overview(results: dict[str, dict[Row, Scores]]) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    titles = {"mnist": "MNIST", "fashion": "Fashion-MNIST"}
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for row, seeds in results[name].items():
            temperature = seeds[0]["temperature"]
            kind = 0 if not temperature else 1 if temperature == 1 else 2
            label = ("no posterior", "temperature 1", "colder")[kind]
            axes.plot(
                mean(seeds, "nll"),
                row.label,
                "soD"[kind],
                color=("grey", "C3", "C0")[kind],
                label=label,
            )
        axes.set(title=title, xlabel="test NLL (lower is better)")
        axes.grid(axis="y", alpha=0.3)
    axes.invert_yaxis()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    axes.legend(unique.values(), unique.keys())
    save(figure, "comparison")


def rotation(bench: Bench, rows: list[Row]) -> None:
    images, labels = (part[:ROTATED_IMAGES] for part in bench.test_set("mnist"))
    turned = torch.stack([rotate(images, angle, InterpolationMode.BILINEAR) for angle in ANGLES])
    shown = {
        "Deep ensemble of five" if row.merged else SHOWN[row.config]: row
        for row in rows
        if row.config in SHOWN and not row.flags
    }
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, height_ratios=(5, 1))
    for label, row in shown.items():
        found = bench.ensemble(row).classify(list(turned))
        probs = found.probs.view(len(ANGLES), len(labels), -1)
        grid[0, 0].plot(ANGLES, found.entropy.view(len(ANGLES), -1).mean(1), label=label)
        grid[0, 1].plot(
            ANGLES, -probs[:, range(len(labels)), labels].clamp(min=1e-12).log().mean(1)
        )
    grid[0, 0].set(title="Uncertainty as the digits turn", ylabel="predictive entropy, nats")
    grid[0, 1].set(title="The price of being sure and wrong", ylabel="NLL, nats")
    grid[0, 1].legend(*grid[0, 0].get_legend_handles_labels())
    for axes in grid[1]:
        strip = torch.cat(list(turned[:, 18, 0]), 1)
        axes.imshow(strip, "gray_r", extent=(-5, 95, 0, 1), aspect="auto")
        axes.set(xlabel="rotation, degrees", yticks=[])
    save(figure, "rotation")
