import lightning as L
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import bdl


class Means(L.LightningModule):
    """A user's own module: each element of `theta` is the unknown mean of unit-variance data."""

    def __init__(self, size=4, make=bdl.optim.SGHMC, schedule=None, **options):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.zeros(size))
        self.make, self.schedule, self.options = make, schedule, {"lr": 0.1} | options

    def forward(self, x):
        return self.theta - x

    def training_step(self, batch, batch_idx):
        return self(batch[0]).square().sum(1).mean() / 2

    def configure_optimizers(self):
        optimizer = self.make(self.parameters(), **self.options)
        if self.schedule is None:
            return optimizer
        return [optimizer], [{"scheduler": self.schedule(optimizer), "interval": "step"}]


def ones(rows):
    return DataLoader(TensorDataset(torch.ones(rows, 1)))


def trainer(*callbacks, **options):
    quiet = {
        "logger": False,
        "devices": 1,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(callbacks=list(callbacks), **quiet | options)


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()


def scalars(folder, tag):
    return {event.step: event.value for event in events(folder).Scalars(tag)}
