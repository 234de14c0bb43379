"""A run's data: the built-in images, a user's data module, or the loaders of a user's module."""

import contextlib
import copy
import functools
import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from bdl.cli import _config, _randomness
from bdl.lightning import ImageData

_ROWS_COMPARED, _MOST_SHARED = 10_000, 0.2
_TRANSFER_HOOKS = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


def build(
    parser: LightningArgumentParser, config: Namespace, model: LightningModule, seed: int
) -> LightningDataModule | None:
    """The config's data module, or None if the model brings its own loaders."""
    if not _config.is_own(config.data):
        untouched = config.data == parser.get_defaults().data
        if untouched and is_overridden("train_dataloader", model):
            return None
        images = ImageData(**config.data.as_dict())
        images.prepare_data()
        return images
    with _randomness.fixed(seed, "data"):
        data = parser.instantiate(Namespace(data=config.data), False).data
    hooks = ["prepare_data", "setup", "val_dataloader", "test_dataloader"]
    if not config.trainer.reload_dataloaders_every_n_epochs:
        hooks.append("train_dataloader")
    for hook in hooks:
        if is_overridden(hook, data):
            setattr(data, hook, functools.partial(_call_seeded, data, hook, seed))
    return data


def _call_seeded(data: LightningDataModule, hook: str, seed: int, stage: str | None = None) -> Any:
    """A hook that splits at random must do so alike in every chain, stage and resumed run."""
    stages = [] if hook != "setup" else ["fit" if stage == "validate" else stage]
    with _randomness.fixed(seed, hook):
        return getattr(type(data), hook)(data, *stages)


def _inputs_in_memory(loader: Any) -> set[bytes]:
    """The first of a loader's real-valued inputs, if they are rows of a tensor."""
    dataset = root = getattr(loader, "dataset", None)
    while isinstance(root, Subset):
        root = root.dataset
    if not (dataset and isinstance(root, TensorDataset) and root.tensors[0].is_floating_point()):
        return set()
    rows = (dataset[index][0] for index in range(min(len(dataset), _ROWS_COMPARED)))
    return {hashlib.sha256(row.detach().float().cpu().numpy().tobytes()).digest() for row in rows}


def _combined(loaders: Any) -> Iterator[Any]:
    return (batch for batch, *_ in CombinedLoader(loaders, "max_size_cycle"))


class Transferred:
    """A loader whose batches are as a step would get them."""

    def __init__(self, loader: Any, transfer: Callable[[Any], Any]) -> None:
        self._loader, self._transfer = loader, transfer
        # It tells the check of the scale whether a pass leaves some rows out.
        self.batch_sampler = getattr(loader, "batch_sampler", None)

    def __iter__(self) -> Iterator[Any]:
        return map(self._transfer, self._loader)


def _has_built_in_loader(data: ImageData, split: str) -> bool:
    return not is_overridden(f"{split}_dataloader", data, ImageData)


def _transferring(loader: DataLoader[Any], transfer: Callable[[Any], Any]) -> DataLoader[Any]:
    """The same for a DataLoader that must stay one, so that its rows can be batched afresh."""
    changed = copy.copy(loader)
    changed.collate_fn = lambda rows: transfer(loader.collate_fn(rows))
    changed.num_workers, changed.pin_memory = 0, False  # a worker process cannot use the device
    return changed


class Splits:
    """The loaders of `train`, `val` and `test`, for the work that is done outside the Trainer."""

    def __init__(self, model: LightningModule, data: LightningDataModule | None) -> None:
        self._model, self._data = model, data

    def _owner(self, split: str) -> LightningDataModule | LightningModule | None:
        owners = (owner for owner in (self._data, self._model) if owner is not None)
        return next((o for o in owners if is_overridden(f"{split}_dataloader", o)), None)

    def __contains__(self, split: str) -> bool:
        owner = self._owner(split)
        if split == "val" and isinstance(owner, ImageData):
            return owner.val_size > 0
        return owner is not None

    @contextlib.contextmanager
    def open(self, trainer: Trainer) -> Iterator[None]:
        """Set the data module up as for training, which the Trainer has torn down by now."""
        if self._data is None:
            yield
            return
        self._data.trainer = trainer
        self._data.setup("fit")
        yield
        self._data.teardown("fit")

    def loader(self, split: str) -> Any:
        """The split's loader. Of several, training draws from all, and scoring from the first."""
        owner = self._owner(split)
        if isinstance(owner, ImageData):  # without its Trainer, it serves every rank's share
            owner = copy.copy(owner)
            owner.trainer = None
        loader = getattr(owner, f"{split}_dataloader")()
        if split == "train":
            return _combined(loader) if isinstance(loader, list | tuple | dict) else loader
        if isinstance(loader, list | tuple | dict):
            return next(iter(loader.values() if isinstance(loader, dict) else loader), ())
        return loader

    def rows(self, split: str, trainer: Trainer) -> Any:
        """The split as `bdl.sample` takes it, or None for a validation split that is missing."""
        rows: Any = self.loader(split) if split in self else ()
        if sized_len(rows) == 0 and split == "val":
            return None
        owner, is_changed = self._owner(split), self._changes_batches(trainer)
        if isinstance(owner, ImageData) and _has_built_in_loader(owner, split):
            columns = (torch.cat(parts).to(self._model.device) for parts in zip(*rows, strict=True))
            if not is_changed:
                return TensorDataset(*columns)
            rows = DataLoader(TensorDataset(*columns), owner.batch_size)
        transfer = functools.partial(self.transfer, trainer=trainer)
        is_stream = isinstance(getattr(rows, "dataset", None), IterableDataset)
        if is_stream or (is_changed and type(rows) is not DataLoader):
            return Transferred(rows, transfer)
        return _transferring(rows, transfer) if is_changed else rows

    def _changes_batches(self, trainer: Trainer) -> bool:
        """Whether `transfer` may do more than move a batch to the device."""
        hooks = itertools.product(_TRANSFER_HOOKS, (self._data, self._model))
        return trainer.precision != "32-true" or any(itertools.starmap(is_overridden, hooks))

    def warn_if_shared(self, split: str) -> None:
        """Warn if data in memory have many of this split's inputs among the training ones too."""
        if not isinstance(self._data, LightningDataModule) or isinstance(self._data, ImageData):
            return
        with contextlib.suppress(AttributeError):  # a split that has not been set up
            seen, held_out = (_inputs_in_memory(self.loader(name)) for name in ("train", split))
            if len(seen & held_out) > _MOST_SHARED * len(held_out):
                warnings.warn(
                    f"{len(seen & held_out)} of the {split} inputs are training inputs too, so the "
                    "scores are too good. setup has the same seed at every stage: make random data "
                    "in one go, or give each split a generator of its own.",
                    stacklevel=2,
                )

    def first_batch(self, trainer: Trainer, *splits: str) -> Any:
        """A batch of the first of these splits that has any."""
        for loader in (self.loader(split) for split in splits if split in self):
            for batch in loader:
                return self.transfer(batch, trainer)
        raise ValueError("the data have no training batches")

    def transfer(self, batch: Any, trainer: Trainer) -> Any:
        """The batch as the Trainer would hand it to a step."""

        def hook(name: str) -> Any:
            in_data = self._data is not None and is_overridden(name, self._data)
            return getattr(self._data if in_data else self._model, name)

        batch = hook("on_before_batch_transfer")(trainer.precision_plugin.convert_input(batch), 0)
        batch = hook("transfer_batch_to_device")(batch, self._model.device, 0)
        return hook("on_after_batch_transfer")(batch, 0)
