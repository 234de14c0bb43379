"""Run the tutorials and the README as they are written, and keep their figures in docs/figures.

    python -m tools.tutorial_figures --data ROOT [readme first-posterior lightning ...]

The Hugging Face tutorial needs ROOT/clinc150/data_full.json, and the screenshot of TensorBoard
needs chromium on the PATH. What the tutorials print is what their pages quote.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import torch
from matplotlib.figure import Figure
from tensorboard.program import TensorBoard

from tests.helpers import ROOT
from tests.test_docs import TUTORIALS, run_python

README = ROOT / "README.md"
SCREENSHOT = "tensorboard.png"
CURVES = [
    "val_nll",
    "ensemble/val_nll",
    "kinetic_temperature/net.1.weight",
    "configurational_temperature/net.1.weight",
]


def photograph_tensorboard(logs: str, picture: str) -> None:
    board = TensorBoard()
    board.configure(logdir=logs, host="127.0.0.1", port=0, load_fast="false")
    cards = json.dumps([{"plugin": "scalars", "tag": tag} for tag in CURVES])
    query = urlencode({"pinnedCards": cards, "smoothing": 0})
    with tempfile.TemporaryDirectory() as profile:
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
        flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        flags += [f"--user-data-dir={profile}", f"--screenshot={picture}"]
        flags += ["--window-size=1250,900", "--virtual-time-budget=15000"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root otherwise
        subprocess.run(["chromium", *flags, f"{board.launch()}?{query}#timeseries"], check=True)


def compare_with_one_network(readme: dict[str, Any], picture: str) -> None:
    """Draw the posterior of the README's first example, beside its model trained by Adam."""
    model, x, y = readme["model"], readme["x"], readme["y"]
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(500):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(x), y).backward()
        optimizer.step()

    grid = torch.linspace(-4, 4, 200)
    low, high = readme["ensemble"].predictive(grid[:, None]).interval(0.9)
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, y, "k.", label="data", zorder=3)
    axes.plot(grid, model(grid[:, None]).detach(), color="C1", label="one trained network")
    axes.fill_between(grid, low[:, 0], high[:, 0], alpha=0.3, label="the posterior's 90% interval")
    axes.set(xlabel="x", ylabel="y", xlim=(-4, 4))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(picture)


def figures_of(page: Path) -> set[str]:
    return set(re.findall(r"figures/(\w+\.png)\)", page.read_text("utf-8")))


def draw(page: Path) -> None:
    variables = run_python(page)
    for name in figures_of(page):
        if name == SCREENSHOT:
            photograph_tensorboard("logs", name)
        elif page == README:
            compare_with_one_network(variables, name)
        shutil.move(name, ROOT / "docs" / "figures" / name)
        print(f"wrote docs/figures/{name}")


def main() -> None:
    pages = {page.stem.lower(): page for page in (README, *TUTORIALS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default="data")
    parser.add_argument("names", nargs="*", default=pages, help=f"of {', '.join(pages)}")
    args = parser.parse_args()
    for name in args.names:
        with tempfile.TemporaryDirectory() as folder:
            if name == "huggingface":
                shutil.copy(args.data / "clinc150" / "data_full.json", folder)
            with contextlib.chdir(folder):
                draw(pages[name])


if __name__ == "__main__":
    main()
