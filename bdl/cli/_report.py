"""What the command prints."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_COLUMNS = {"accuracy": "accuracy", "nll": "NLL", "ece": "ECE", "brier": "Brier"}


def on_terminal() -> bool:
    return sys.stdout.isatty()


def describe(metrics: Mapping[str, Any]) -> str:
    return f"ensemble of {metrics['samples']} samples" if metrics["samples"] else "final weights"


def print_scores(rows: Mapping[str, Mapping[str, Any]]) -> None:
    width = max(map(len, rows))
    print(f"\n{'test set':{width}}" + "".join(f"{title:>10}" for title in _COLUMNS.values()))
    for name, scores in rows.items():
        cells = (
            format(scores[key], ">10.2%" if key == "accuracy" else ">10.4f") for key in _COLUMNS
        )
        print(f"{name:{width}}" + "".join(cells))


def print_folder(folder: Path) -> None:
    # In a virtual environment that is not activated, tensorboard is not on the PATH.
    beside = shutil.which("tensorboard", path=os.path.dirname(sys.executable))
    program = beside if beside and beside != shutil.which("tensorboard") else "tensorboard"
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    print(f"\nResults are in {folder}. To see the run in TensorBoard:")
    print("  " + join([program, f"--logdir={folder.parent}"]))
