"""The global generators, from which a user's own code draws and which no checkpoint holds."""

import contextlib
import random
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.utilities.seed import isolate_rng

from bdl._seeds import derive_seed, restoring_generators


def _seed_globals(*parts: int | str) -> None:
    seed = derive_seed(*parts) % 2**32
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.manual_seed(seed)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Put every global generator back afterwards. Lightning's own leaves out an Apple GPU's."""
    device = torch.device("mps" if MPSAccelerator.is_available() else "cpu")
    with isolate_rng(), restoring_generators(device):
        yield


@contextlib.contextmanager
def fixed(*parts: int | str) -> Iterator[None]:
    """Draw from generators seeded by the parts alone, until the block ends."""
    with isolated():
        _seed_globals(*parts)
        yield


class SeedEpochs(Callback):
    """Seeds every epoch afresh, so that a resumed run shuffles as the unbroken one does."""

    def __init__(self, seed: int, data_seed: int, checkpoint: Mapping[str, Any]) -> None:
        saved = checkpoint.get("callbacks", {}).get(self.state_key, {})
        self.seed, self.data_seed = saved.get("seed", seed), saved.get("data_seed", data_seed)
        self._step = checkpoint.get("global_step", 0)
        self._past_first_epoch = False

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed, "data_seed": self.data_seed}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A module that has set a seed of its own would give every chain's sampler the same noise.
        _seed_globals(self.seed, "setup")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _seed_globals(self.seed, "epoch", self._step)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The first epoch's iterator is made before this hook, and the later ones' after it.
        if self._past_first_epoch:
            _seed_globals(self.seed, "epoch", trainer.global_step)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._past_first_epoch = True
