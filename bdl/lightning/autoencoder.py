"""A LightningModule that trains a VAE, with or without a refined guide."""

from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from bdl import _checks
from bdl._seeds import derive_seed, resolve_seed, seeded
from bdl.lightning._factories import Factory, makes_sampler
from bdl.lightning._module import ImageModule
from bdl.models import BernoulliVAE
from bdl.vi import Refined, Refinement

_IMAGES_SHOWN = 16


class Autoencoder(ImageModule):
    """A variational autoencoder for MNIST or Fashion-MNIST, whose guide can be refined by steps.

    Its `vae` is a `bdl.models.BernoulliVAE`, and its `refinement` is a `bdl.vi.Refinement`, which
    explains the options of the steps. A batch is a pair of images, with pixels between 0 and
    1, and labels. The module logs `{train,val,test}/objective`, the step size, reconstructions and
    samples.

    Args:
        latent: The number of latent dimensions.
        hidden: The widths of the encoders' layers, which the decoder has in reverse. The default is
            200, 200.
        refine_steps: The number of refinement steps in training. With 0, it is a plain VAE.
        test_steps: The number of steps in validation and tests. The default is `refine_steps`.
        plain_epochs: Train as a plain VAE for this many epochs first, at a fraction of the cost.
        data_init: Set the starting weights from the first batch, by `BernoulliVAE.initialize`.
        particles: Draws for each image.
        entropy: `reverse`, `particle`, `mc`, `gaussian` or `fokker_planck`.
        dynamics: `sgld` or `sgd`.
        differentiation: `full` or `fast`.
        step_size: The step size, or where it starts.
        learn_step_size: Whether to learn it. The default is to do so under full differentiation.
        momentum: The share of the velocity that is kept between steps.
        precondition: Measure the step size in the guide's variances.
        optimizer: As for `Classifier`, but not a sampler.
        lr_scheduler: As for `Classifier`.
        scheduler_interval: Whether the scheduler advances every `step` or every `epoch`.
        seed: Fixes the noise. The default is drawn from torch's global generator.

    Example:
        ```python
        import lightning as L
        import torch
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0, binarize="threshold")
        model = bdl.lightning.Autoencoder(hidden=[16], refine_steps=2, optimizer=torch.optim.Adam)
        L.Trainer(max_steps=3, devices=1).fit(model, data)
        images, labels = next(iter(data.train_dataloader()))
        assert model(images).z.shape == (1, 200, 10)  # particle, image, latent dimension
        ```
    """

    _monitored = "val/loss"

    def __init__(
        self,
        latent: int = 10,
        *,
        hidden: list[int] | None = None,
        refine_steps: int = 5,
        test_steps: int | None = None,
        plain_epochs: int = 0,
        data_init: bool = True,
        particles: int = 1,
        entropy: str = "reverse",
        dynamics: str | None = None,
        differentiation: str = "full",
        step_size: float = 0.05,
        learn_step_size: bool | None = None,
        momentum: float | None = None,
        precondition: bool = True,
        optimizer: Factory | None = None,
        lr_scheduler: Factory | None = None,
        scheduler_interval: str = "step",
        seed: int | None = None,
    ) -> None:
        super().__init__(optimizer, lr_scheduler, scheduler_interval)
        if optimizer and makes_sampler(optimizer):
            raise ValueError("an autoencoder needs a plain optimizer, such as torch.optim.Adam")
        moves: dict[str, Any] = {
            "entropy": entropy,
            "test_steps": test_steps,
            "dynamics": dynamics,
            "differentiation": differentiation,
            "step_size": step_size,
            "learn_step_size": learn_step_size,
            "momentum": momentum,
            "precondition": precondition,
        }
        sizes = {"latent": latent, "hidden": hidden, "particles": particles}
        self.save_hyperparameters(sizes | moves | {"refine_steps": refine_steps}, logger=False)
        self.vae = BernoulliVAE(latent, (200, 200) if hidden is None else hidden)
        self.refinement = Refinement(latent, refine_steps, **moves)
        self._plain_epochs = _checks.integer("plain_epochs", plain_epochs, 0)
        self._data_init = data_init
        self._particles = _checks.integer("particles", particles, 1)
        self._seed = resolve_seed(seed)

    def forward(self, images: Tensor, steps: int | None = None) -> Refined:
        """Encode images, refine their latents, and return those with their objective.

        The latents have the shape `[particles, n, latent]`.

        Args:
            images: A batch of n images, with pixels between 0 and 1.
            steps: The number of refinement steps. The default is `refine_steps` in training mode,
                and `test_steps` otherwise.
        """
        # Lightning validates in inference mode, but the steps need gradients.
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            x = images.clone() if images.is_inference() else images
            guide = self.vae.guide(x)
            return self.refinement(
                lambda z: self.vae.log_joint(z, x), guide, self._particles, steps=steps
            )

    def _objective(self, images: Tensor, steps: int | None, *position: int | str) -> Tensor:
        # Noise that depends on the position alone lets a resumed run repeat the unbroken one.
        with seeded(derive_seed(self._seed, *position, self.global_rank), self.device):
            return self(images, steps).objective.mean()

    def on_train_batch_start(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        if batch_idx == 0:
            self.vae.check_pixels(batch[0])
            if self._data_init and self.global_step == 0:
                images, seed = self.trainer.strategy.broadcast((batch[0].cpu(), self._seed))
                self.vae.initialize(images.to(self.device), seed=seed)

    def _loss(
        self, images: Tensor, labels: Tensor, batch_idx: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        scalars = {
            "refinement/step_size": self.refinement.step_size.mean(),
            "refinement/momentum": self.refinement.momentum,
        }
        plain = self.current_epoch < self._plain_epochs
        objective = self._objective(images, 0 if plain else None, self.global_step, batch_idx)
        # DDP expects a gradient for every parameter, also while there are no steps.
        loss = 0 * sum(scalars.values()) - objective if plain else -objective
        return loss, scalars | {"train/objective": objective}

    def _evaluate(self, images: Tensor, batch_idx: int, split: str) -> None:
        plain = self.trainer.state.fn == "fit" and self.current_epoch < self._plain_epochs
        objective = self._objective(images, 0 if plain else None, split, batch_idx)
        scores = {f"{split}/objective": objective, f"{split}/loss": -objective}
        self.log_dict(scores, batch_size=len(images), sync_dist=self.trainer.world_size > 1)
        if batch_idx == 0 and self.trainer.is_global_zero:
            for logger in self.loggers:
                if isinstance(logger, TensorBoardLogger):
                    for name, sheet in self.pictures(images).items():
                        logger.experiment.add_image(f"{split}/{name}", sheet, self.global_step)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._evaluate(batch[0], batch_idx, "val")

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._evaluate(batch[0], batch_idx, "test")

    @torch.no_grad()
    def pictures(self, images: Tensor) -> dict[str, Tensor]:
        """Make two sheets of images, each with the shape `[1, height, width]`.

        `"reconstructions"` shows the given images with their reconstructions underneath.
        `"samples"` shows images that are decoded from draws of the prior.

        Args:
            images: A batch of images, of which the first 16 are shown.
        """
        images = images[:_IMAGES_SHOWN]
        with seeded(self._seed, self.device):
            z = self(images).z[0]
        drawn = self.vae.sample(4 * _IMAGES_SHOWN, seed=self._seed)[0]
        decoded = [self.vae.decoder(latents.to(self.dtype)).sigmoid() for latents in (z, drawn)]
        sheets = {
            "reconstructions": torch.cat([images.flatten(1), decoded[0]]).view(2, -1, 28, 28),
            "samples": decoded[1].view(4, -1, 28, 28),
        }
        return {
            name: grid.transpose(1, 2).reshape(1, 28 * len(grid), -1).float().cpu()
            for name, grid in sheets.items()
        }
