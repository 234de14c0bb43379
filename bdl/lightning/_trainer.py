"""What the callbacks ask of a Trainer."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch.distributed as dist
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from bdl import likelihoods
from bdl._optimizers import unwrap_optimizer
from bdl.optim import Sampler

Kind = TypeVar("Kind")


def find_callback(trainer: Trainer, kind: type[Kind]) -> Kind | None:
    return next((c for c in getattr(trainer, "callbacks", []) if isinstance(c, kind)), None)


def find_sampler(trainer: Trainer) -> Sampler | None:
    optimizers = map(unwrap_optimizer, trainer.optimizers)
    return next((optimizer for optimizer in optimizers if isinstance(optimizer, Sampler)), None)


def likelihood_of(pl_module: nn.Module) -> likelihoods.Likelihood | None:
    """The module's `likelihood` attribute, unless that is something of another library's."""
    own = getattr(pl_module, "likelihood", None)
    if isinstance(own, str | likelihoods.Likelihood):
        with contextlib.suppress(ValueError):
            return likelihoods.resolve(own)
    return None


def first_validation_batch(trainer: Trainer, pl_module: LightningModule) -> Any:
    """It is as a validation hook would get it. `None` if there is none, or looking would use it."""
    if trainer.val_dataloaders is None and trainer.enable_validation:
        # Lightning has put this off, since the first epoch is not validated.
        trainer.validating = True
        try:
            trainer.fit_loop.epoch_loop.val_loop.setup_data()
        finally:
            trainer.training = True
    loader = trainer.val_dataloaders if trainer.enable_validation else None
    if isinstance(loader, Mapping):
        loader = list(loader.values())
    if isinstance(loader, list | tuple):
        loader = loader[0] if loader else None
    if loader is None or isinstance(loader, Iterator) or not hasattr(loader, "__len__"):
        return None
    if (batch := next(iter(loader), None)) is None:
        return None
    batch = pl_module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
    return trainer.strategy.batch_to_device(batch)


def current_step(trainer: Trainer) -> int:
    """The sampler's own count: `global_step` also counts the steps that a GradScaler skipped."""
    sampler = find_sampler(trainer)
    return trainer.global_step if sampler is None else sampler.num_steps


def log_interval(trainer: Trainer) -> int:
    return getattr(trainer, "log_every_n_steps", 0) or 50


def log_scalars(trainer: Trainer, scalars: Mapping[str, float]) -> None:
    # Straight to the loggers: LightningModule.log costs as much as a small network's step.
    for logger in trainer.loggers:
        logger.log_metrics(dict(scalars), current_step(trainer))


def from_all_ranks(trainer: Trainer, value: Any) -> list[Any]:
    if trainer.world_size == 1:
        return [value]
    values = [None] * trainer.world_size
    dist.all_gather_object(values, value)
    return values
