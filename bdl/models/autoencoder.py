"""The variational autoencoder of the MNIST and Fashion-MNIST experiments."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

from bdl import _checks
from bdl._seeds import seeded
from bdl._tensors import widened
from bdl._whitening import standard_log_prob
from bdl.evidence import fit_proposal
from bdl.models.networks import mlp


class _BernoulliLogProb(torch.autograd.Function):
    """Sums over the last dimension. On a CPU, torch's own costs more than the whole decoder."""

    @staticmethod
    def forward(context: Any, logits: Tensor, x: Tensor) -> Tensor:
        context.save_for_backward(logits, x)
        size = logits.abs()
        terms = size.sigmoid().log_().sub_(size, alpha=0.5)
        return terms.addcmul_(logits, x - 0.5).sum(-1)

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor, None]:
        logits, x = context.saved_tensors
        return incoming[..., None] * (x - logits.sigmoid()), None


def _diagonal(loc: Tensor, scale: Tensor) -> Distribution:
    # Validation reads the values, and so stalls a GPU.
    return Independent(Normal(loc, scale, validate_args=False), 1, validate_args=False)


class BernoulliVAE(nn.Module):
    """A variational autoencoder for binary images.

    The latents z have the prior N(0, I), and a decoder turns them into the logits of the pixels.
    The guide is a diagonal Gaussian. One encoder gives its mean, and another gives its variance
    through a softplus. All three are ReLU networks.

    The methods take images `x` with the shape `[n, ...]`. Each image has `pixels` values, all
    between 0 and 1.

    Args:
        latent: The number of latent dimensions.
        hidden: The widths of the encoders' hidden layers. The decoder has them in reverse order.
        pixels: The number of pixels in an image.

    Example:
        ```python
        import torch
        import bdl

        images = (torch.rand(64, 4, 4) < 0.2).float()
        vae = bdl.models.BernoulliVAE(latent=2, hidden=[16], pixels=16)
        vae.initialize(images, seed=0)

        optimizer = torch.optim.Adam(vae.parameters(), lr=0.01)
        for step in range(20):
            optimizer.zero_grad()
            guide = vae.guide(images)
            z = guide.rsample((1,))
            elbo = (vae.log_joint(z, images) - guide.log_prob(z)).mean()
            (-elbo).backward()
            optimizer.step()

        latents, new_images = vae.sample(5, seed=0)
        assert new_images.shape == (5, 16)
        ```
    """

    def __init__(
        self, latent: int = 10, hidden: Sequence[int] = (200, 200), *, pixels: int = 784
    ) -> None:
        super().__init__()
        self.latent = _checks.integer("latent", latent, 1)
        self.pixels = _checks.integer("pixels", pixels, 1)
        self.mean_encoder = mlp(hidden, in_features=pixels, num_classes=latent)
        self.variance_encoder = mlp(hidden, in_features=pixels, num_classes=latent)
        self.decoder = mlp(hidden[::-1], in_features=latent, num_classes=pixels)[1:]
        self.centre: Tensor
        self.register_buffer("centre", torch.zeros(pixels))

    @torch.no_grad()
    def initialize(self, x: Tensor, *, seed: int | None = None) -> None:
        """Set starting weights that suit the data.

        The decoder's last bias starts at the mean image, the encoders see pixels with that mean
        subtracted, and the hidden layers get He's scaling. From torch's default start, training is
        slower and tends to switch latent dimensions off for good.

        Args:
            x: Training images.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        """
        x = widened(self._flat(x))
        self.centre.copy_(mean := (x.sum(0) + 0.5) / (len(x) + 1))
        with seeded(seed, x.device):
            for network in (self.mean_encoder, self.variance_encoder, self.decoder):
                *hidden, last = (layer for layer in network if isinstance(layer, nn.Linear))
                for layer in hidden:
                    nn.init.kaiming_normal_(layer.weight)
        last.bias.copy_(mean.logit())

    @property
    def prior(self) -> Distribution:
        """The prior of the latents, N(0, I), on the model's device."""
        zeros = next(self.parameters()).new_zeros(self.latent)
        return _diagonal(zeros, zeros + 1)

    def check_pixels(self, x: Tensor) -> None:
        """Raise a `ValueError` if any pixel is below 0 or above 1.

        On a CPU, every method that takes images does so itself. On a GPU the check would stall
        training, so call this on the first batch.

        Args:
            x: The images.
        """
        low, high = (value.item() for value in x.aminmax())
        if not 0 <= low <= high <= 1:
            raise ValueError(
                f"a Bernoulli decoder needs pixels in [0, 1], got values from {low:g} to {high:g}: "
                "divide bytes by 255, and do not normalise the images"
            )

    def _flat(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[1:].numel() != self.pixels:
            raise ValueError(f"x must hold images of {self.pixels} pixels, got {list(x.shape)}")
        if x.is_cpu:
            self.check_pixels(x)
        return x.flatten(1).to(next(self.parameters()).dtype)

    def guide(self, x: Tensor) -> Distribution:
        """The encoders' Gaussian q(z | x) for each image, with the batch shape `[n]`.

        Args:
            x: The images.
        """
        x = self._flat(x)
        if not (x.is_cpu or self.training):
            self.check_pixels(x)
        x = x - self.centre
        scale = nn.functional.softplus(widened(self.variance_encoder(x))).sqrt()
        return _diagonal(widened(self.mean_encoder(x)), scale)

    def proposal(self, x: Tensor) -> Distribution:
        """A proposal for each image, for use in `bdl.evidence.importance`.

        It comes from `bdl.evidence.fit_proposal`. The encoder gives only the start of that search,
        so a guide of the wrong width does no harm.

        Args:
            x: The images.
        """
        with torch.no_grad():
            return fit_proposal(self.log_joint, x, self.guide(x).mean)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        """The joint log density log p(x, z), with the shape `[draws, n]`.

        Args:
            z: Latents with the shape `[draws, n, latent]`.
            x: The n images.
        """
        x = self._flat(x)
        logits = widened(self.decoder(z.to(x.dtype)))
        return _BernoulliLogProb.apply(logits, widened(x)) + standard_log_prob(z)

    @torch.no_grad()
    def sample(self, n: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Generate new images.

        Args:
            n: The number of images.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.

        Returns:
            Latents `[n, latent]` from the prior, and the binary images `[n, pixels]` that were
            drawn from them.
        """
        prior = self.prior
        with seeded(seed, prior.mean.device):
            z = prior.sample((_checks.integer("n", n, 1),))
            return z, self.decoder(z).sigmoid().bernoulli()
