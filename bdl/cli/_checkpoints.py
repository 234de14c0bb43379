"""Checkpoints that are written atomically and never unpickled."""

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from bdl._files import atomic_path

SAMPLE_SEED = "bdl.sample.seed"  # the entry that marks the checkpoint of a run of bdl.sample


def read_checkpoint(path: str | Path) -> dict[str, Any]:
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


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    return value is None or type(value) in (bool, int, float, str, bytes, torch.Tensor)


def plain_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The hyperparameters that can be read back without unpickling, with paths as text."""
    texts = {key: str(value) for key, value in settings.items() if isinstance(value, PurePath)}
    return {key: value for key, value in {**settings, **texts}.items() if _is_plain(value)}


class SafeCheckpoints(TorchCheckpointIO):
    # Lightning's own save goes through the system's temporary folder, and the move from there is a
    # copy when that is another file system.
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        for key in {"hyper_parameters", "datamodule_hyper_parameters"} & checkpoint.keys():
            checkpoint[key] = plain_settings(checkpoint[key])
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)
        if objects := torch.serialization.get_unsafe_globals_in_checkpoint(path):
            warnings.warn(
                f"the checkpoint holds {', '.join(sorted(objects))}, which bdl will not unpickle, "
                "so this run cannot be resumed: save only tensors and plain values in state_dict "
                "and on_save_checkpoint",
                stacklevel=1,
            )

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class LastCheckpoint(Checkpoint):
    """Keeps the newest checkpoint, from the end of an epoch or from the run's last step."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_step: int | None = None

    def save(self, trainer: Trainer) -> None:
        if trainer.global_step != self._saved_step:
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        # A moment later, Lightning would record the epoch that is cut short as complete.
        stopped = trainer.should_stop and not (trainer.min_epochs or trainer.min_steps)
        if (stopped or trainer.global_step == trainer.max_steps) and not trainer.is_last_batch:
            self.save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self.save(trainer)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Given max_steps, Lightning would go back into an epoch that had ended: it would count that
        # epoch twice and, if there is no validation, train on one batch too many.
        loop = checkpoint.get("loops", {}).get("fit_loop")
        if trainer.max_steps == -1 or not loop:
            return
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        if epochs["total"]["completed"] < epochs["total"]["processed"]:
            for counts in epochs.values():
                counts["completed"] = counts["processed"]
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


def warn_of_ignored_options(checkpoint: dict[str, Any], factory: dict[str, Any] | None) -> None:
    """A resumed optimizer takes its options from the checkpoint, whatever the config says."""
    if not (factory and checkpoint.get("optimizer_states")):
        return
    group = checkpoint["optimizer_states"][0]["param_groups"][0]
    # What a scheduler has rewritten is not what the run was given.
    saved = {name: group.get(name) for name in ("prior_std", "weight_decay", "num_data")}
    saved["temperature"] = group.get("sampling_temperature", group.get("temperature"))
    if not checkpoint.get("lr_schedulers"):
        saved |= {name: group.get(name) for name in ("lr", "momentum")}
    elif "initial_lr" in group and "max_lr" not in group:
        saved["lr"] = group["initial_lr"]
    if group.get("prior_mean"):
        saved["prior_mean"] = group["prior_mean"]
    if group.get("auto_lr"):
        saved["lr"] = "auto"
    for name, given in factory.get("init_args", {}).items():
        if name in saved and given is not None and given != saved[name]:
            warnings.warn(
                f"optimizer.{name} is {given}, but the run goes on with its checkpoint's "
                f"{saved[name]}: to change it, start a new run",
                stacklevel=2,
            )
