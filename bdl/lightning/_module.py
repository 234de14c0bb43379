"""What the ready LightningModules share: the optimizer, logging and the checkpoint's version."""

import inspect
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor

from bdl import _checks
from bdl.lightning._factories import Factory, configure_optimizers
from bdl.lightning._trainer import log_interval

_CHECKPOINT_VERSION = 1


class ImageModule(LightningModule):
    _monitored = "val/nll"
    _seed: int  # set by the modules that draw noise of their own

    def __init__(
        self, optimizer: Factory | None, lr_scheduler: Factory | None, scheduler_interval: str
    ) -> None:
        super().__init__()
        self._optimizer, self._scheduler = optimizer, lr_scheduler
        self._interval = _checks.choice("scheduler_interval", scheduler_interval, ("step", "epoch"))

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this some forty times a step, and nn.Module's checks add up.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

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
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        if not self._optimizer:
            raise ValueError("training needs an optimizer: give one, such as bdl.optim.SGHMC")
        return configure_optimizers(
            self, self._optimizer, self._scheduler, interval=self._interval, monitor=self._monitored
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["bdl_version"] = _CHECKPOINT_VERSION
        if hasattr(self, "_seed"):
            checkpoint["bdl_seed"] = self._seed

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _checks.version("this checkpoint", checkpoint.get("bdl_version", 1), _CHECKPOINT_VERSION)
        if hasattr(self, "_seed"):
            self._seed = checkpoint["bdl_seed"]
