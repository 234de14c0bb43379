"""The devices of a run: which it takes, how it records them, and torch's switches for them."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from bdl import _hardware
from bdl._hardware import Hardware
from bdl._optimizers import unwrap_optimizer
from bdl.optim import Sampler

_CHECKPOINT_KEY = "bdl.hardware"
_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"


def accelerator_for(options: Namespace) -> Any:
    """The config's accelerator, but for float64, which Apple GPUs do not have."""
    may_be_apple = options.accelerator in ("auto", "gpu", "mps") and MPSAccelerator.is_available()
    if not (may_be_apple and str(options.precision).startswith("64")):
        return options.accelerator
    if options.accelerator != "auto":
        raise ValueError(
            "an Apple GPU has no float64: set trainer.precision to 32-true, or "
            "trainer.accelerator to cpu"
        )
    return "cpu"


def gpus_for_workers(options: Namespace, workers: int) -> list[int] | None:
    """The CUDA device of each worker, or None if the Trainer's own choice serves them all.

    The numbers count the GPUs that CUDA_VISIBLE_DEVICES leaves, as in `trainer.devices`.
    """
    gpus = None
    if options.accelerator in ("auto", "gpu", "cuda") and CUDAAccelerator.is_available():
        takes_all = options.devices == "auto" or (options.devices == 1 and workers > 1)
        gpus = CUDAAccelerator.parse_devices(-1 if takes_all else options.devices)
        is_shared_out = workers > 1 or len(gpus or ()) == 1
    else:
        devices = options.devices
        is_shared_out = len(devices) == 1 if isinstance(devices, list) else devices in (1, "auto")
    if not is_shared_out or options.num_nodes != 1:
        raise ValueError(
            "each of several chains runs on one device: leave trainer.devices at 1, and set "
            "workers to run chains side by side"
        )
    return gpus and [gpus[worker % len(gpus)] for worker in range(workers)]


def hardware_of(trainer: Trainer, devices: list[torch.device] | None = None) -> Hardware:
    """The record of these devices, or else of all that the Trainer uses on this machine."""
    strategy = trainer.strategy
    devices = devices or getattr(strategy, "parallel_devices", None) or [strategy.root_device]
    return _hardware.together(_hardware.describe(device, trainer.precision) for device in devices)


class RecordDevice(Callback):
    """Notes the device in every checkpoint, and warns if a run is resumed on another kind."""

    def __init__(self) -> None:
        self.backends: set[str] = set()  # with which the samplers took their last step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in map(unwrap_optimizer, trainer.optimizers):
            if isinstance(optimizer, Sampler):
                self.backends.update(optimizer.backends().values())

    @staticmethod
    def _own(trainer: Trainer) -> Hardware:
        return hardware_of(trainer, [trainer.strategy.root_device])

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_CHECKPOINT_KEY] = self._own(trainer)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Mapping[str, Any]
    ) -> None:
        earlier = checkpoint.get(_CHECKPOINT_KEY)
        if earlier is None or trainer.state.fn != "fit" or not trainer.is_global_zero:
            return
        if message := _hardware.inexact_resume(earlier, self._own(trainer)):
            warnings.warn(message, stacklevel=1)


def _determinism() -> tuple[bool, bool]:
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )


@contextlib.contextmanager
def torch_switches(options: Namespace) -> Iterator[None]:
    """Make cuDNN repeatable unless the config asks for speed, and undo what the Trainer sets."""
    benchmark, workspace = torch.backends.cudnn.benchmark, os.environ.get(_WORKSPACE)
    is_on, only_warns = _determinism()
    wants_speed = options.deterministic is False or options.benchmark
    try:
        with contextlib.nullcontext() if wants_speed else _hardware.repeatable_convolutions():
            yield
    finally:
        torch.backends.cudnn.benchmark = benchmark
        if _determinism() != (is_on, only_warns):  # the call imports torch's compiler
            torch.use_deterministic_algorithms(is_on, warn_only=only_warns)
        os.environ.pop(_WORKSPACE, None)
        if workspace is not None:
            os.environ[_WORKSPACE] = workspace
