"""An importance proposal fitted to each example's own posterior."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, MultivariateNormal

from bdl._errors import DivergenceError
from bdl._seeds import seeded
from bdl.evidence._model import Block, LogJoint, blocks, checked_examples, checked_latents

_CLIMBS, _FIRST_STRIDE, _FIRST_SCALE = 20, 0.1, 0.1
_RATES = (1.0, 1.0, 1.0, 0.7, 0.5, 0.3)
# A variational Gaussian is too narrow; the wide parts keep the weights' variance finite.
_WIDTHS, _SHARES = (1.1, 1.6, 4.0), (0.65, 0.3, 0.05)
_MAX_SIZE = 200


def _climb(block: Block, z: Tensor) -> Tensor:
    """The highest point that gradient ascent finds from any of the starts [k, n, d]."""
    value, gradient = block.with_gradient(z)
    value, stride = value.nan_to_num(-math.inf), torch.full_like(z[..., :1], _FIRST_STRIDE)
    for _ in range(_CLIMBS):
        trial = z + stride * torch.nn.functional.normalize(gradient, dim=-1)
        new_value, new_gradient = block.with_gradient(trial)
        better = (new_value > value)[..., None]
        z, gradient = trial.where(better, z), new_gradient.where(better, gradient)
        value, stride = new_value.fmax(value), (1.5 * stride).where(better, 0.4 * stride)
    return z.take_along_dim(value.argmax(0)[None, :, None], 0)[0]


def _fit_gaussian(block: Block, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Natural-gradient VI, on 2d points whose mean and covariance are exactly the Gaussian's."""
    size = loc.shape[1]
    identity = torch.diag(loc.new_ones(size))
    root = _FIRST_SCALE * identity.expand(len(loc), -1, -1)
    for rate in _RATES:
        axes = torch.linalg.qr(torch.randn_like(identity)).Q * math.sqrt(size)
        white = torch.cat([axes, -axes])
        gradient = block.with_gradient(loc + torch.einsum("nij,kj->kni", root, white))[1]
        gradient = torch.einsum("nij,kni->knj", root, gradient)
        if not gradient.isfinite().all():
            raise DivergenceError(
                "log_joint or its gradient is not finite near the starts: it must be finite for "
                "every real z"
            )
        # Stein's identity gives the mean curvature from gradients alone.
        curvature = -torch.einsum("kni,kj->nij", gradient, white) / len(white)
        sizes, directions = torch.linalg.eigh((curvature + curvature.mT) / 2)
        change = directions * (1 - rate + rate * sizes.abs()).clamp(min=0.04).rsqrt()[:, None]
        move = (rate * gradient.mean(0)[:, None] @ change)[:, 0]
        root = root @ change
        loc = loc + (root @ move.renorm(2, 0, 2 * math.sqrt(size))[..., None])[..., 0]
    triangle = torch.linalg.qr(root.mT).R.mT
    return loc, triangle * triangle.diagonal(0, -2, -1).sign()[:, None]


def fit_proposal(
    log_joint: LogJoint, x: Any, starts: Any, *, max_points: int = 512, seed: int | None = None
) -> Distribution:
    """Fit a proposal for `importance` to each example's posterior.

    It climbs the log density from `starts`, and fits a Gaussian with correlations at the highest
    point that it finds. The proposal mixes three widths of that Gaussian, which gives it heavy
    tails. It covers one mode, expects a prior of about unit scale, and takes up to 200 dimensions.

    Args:
        log_joint: The model. It maps latents `[draws, n, d]` and examples `[n, ...]` to log
            p(x, z), with the shape `[draws, n]`.
        x: The examples, one in each row.
        starts: The latents to climb from. The shape is `[n, d]`, or `[k, n, d]` to give each
            example k starts.
        max_points: The most latent vectors that `log_joint` gets in one call. Lower it to save
            memory.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.

    Returns:
        A distribution over latent vectors, with the batch shape `[n]`.

    Example:
        ```python
        import torch
        from torch.distributions import Normal
        import bdl


        def log_joint(z, x):  # z ~ N(0, 1) and x ~ N(z, 0.1²), so the posterior is narrow
            return (Normal(0.0, 1.0).log_prob(z) + Normal(z, 0.1).log_prob(x)).sum(-1)


        def proposal(x):
            return bdl.evidence.fit_proposal(log_joint, x, starts=torch.zeros(len(x), 2))


        estimate = bdl.evidence.importance(log_joint, torch.randn(5, 2), proposal, 200, seed=0)
        assert estimate.effective_draws.min() > 100
        ```
    """
    x = checked_examples(x)
    starts = checked_latents("starts", starts, x)
    starts = starts[None] if starts.ndim == 2 else starts
    if starts.ndim != 3 or starts.shape[1] != len(x) or not 0 < starts.shape[2] <= _MAX_SIZE:
        raise ValueError(
            f"starts must be [{len(x)}, d] or [k, {len(x)}, d] with d up to {_MAX_SIZE}, got "
            f"{list(starts.shape)}"
        )
    with seeded(seed, x.device), torch.no_grad():
        fits = [
            _fit_gaussian(block, _climb(block, starts[:, block.rows]))
            for block in blocks(log_joint, x, len(starts), max_points, "fitting", False)
        ]
    loc, root = map(torch.cat, zip(*fits, strict=True))
    roots = root[:, None] * loc.new_tensor(_WIDTHS)[:, None, None]
    parts = MultivariateNormal(loc[:, None], scale_tril=roots, validate_args=False)
    shares = Categorical(loc.new_tensor(_SHARES).expand(len(x), -1), validate_args=False)
    return MixtureSameFamily(shares, parts, validate_args=False)
