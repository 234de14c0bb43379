"""What the callbacks ask of a Trainer."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch.distributed as dist
from lightning.pytorch import Trainer

from bdl.optim import Sampler

Kind = TypeVar("Kind")


def find_callback(trainer: Trainer, kind: type[Kind]) -> Kind | None:
    return next((c for c in getattr(trainer, "callbacks", []) if isinstance(c, kind)), None)


def find_sampler(trainer: Trainer) -> Sampler | None:
    return next((opt for opt in trainer.optimizers if isinstance(opt, Sampler)), None)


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
