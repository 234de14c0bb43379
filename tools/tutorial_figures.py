"""Run the tutorials as they are written, and keep their figures in docs/figures.

    python -m tools.tutorial_figures --data ROOT [first-posterior lightning ...]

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
from urllib.parse import urlencode

from tensorboard.program import TensorBoard

from tests.helpers import ROOT
from tests.test_docs import TUTORIALS, run_python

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


def figures_of(page: Path) -> set[str]:
    return set(re.findall(r"figures/(\w+\.png)\)", page.read_text("utf-8")))


def draw(page: Path) -> None:
    run_python(page)
    for name in figures_of(page):
        if name == SCREENSHOT:
            photograph_tensorboard("logs", name)
        shutil.move(name, ROOT / "docs" / "figures" / name)
        print(f"wrote docs/figures/{name}")


def main() -> None:
    pages = {page.stem: page for page in TUTORIALS}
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
