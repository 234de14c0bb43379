"""A LightningModule that classifies MNIST-like images with any optimizer or sampler."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from bdl import _checks, models
from bdl.lightning._factories import Factory
from bdl.lightning._module import ImageModule


class Classifier(ImageModule):
    """A network for MNIST or Fashion-MNIST, which trains with any optimizer or sampler.

    It maps images with the shape `[n, 1, 28, 28]` and pixels between 0 and 1 to the logits of ten
    classes.

    Args:
        network: `mlp` or `lenet`.
        hidden: The widths of the dense layers. The default is 400, 400 for `mlp` and 120, 84 for
            `lenet`.
        channels: The widths of `lenet`'s two convolutions. The default is 6, 16.
        input_mean: A number that is subtracted from each pixel.
        input_std: A number by which each pixel is then divided. In effect, it scales the prior of
            the first layer.
        optimizer: A function from parameters to an optimizer, or a dict of `class_path` and
            `init_args`. A sampler's `num_data` is taken from the data module unless it is given.
        lr_scheduler: A function from the optimizer to a scheduler, or such a dict.
        scheduler_interval: Whether the scheduler advances every `step` or every `epoch`.

    Example:
        ```python
        import functools

        import lightning as L
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0)
        sghmc = functools.partial(bdl.optim.SGHMC, lr=0.02, prior_std=0.3)
        model = bdl.lightning.Classifier(hidden=[16], optimizer=sghmc)
        trainer = L.Trainer(max_steps=10, devices=1)
        trainer.fit(model, data)
        assert trainer.optimizers[0].defaults["num_data"] == 5000
        ```
    """

    def __init__(
        self,
        network: str = "mlp",
        *,
        hidden: list[int] | None = None,
        channels: list[int] | None = None,
        input_mean: float = 0.0,
        input_std: float = 1.0,
        optimizer: Factory | None = None,
        lr_scheduler: Factory | None = None,
        scheduler_interval: str = "step",
    ) -> None:
        super().__init__(optimizer, lr_scheduler, scheduler_interval)
        architecture = {
            "network": network,
            "hidden": hidden,
            "channels": channels,
            "input_mean": input_mean,
            "input_std": input_std,
        }
        self.save_hyperparameters(architecture, logger=False)
        build = getattr(models, _checks.choice("network", network, ("mlp", "lenet")))
        if channels is not None and network != "lenet":
            raise ValueError("only lenet has channels: set network to lenet, or leave them out")
        widths = {"hidden": hidden, "channels": channels}
        self.network: Any = build(**{k: given for k, given in widths.items() if given is not None})
        self.input_mean = _checks.finite("input_mean", input_mean)
        self.input_std = _checks.positive("input_std", input_std)
        self.likelihood = "categorical"

    def forward(self, images: Tensor) -> Tensor:
        if self.input_mean != 0:
            images = images - self.input_mean
        return self.network(images if self.input_std == 1 else images * (1 / self.input_std))

    def _loss(
        self, images: Tensor, labels: Tensor, batch_idx: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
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
