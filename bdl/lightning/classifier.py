"""A LightningModule that classifies MNIST-like images with any optimizer or sampler."""

import inspect
from typing import Any

import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import Tensor

from bdl import _checks, models
from bdl.lightning._factories import Factory, as_partial, build_optimizer
from bdl.lightning._trainer import log_interval

_CHECKPOINT_VERSION = 1


class Classifier(LightningModule):
    """Maps images [n, 1, 28, 28] in [0, 1] to the logits of ten classes.

    Args:
        network: `mlp` or `lenet`.
        hidden: Widths of the dense layers. The default is 400, 400 for `mlp` and 120, 84 for
            `lenet`.
        input_mean: Subtracted from each pixel.
        input_std: Divides each pixel. It scales the prior of the first layer.
        optimizer: A function from parameters to an optimizer, or a dict of `class_path` and
            `init_args`. A sampler's `num_data` is taken from the data module unless it is given.
        lr_scheduler: A function from the optimizer to a scheduler, or such a dict.
        scheduler_interval: Whether the scheduler advances every `step` or every `epoch`.
    """

    def __init__(
        self,
        network: str = "mlp",
        *,
        hidden: list[int] | None = None,
        input_mean: float = 0.0,
        input_std: float = 1.0,
        optimizer: Factory | None = None,
        lr_scheduler: Factory | None = None,
        scheduler_interval: str = "step",
    ) -> None:
        super().__init__()
        architecture = {
            "network": network,
            "hidden": hidden,
            "input_mean": input_mean,
            "input_std": input_std,
        }
        self.save_hyperparameters(architecture, logger=False)
        build: Any = getattr(models, _checks.choice("network", network, ("mlp", "lenet")))
        self.network: Any = build() if hidden is None else build(hidden)
        self.input_mean = _checks.finite("input_mean", input_mean)
        self.input_std = _checks.positive("input_std", input_std)
        self._optimizer, self._scheduler = optimizer, lr_scheduler
        self._interval = _checks.choice("scheduler_interval", scheduler_interval, ("step", "epoch"))

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this some forty times a step, and nn.Module's checks add up.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def forward(self, images: Tensor) -> Tensor:
        if self.input_mean != 0:
            images = images - self.input_mean
        return self.network(images if self.input_std == 1 else images * (1 / self.input_std))

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        loss, scalars = self._loss(*batch, batch_idx)
        # Lightning would drop the other steps' values, after charging for them.
        if (self.global_step + 1) % log_interval(self.trainer) == 0:
            self.log("train/loss", loss, prog_bar=True)
            self.log_dict(scalars)
        return loss

    # Lightning inspects the signature at every step.
    training_step.__signature__ = inspect.signature(training_step)  # type: ignore[attr-defined]

    def _loss(
        self, images: Tensor, labels: Tensor, batch_idx: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and anything else to log."""
        return F.cross_entropy(self(images), labels), {}

    def _evaluate(self, batch: tuple[Tensor, Tensor], split: str) -> None:
        images, labels = batch
        logits = self(images).float()
        scores = {
            f"{split}/nll": F.cross_entropy(logits, labels),
            f"{split}/accuracy": (logits.argmax(-1) == labels).float().mean(),
        }
        self.log_dict(scores, batch_size=len(labels), sync_dist=self.trainer.world_size > 1)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._evaluate(batch, "test")

    def configure_optimizers(self) -> Any:
        if not self._optimizer:
            raise ValueError("training needs an optimizer: give one, such as bdl.optim.SGHMC")
        num_data = getattr(getattr(self.trainer, "datamodule", None), "num_data", None)
        optimizer = build_optimizer(self._optimizer, self.parameters(), num_data)
        if not self._scheduler:
            return optimizer
        scheduler = as_partial(self._scheduler)(optimizer)
        settings = {"scheduler": scheduler, "interval": self._interval}
        settings["monitor"] = getattr(scheduler, "monitor", "val/nll")
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["bdl_version"] = _CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _checks.version("this checkpoint", checkpoint.get("bdl_version", 1), _CHECKPOINT_VERSION)
