"""What the command says about a run."""

import os
import shlex
import shutil
import subprocess
import sys
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bdl import _hardware
from bdl.diagnostics import Verdict
from bdl.ensemble import Settings

SPLIT_NAMES = {"test": "test", "val": "validation"}
_COLUMNS = {
    "accuracy": "accuracy",
    "nll": "NLL",
    "ece": "ECE",
    "brier": "Brier",
    "rmse": "RMSE",
    "crps": "CRPS",
    "coverage": "coverage",
}
_command_line = subprocess.list2cmdline if os.name == "nt" else shlex.join


def on_terminal() -> bool:
    return sys.stdout.isatty()


def print_hardware(hardware: Mapping[str, str]) -> None:
    print(
        f"Running on {_hardware.label(hardware)}, in precision {hardware['precision']}, with torch "
        f"{hardware['torch_version']}",
        flush=True,
    )


def describe(metrics: Mapping[str, Any]) -> str:
    return f"ensemble of {metrics['samples']} samples" if metrics["samples"] else "final weights"


def print_results(metrics: Mapping[str, Any]) -> None:
    if metrics["split"] is None:
        print(f"\nWith no test or validation batches, the {describe(metrics)} got no scores.")
    elif "nll" in metrics:
        print_scores({describe(metrics): metrics}, metrics["split"])
    else:
        print(
            f"\nWith no likelihood, the {describe(metrics)} got no scores. Give the module that "
            "attribute, or add a flag such as --likelihood categorical; bdl test takes it too."
        )
    print_judgement(metrics)


def print_judgement(metrics: Mapping[str, Any]) -> None:
    """The verdict and, for a run of `bdl.sample`, its settings."""
    if "settings" in metrics:
        print(f"\nThe settings were:\n{textwrap.indent(str(Settings(metrics['settings'])), '  ')}")
    if "verdict" in metrics:
        print(f"\n{Verdict(**metrics['verdict'])}")


def summarise(metrics: Mapping[str, Any]) -> str:
    """A run in a few words: its first score or, without scores, its size."""
    name = next((name for name in _COLUMNS if name in metrics), None)
    return f"{_COLUMNS[name]} {_format_score(name, metrics[name])}" if name else describe(metrics)


def _format_score(name: str, value: float) -> str:
    return format(value, ".2%" if name in ("accuracy", "coverage") else ".4f")


def print_scores(rows: Mapping[str, Mapping[str, Any]], split: str = "test") -> None:
    heading = f"{SPLIT_NAMES[split]} set"
    width = max(map(len, [heading, *rows]))
    names = [name for name in _COLUMNS if all(name in scores for scores in rows.values())]
    print(f"\n{heading:{width}}" + "".join(f"{_COLUMNS[name]:>10}" for name in names))
    for row, scores in rows.items():
        print(f"{row:{width}}" + "".join(f"{_format_score(n, scores[n]):>10}" for n in names))


def print_interruption(folder: Path) -> None:
    message = "Interrupted."
    if any(folder.glob("**/checkpoints/last.ckpt")):
        message += f" To resume, add: {_command_line([f'--ckpt_path={folder}'])}"
    print(message, file=sys.stderr)


def print_folder(folder: Path) -> None:
    # In a virtual environment that is not activated, tensorboard is not on the PATH.
    beside = shutil.which("tensorboard", path=os.path.dirname(sys.executable))
    program = beside if beside and beside != shutil.which("tensorboard") else "tensorboard"
    print(f"\nResults are in {folder}. To see the run in TensorBoard:")
    print("  " + _command_line([program, f"--logdir={folder.parent}"]))
