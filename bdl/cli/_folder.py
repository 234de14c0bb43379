"""The folder that a run leaves."""

import contextlib
import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch.utilities import rank_zero_only

from bdl._files import atomic_path, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKPOINT = Path("checkpoints", "last.ckpt")
ENSEMBLE = "ensemble.safetensors"


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def claim(config: Namespace) -> Path:
    """A new folder `name_0`, `name_1`, ..., so that no run overwrites another."""
    root = Path(config.trainer.default_root_dir or "runs").expanduser()
    if not is_first_rank():  # other ranks write nothing, and learn the folder from the first
        return root / config.name
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count():
        with contextlib.suppress(FileExistsError):
            (folder := root / f"{config.name}_{number}").mkdir()
            break
    return folder


def write_config(folder: Path, parser: ArgumentParser, config: Namespace) -> None:
    if is_first_rank():
        # A null is written too: left out, it would come back as the option's default.
        write_text(folder / "config.yaml", parser.dump(config, skip_unset=False))


def write_results(
    folder: Path, metrics: Mapping[str, Any], figures: Mapping[str, "Figure"]
) -> None:
    for name, figure in figures.items():
        with atomic_path(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, format="png")
    write_text(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
