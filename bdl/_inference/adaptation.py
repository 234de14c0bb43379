"""What warm-up learns: step sizes, and the shape of the posterior."""

import math

import torch
from torch import Tensor

from bdl import _checks

_MAX_DENSE = 100  # the dimension up to which mass="auto" is dense


def is_dense(mass: str, dimensions: int) -> bool:
    mass = _checks.choice("mass", mass, ("auto", "diagonal", "dense"))
    return mass == "dense" or (mass == "auto" and dimensions <= _MAX_DENSE)


def window_ends(warmup: int) -> list[int]:
    """Steps that end windows of doubling length. The last 15% of warm-up is left for step sizes."""
    ends: list[int] = []
    last, length = int(0.85 * warmup), 10
    while (start := ends[-1] if ends else 0) + length <= last:
        ends.append(start + length if start + 3 * length <= last else last)
        length *= 2
    return ends


class DualAveraging:
    """Steers each chain's step size to a mean acceptance (Hoffman and Gelman 2014)."""

    def __init__(self, step_size: Tensor, target: float) -> None:
        self._centre = self._average = step_size.log()
        self._target, self._count, self._shortfall = target, 0, torch.zeros_like(step_size)

    def update(self, acceptance: Tensor) -> Tensor:
        self._count += 1
        self._shortfall = self._shortfall.lerp(self._target - acceptance, 1 / (self._count + 10))
        # Half the paper's gain: one end point's acceptance is noisier than NUTS's mean over a tree.
        log_step = self._centre - self._shortfall * (math.sqrt(self._count) / 0.1)
        self._average = self._average.lerp(log_step, self._count**-0.75)
        return log_step.exp()

    @property
    def final(self) -> Tensor:
        return self._average.exp()


def within_chain(history: list[Tensor]) -> Tensor:
    """Rows [draw · chain, d] in float64, centred by chain so that separate modes add no spread."""
    values = torch.stack(history).cpu().double()
    return (values - values.mean(0)).flatten(0, 1)


def matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1e-14 * values[-1]) ** exponent) @ vectors.T


def scale_from_gradients(points: Tensor, gradients: Tensor, old: Tensor, dense: bool) -> Tensor:
    """A square root of the inverse mass: a vector [d], or a matrix [d, d] if `dense`.

    It is the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt et
    al., nutpie). For a Gaussian that is exact even while the chain has seen little of it.
    """
    spread, steepness = points.std(0), gradients.std(0)
    scale = torch.where(steepness > 0, (spread / steepness).sqrt(), spread)
    old = old.cpu().double()
    scale = torch.where(
        scale.isfinite() & (scale > 0), scale, old if old.ndim == 1 else old.norm(dim=1)
    )
    if not dense or len(points) < 3 * points.shape[1] or not (spread * steepness > 0).all():
        return scale
    x, g = points / scale, gradients * scale
    ridge = 1e-6 * torch.diag(x.square().sum(0))
    root, inverse_root = (matrix_power(g.T @ g + ridge, power) for power in (0.5, -0.5))
    covariance = inverse_root @ matrix_power(root @ (x.T @ x + ridge) @ root, 0.5) @ inverse_root
    return scale[:, None] * matrix_power(covariance, 0.5)


def widest_spread(points: Tensor, scale: Tensor) -> float:
    """The standard deviation of the draws along their widest direction, in units of `scale`."""
    white = points / scale if scale.ndim == 1 else torch.linalg.solve(scale, points.T).T
    # Found on one half and measured on the other, or noise would pass for width.
    first, second = white.tensor_split(2)
    direction = torch.svd_lowrank(first, q=min(4, *first.shape), niter=4)[2][:, 0]
    return max(1.0, (second @ direction).std().item())
