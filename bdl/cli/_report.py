"""What the command says about a run."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bdl.diagnostics import Reading, Verdict, check_chain
from bdl.ensemble import Ensemble
from bdl.lightning import ImageData

_IMAGES_JUDGED = 200
_command_line = subprocess.list2cmdline if os.name == "nt" else shlex.join
_COLUMNS = {"accuracy": "accuracy", "nll": "NLL", "ece": "ECE", "brier": "Brier"}


def on_terminal() -> bool:
    return sys.stdout.isatty()


def describe(metrics: Mapping[str, Any]) -> str:
    return f"ensemble of {metrics['samples']} samples" if metrics["samples"] else "final weights"


def judge(ensemble: Ensemble, data: ImageData, readings: Mapping[str, Reading]) -> dict[str, Any]:
    """The entries of metrics.json that say whether the chain can be trusted."""
    # The verdict guides tuning, so it must not look at the test set.
    images, labels = data._splits["val" if data.val_size else "train"]
    weight = next(ensemble._network.module.parameters())
    images, labels = (part[:_IMAGES_JUDGED].to(weight.device) for part in (images, labels))
    verdict = check_chain(
        ensemble,
        (images / 255).to(weight.dtype),
        readings,
        transform=lambda logits: logits.float().log_softmax(-1)[:, range(len(labels)), labels],
    )
    return {
        "verdict": {"problems": verdict.problems, "checked": verdict.checked},
        "temperatures": {name: reading._asdict() for name, reading in readings.items()},
    }


def print_verdict(metrics: Mapping[str, Any]) -> None:
    if "verdict" in metrics:
        print(f"\n{Verdict(**metrics['verdict'])}")


def print_scores(rows: Mapping[str, Mapping[str, Any]]) -> None:
    width = max(map(len, rows))
    print(f"\n{'test set':{width}}" + "".join(f"{title:>10}" for title in _COLUMNS.values()))
    for name, scores in rows.items():
        cells = (
            format(scores[key], ">10.2%" if key == "accuracy" else ">10.4f") for key in _COLUMNS
        )
        print(f"{name:{width}}" + "".join(cells))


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
