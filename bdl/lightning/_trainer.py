"""What the callbacks ask of a Trainer."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from bdl import _collectives, likelihoods
from bdl._optimizers import unwrap_optimizer
from bdl._seeds import restoring_generators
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
    if isinstance(own, str):
        with contextlib.suppress(ValueError):
            # Parameters made here would belong to no module, and no sampler would move them.
            return None if list((named := likelihoods.resolve(own)).parameters()) else named
    return own if isinstance(own, likelihoods.Likelihood) else None


@contextlib.contextmanager
def first_validation_batch(trainer: Trainer, pl_module: LightningModule) -> Iterator[Any]:
    """It is as a validation hook would get it. `None` if there is none, or looking would use it.

    Afterwards the run goes on as it would have, with every generator where it was.
    """
    if not trainer.enable_validation:
        yield None
        return
    with contextlib.ExitStack() as stack:
        stack.enter_context(isolate_rng(include_cuda=False))
        stack.enter_context(restoring_generators(pl_module.device))
        trainer.validating = True
        stack.callback(setattr, trainer, "training", True)
        if trainer.val_dataloaders is None:  # put off, since the first epoch is not validated
            trainer.fit_loop.epoch_loop.val_loop.setup_data()
        loader: Any = trainer.val_dataloaders
        while isinstance(loader, list | tuple | Mapping):
            loader = next(iter(loader.values() if isinstance(loader, Mapping) else loader), None)
        for owner in (loader, getattr(loader, "sampler", None)):
            if isinstance(generator := getattr(owner, "generator", None), torch.Generator):
                stack.callback(generator.set_state, generator.get_state())
        batch = None
        if hasattr(loader, "__len__") and not isinstance(loader, Iterator | torch.Tensor):
            batch = next(iter(loader), None)
        if batch is not None:
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.strategy.batch_to_device(pl_module._on_before_batch_transfer(batch))
        yield batch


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


def from_all_ranks(trainer: Trainer, value: Kind) -> list[Kind]:
    if trainer.world_size == 1:
        return [value]
    return _collectives.from_all_ranks(value, [trainer.strategy.root_device])
