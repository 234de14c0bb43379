"""Checkpoints that are written atomically and never unpickled."""

import pickle
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from bdl._files import atomic_path


def read_checkpoint(path: Any) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"there is no checkpoint {path}; a run keeps its own in checkpoints/last.ckpt"
        )
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError):
        checkpoint = None
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint of tensors and plain values; "
            "give a run's checkpoints/last.ckpt"
        )
    return checkpoint


class SafeCheckpoints(TorchCheckpointIO):
    # Lightning's own save goes through the system's temporary folder, and the move from there is a
    # copy when that is another file system.
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)
