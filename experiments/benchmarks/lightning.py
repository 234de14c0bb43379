"""What Lightning, collecting and monitoring add to an epoch of the 784-400-400-10 MLP.

python -m experiments.benchmarks.lightning DATA_ROOT
"""

import functools
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar

import bdl
from bdl.lightning import Classifier, CollectSamples, ImageData, MonitorSampler
from experiments._timing import print_machine

EPOCHS = 7
SAMPLER = functools.partial(bdl.optim.SGHMC, lr=0.05, prior_std=0.2)


def bare_epoch(data: ImageData) -> Callable[[], None]:
    images, labels = map(torch.cat, zip(*data.train_dataloader(), strict=True))
    model = bdl.models.mlp()
    sampler = SAMPLER(model.parameters(), num_data=len(labels))

    def epoch() -> None:
        for rows in torch.randperm(len(labels)).split(data.batch_size):
            sampler.zero_grad()
            F.cross_entropy(model(images.index_select(0, rows)), labels[rows]).backward()
            sampler.step()

    return epoch


class TakeTurns(Callback):
    """Runs a bare epoch before each of Lightning's, and times both."""

    def __init__(self, bare: Callable[[], None]) -> None:
        self.bare = bare
        self.bare_seconds: list[float] = []
        self.lightning_seconds: list[float] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        start = time.perf_counter()
        self.bare()
        self.started = time.perf_counter()
        self.bare_seconds.append(self.started - start)

    def on_train_epoch_end(self, *_: Any) -> None:
        self.lightning_seconds.append(time.perf_counter() - self.started)


class TimedMonitor(MonitorSampler):
    """Adds up the time spent in the monitor, which is too small to see as a difference."""

    seconds = 0.0

    def _timed(self, method: Callable[..., None], *args: Any) -> None:
        start = time.perf_counter()
        method(*args)
        self.seconds += time.perf_counter() - start

    def on_train_start(self, *args: Any) -> None:
        super().on_train_start(*args)
        watchers = args[0].optimizers[0]._watchers
        for key, watcher in watchers.items():
            watchers[key] = functools.partial(self._timed, watcher)

    def on_train_batch_end(self, *args: Any) -> None:
        self._timed(super().on_train_batch_end, *args)


def main(root: str) -> None:
    print_machine()
    rows = []
    for batch_size in (100, 200):
        data = ImageData("fashion", root, batch_size=batch_size, val_size=0, seed=0)
        turns, monitor = TakeTurns(bare_epoch(data)), TimedMonitor()
        with tempfile.TemporaryDirectory() as folder:
            Trainer(
                accelerator="cpu",
                max_epochs=EPOCHS,
                default_root_dir=folder,
                enable_checkpointing=False,
                enable_model_summary=False,
                callbacks=[turns, CollectSamples(0, 200), monitor, TQDMProgressBar(50)],
            ).fit(Classifier(optimizer=SAMPLER), data)
        pairs = zip(turns.lightning_seconds[1:], turns.bare_seconds[1:], strict=True)
        ratio = statistics.median(ours / bare for ours, bare in pairs)
        rows.append(
            f"batch {batch_size}: a bare epoch takes {statistics.median(turns.bare_seconds):.2f} s "
            f"and a Lightning epoch {ratio:.2f}x that; MonitorSampler is "
            f"{monitor.seconds / sum(turns.lightning_seconds):.1%} of it"
        )
    print("", *rows, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
