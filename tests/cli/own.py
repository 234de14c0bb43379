"""Modules as users write them. The tests copy this file into the working directory."""

import os
import pickle
from pathlib import Path

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    TensorDataset,
    default_collate,
    random_split,
)

import bdl


class Bare(L.LightningModule):
    """Knows nothing of bdl, and has neither an optimizer nor steps to evaluate."""

    def __init__(self, width: int = 4, inputs=2, outputs=3):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(
            nn.Flatten(), nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs)
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        if os.environ.get("INTERRUPT_AT") == str(self.global_step):
            raise KeyboardInterrupt
        return F.cross_entropy(self(batch[0]), batch[1])


class Full(Bare):
    likelihood = "categorical"

    def __init__(self, width: int = 4, notes: Path = Path("a"), act: nn.Module | None = None):
        super().__init__(width)
        self.net[2] = act or self.net[2]

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def configure_optimizers(self):
        return bdl.optim.SGLD(self.parameters(), 0.02, num_data=60, prior_std=1.0)


class Regressor(Bare):
    def __init__(self):
        super().__init__(outputs=1)
        self.likelihood = bdl.likelihoods.Gaussian()

    def training_step(self, batch, batch_idx):
        return self.likelihood.loss(self(batch[0]), batch[1].float())


class Seeded(Bare):
    def __init__(self, sampler_seed: int | None = None):
        torch.manual_seed(0)
        super().__init__()
        self.sampler_seed = sampler_seed

    def configure_optimizers(self):
        return bdl.optim.SGLD(self.parameters(), 0.02, num_data=60, seed=self.sampler_seed)


class Summed(Full):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) * len(batch[0])


class BuiltLate(L.LightningModule):
    likelihood = "categorical"

    def configure_model(self):
        if "layer" not in self._modules:
            self.layer = nn.LazyLinear(3)

    def forward(self, x):
        return self.layer(x)

    training_step = Bare.training_step


class NoForward(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 3)

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self.layer(batch[0]), batch[1])


def by_layer(model, batch):
    return model.layer(batch[0]), batch[1]


def points(count, generator=None):
    x = torch.randn(count, 2, generator=generator)
    return TensorDataset(x, (x > 0).sum(1))


class WithLoaders(Full):
    def train_dataloader(self):
        return DataLoader(points(60), 20)


class TrainOnly(L.LightningDataModule):
    def __init__(self, batch_size: int = 20, workers: int = 0, root: Path = Path("b")):
        super().__init__()
        self.save_hyperparameters()

    def setup(self, stage):
        if stage == "fit":
            self.train, self.val = random_split(points(90), [60, 30])
            with open("splits.txt", "a") as file:
                print(self.train[0], file=file)
        if stage == "test":
            self.test = points(40, torch.Generator().manual_seed(0))

    def train_dataloader(self):
        options = {"shuffle": True, "num_workers": self.hparams.workers}
        return DataLoader(self.train, self.hparams.batch_size, **options)


class NoTest(TrainOnly):
    def val_dataloader(self):
        return DataLoader(self.val, 20)


class Points(NoTest):
    def test_dataloader(self):
        return DataLoader(self.test, 20)


class SplitsEveryTime(L.LightningDataModule):
    def setup(self, stage):
        self.train, self.test = random_split(points(90), [60, 30])
        with open("splits.txt", "a") as file:
            print(self.test.indices, file=file)

    def train_dataloader(self):
        return DataLoader(self.train, 20)

    def test_dataloader(self):
        return DataLoader(self.test, 20)


class DrawsEveryTime(SplitsEveryTime):
    def setup(self, stage):
        setattr(self, "train" if stage == "fit" else "test", points(40))


class DropsLast(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(points(100), 52, shuffle=True, drop_last=True)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(points(60))


class Streamed(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(Stream(), 20)


class Images(L.LightningDataModule):
    def _loader(self, start):
        pixels, labels = (part[start : start + 60] for part in bdl.data.load_sample()[0])
        return DataLoader(TensorDataset(pixels / 255, labels), 20)

    def train_dataloader(self):
        return self._loader(0)

    def test_dataloader(self):
        return self._loader(60)


class Line(L.LightningModule):
    """Has nothing but `forward`, which is all that `bdl.sample` needs."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1, bias=False)

    def forward(self, x):
        return self.layer(x)


def noisy_line(count, seed):
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.randn(count, 3, generator=generator).split(2, 1)
    return x, x @ torch.tensor([[1.0], [-0.5]]) + 0.2 * noise


class NoisyLine(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(TensorDataset(*noisy_line(50, 0)), 16, shuffle=True, drop_last=True)

    def test_dataloader(self):
        return DataLoader(TensorDataset(*noisy_line(30, 1)), 16)


class Doubled(NoisyLine):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


class Dropping(Full):
    """Draws from its device's global generator, and has statistics."""

    def __init__(self):
        super().__init__(act=nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.2)))


class Collating(Points):
    """A loader's process that is spawned gets this object, and through it the Trainer, pickled."""

    def collate(self, rows):
        return default_collate(rows)

    def train_dataloader(self):
        return DataLoader(self.train, 20, collate_fn=self.collate)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        pickle.dumps(self.collate)
        return batch
