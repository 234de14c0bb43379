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
    """z ~ N(0, I), pixels ~ Bernoulli(decoder(z)), and a diagonal Gaussian guide.

    The decoder and the two encoders, of the mean and (through a softplus) of the variance, are ReLU
    networks. Images `x` are [n, ...] with `pixels` values each, in [0, 1].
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
        """Start from the mean of these images, with He-scaled hidden layers.

        The encoders then see centred pixels. From torch's default start, training is slower and
        tends to switch latent dimensions off for good.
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
        """N(0, I), on the model's device."""
        zeros = next(self.parameters()).new_zeros(self.latent)
        return _diagonal(zeros, zeros + 1)

    def check_pixels(self, x: Tensor) -> None:
        """Refuse pixels outside [0, 1].

        On a CPU every method does so itself. On a GPU that would stall training, so call this on
        the first batch.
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
        """q(z | x), with batch shape [n]."""
        x = self._flat(x)
        if not (x.is_cpu or self.training):
            self.check_pixels(x)
        x = x - self.centre
        scale = nn.functional.softplus(widened(self.variance_encoder(x))).sqrt()
        return _diagonal(widened(self.mean_encoder(x)), scale)

    def proposal(self, x: Tensor) -> Distribution:
        """An importance proposal for each image, by `bdl.evidence.fit_proposal`.

        The encoder gives only the start of the search, so a guide of the wrong width does no harm.
        """
        with torch.no_grad():
            return fit_proposal(self.log_joint, x, self.guide(x).mean)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        """log p(x, z) as [draws, n], for z [draws, n, latent]."""
        x = self._flat(x)
        logits = widened(self.decoder(z.to(x.dtype)))
        return _BernoulliLogProb.apply(logits, widened(x)) + standard_log_prob(z)

    @torch.no_grad()
    def sample(self, n: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Latents [n, latent] from the prior, and binary images [n, pixels] drawn from them."""
        prior = self.prior
        with seeded(seed, prior.mean.device):
            z = prior.sample((_checks.integer("n", n, 1),))
            return z, self.decoder(z).sigmoid().bernoulli()
