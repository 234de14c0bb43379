"""Optimizers and schedulers, given as a callable or as YAML's `class_path` and `init_args`."""

import functools
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Sized
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.optim import Optimizer
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from bdl import _checks
from bdl.optim import Sampler

Factory = Callable[..., Any] | dict[str, Any]


def as_partial(factory: Factory) -> functools.partial[Any]:
    if callable(factory):
        return functools.partial(factory)
    if "class_path" not in factory or factory.keys() - {"class_path", "init_args"}:
        raise ValueError(f"expected the keys class_path and init_args, got {list(factory)}")
    return functools.partial(
        pkgutil.resolve_name(factory["class_path"]), **factory.get("init_args", {})
    )


def makes_sampler(factory: Factory) -> bool:
    maker = as_partial(factory).func
    return inspect.isclass(maker) and issubclass(maker, Sampler)


def count_examples(trainer: Trainer) -> int | None:
    """The size of the training set, or None where it cannot be told for certain."""
    for owner in (getattr(trainer, "datamodule", None), trainer.lightning_module):
        if (stated := getattr(owner, "num_data", None)) is not None:
            return stated
        if is_overridden("train_dataloader", owner):
            return _count_loaded(owner.train_dataloader(), trainer)  # type: ignore[union-attr]
    return None


def _count_loaded(loader: object, trainer: Trainer) -> int | None:
    # With no batch_size, the data set or a sampler of the user's makes the batches.
    if not isinstance(loader, DataLoader) or loader.batch_size is None:
        return None
    if isinstance(loader.sampler, SubsetRandomSampler):
        return len(loader.sampler)
    in_order = isinstance(loader.sampler, SequentialSampler)
    limit = trainer.limit_train_batches
    if in_order and limit < (1 if isinstance(limit, float) else len(loader)):
        return None  # the later examples are never seen
    even = in_order or isinstance(loader.sampler, RandomSampler | DistributedSampler)
    if (even or isinstance(loader.dataset, IterableDataset)) and isinstance(loader.dataset, Sized):
        return len(loader.dataset)
    return None


def _build_sampler(make: functools.partial[Any], module: LightningModule) -> Optimizer:
    given, counted = make.keywords.get("num_data"), count_examples(module.trainer)
    filled_in = {"num_data": counted} if given is None and counted is not None else {}
    sampler = make(module.parameters(), **filled_in)
    if None not in (given, counted) and given != counted:
        warnings.warn(
            f"num_data is {given:g}, but there are {counted} training examples, so the likelihood "
            "is tempered, unless the loss is a mean over that many terms; leave num_data out to "
            "have it filled in",
            stacklevel=3,
        )
    if getattr(module.trainer, "overfit_batches", 0):
        warnings.warn(
            "overfit_batches repeats a few batches in place of all num_data examples, so the "
            "samples are not from the posterior",
            stacklevel=3,
        )
    return sampler


def configure_optimizers(
    module: LightningModule,
    optimizer: Factory,
    lr_scheduler: Factory | None = None,
    *,
    interval: str = "step",
    monitor: str | None = None,
) -> Optimizer | dict[str, Any]:
    """Build what a module's `configure_optimizers` returns, and fill in a sampler's `num_data`.

    That number is the data module's `num_data` attribute. If there is none, it is counted from
    `train_dataloader()`.

    Args:
        module: The module, whose parameters are all handed to the optimizer.
        optimizer: A function from parameters to an optimizer, or a dict of `class_path` and
            `init_args`. To have `num_data` filled in, give such a dict or a `functools.partial` of
            a sampler.
        lr_scheduler: A function from the optimizer to a scheduler, or such a dict.
        interval: Whether the scheduler advances every `step` or every `epoch`.
        monitor: The logged value that a `ReduceLROnPlateau` follows, unless it names its own.

    Example:
        ```python
        import functools

        import lightning as L
        import torch
        import bdl


        class Mean(L.LightningModule):
            def __init__(self):
                super().__init__()
                self.mean = torch.nn.Parameter(torch.zeros(()))

            def training_step(self, batch):
                return 0.5 * (batch - self.mean).square().mean()

            def train_dataloader(self):
                return torch.utils.data.DataLoader(torch.linspace(0, 1, 200), 50, shuffle=True)

            def configure_optimizers(self):
                sghmc = functools.partial(bdl.optim.SGHMC, lr=0.01, prior_std=1.0)
                return bdl.lightning.configure_optimizers(self, sghmc)


        trainer = L.Trainer(max_epochs=1, devices=1)
        trainer.fit(Mean())
        assert trainer.optimizers[0].defaults["num_data"] == 200
        ```
    """
    interval = _checks.choice("interval", interval, ("step", "epoch"))
    make = as_partial(optimizer)
    built = _build_sampler(make, module) if makes_sampler(make) else make(module.parameters())
    if not lr_scheduler:
        return built
    scheduler = as_partial(lr_scheduler)(built)
    settings = {"scheduler": scheduler, "interval": interval}
    if monitor := getattr(scheduler, "monitor", monitor):
        settings["monitor"] = monitor
    return {"optimizer": built, "lr_scheduler": settings}
