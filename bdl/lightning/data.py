"""The data module for MNIST and Fashion-MNIST."""

from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from bdl import _checks
from bdl._seeds import make_generator, resolve_seed
from bdl.data import Images, load, load_sample
from bdl.data.images import DATA_SETS
from bdl.lightning._batches import OrderedBatches, ShuffledBatches


class ImageData(LightningDataModule):
    """A data module that serves MNIST or Fashion-MNIST from memory.

    A batch is a pair of images and labels. The images have the shape `[n, 1, 28, 28]`, and their
    pixels lie between 0 and 1.

    Args:
        dataset: `mnist`, `fashion`, or `fashion_sample` for the sample inside the package.
        root: A torchvision data root, or a folder with the four idx files, gzipped or not.
        batch_size: The number of training examples in each step of each process. An epoch's batches
            are evened out, so they can be a little smaller.
        val_size: The number of training images to hold out for validation. They are the same ones
            in every run.
        eval_batch_size: The batch size for validation and tests.
        binarize: Make every pixel 0 or 1. `threshold` cuts at 0.5, and `sample` draws each pixel
            once, with its intensity as the probability. The images are the same in every run.
        download: Whether to download the data set into `root` if it is not there.
        seed: Fixes the order of the batches. The default is drawn from torch's global generator.

    Example:
        ```python
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", batch_size=100, val_size=500)
        images, labels = next(iter(data.train_dataloader()))
        assert images.shape == (100, 1, 28, 28) and data.num_data == 4500
        ```
    """

    def __init__(
        self,
        dataset: str = "fashion",
        root: str | Path = "data",
        *,
        batch_size: int = 200,
        val_size: int = 5000,
        eval_batch_size: int = 1000,
        binarize: str | None = None,
        download: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.dataset = _checks.choice("dataset", dataset, (*DATA_SETS, "fashion_sample"))
        self.class_names = DATA_SETS[dataset.removesuffix("_sample")].class_names
        self.root, self.download = root, download
        self.batch_size = _checks.integer("batch_size", batch_size, 1)
        self.val_size = _checks.integer("val_size", val_size, 0)
        self.eval_batch_size = _checks.integer("eval_batch_size", eval_batch_size, 1)
        self.binarize = binarize and _checks.choice("binarize", binarize, ("threshold", "sample"))
        self.seed = resolve_seed(seed)
        self._splits: dict[str, Images] = {}
        self._batches: ShuffledBatches | None = None
        self._position = 0

    def prepare_data(self) -> None:
        """Load the data. One process does this first, so that only one downloads."""
        if self._splits:
            return
        if self.dataset == "fashion_sample":
            train, test = load_sample()
        else:
            train, test = load(self.dataset, self.root, download=self.download)
        if self.val_size >= len(train.labels):
            raise ValueError(
                f"val_size is {self.val_size}, but there are only {len(train.labels)} training "
                "images: lower it"
            )
        if self.binarize:
            train, test = self._binary(train, "train"), self._binary(test, "test")
        order = torch.randperm(len(train.labels), generator=make_generator("split"), device="cpu")
        for name, rows in (("val", order[: self.val_size]), ("train", order[self.val_size :])):
            self._splits[name] = Images(train.pixels[rows], train.labels[rows])
        self._splits["test"] = test

    def _binary(self, images: Images, split: str) -> Images:
        limit = torch.full_like(images.pixels, 127)
        if self.binarize == "sample":
            limit.random_(255, generator=make_generator("binarize", split))
        return Images((images.pixels > limit).to(torch.uint8) * 255, images.labels)

    def setup(self, stage: str | None = None) -> None:
        self.prepare_data()
        if stage == "fit":
            self._batches, self._position = None, 0

    def state_dict(self) -> dict[str, int]:
        if self._batches is not None:
            return self._batches.state_dict()
        return {"seed": self.seed, "position": self._position}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._batches, self.seed, self._position = None, state_dict["seed"], state_dict["position"]

    @property
    def num_data(self) -> int:
        """The number of training images, without those held out."""
        self.prepare_data()
        return len(self._splits["train"].labels)

    def _tensors(self, split: str) -> tuple[Tensor, Tensor]:
        self.prepare_data()
        device = None if self.trainer is None else self.trainer.strategy.root_device
        pixels, labels = self._splits[split]
        return pixels.to(device), labels.to(device)

    def _ranks(self) -> tuple[int, int]:
        trainer = self.trainer
        return (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)

    def train_dataloader(self) -> ShuffledBatches | OrderedBatches:
        if getattr(self.trainer, "overfit_batches", 0):  # the same ones every epoch
            return OrderedBatches(self._tensors("train"), self.batch_size, *self._ranks())
        batches = ShuffledBatches(self._tensors("train"), self.batch_size, 0, *self._ranks())
        # A new loader goes on where the last one, or the checkpoint, left off.
        state = self.state_dict()
        batches.load_state_dict(self.trainer.strategy.broadcast(state) if self.trainer else state)
        self._batches = batches
        return batches

    def val_dataloader(self) -> OrderedBatches | list[tuple[Tensor, ...]]:
        if self.val_size == 0:
            return []
        return OrderedBatches(self._tensors("val"), self.eval_batch_size, *self._ranks())

    def test_dataloader(self) -> OrderedBatches:
        return OrderedBatches(self._tensors("test"), self.eval_batch_size, *self._ranks())
