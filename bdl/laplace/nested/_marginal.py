"""Marginal distributions, as mixtures over the integration points."""

import functools
import math
from typing import Any

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, softmax
from torch import Tensor
from torch.distributions import Transform, identity_transform

from bdl import _checks
from bdl._devices import moved
from bdl._reading import label_names, listed
from bdl._tensors import as_tensor

REACH, CELLS = 8.0, 160  # a table covers this many sds each way, in this many cells
_WIDTH = 2 * REACH / CELLS
CENTRES = (np.arange(CELLS) + 0.5) * _WIDTH - REACH


class Marginal:
    """The posterior of each element of one variable, taken by itself.

    An `InlaFit` holds one for each name. `mean`, `sd` and `quantile` have the variable's shape, and
    `marginal[label]` is the `Marginal` of one element.

    Attributes:
        labels: The names of the elements, or `None` if they are just numbered.
    """

    labels: tuple[Any, ...] | None = None
    __iter__ = None  # or Python would iterate by asking for the labels 0, 1, 2 and so on

    def __init__(
        self,
        weights: np.ndarray,
        loc: np.ndarray,
        scale: np.ndarray,
        device: torch.device,
        masses: np.ndarray | None = None,
        transform: Transform = identity_transform,
        *,
        labels: tuple[Any, ...] | None = None,
    ) -> None:
        """Components [point, ...] are normal, or have `masses` [point, ..., CELLS]."""
        self._weights, self._loc, self._scale = map(torch.from_numpy, (weights, loc, scale))
        self._masses = None if masses is None else torch.from_numpy(masses)
        self._device, self._transform, self.labels = device, transform, labels

    def __getitem__(self, label: Any) -> "Marginal":
        labels: Any = self.labels or range(self._loc[0].numel() if self._loc.ndim > 1 else 0)
        (wanted,) = label_names([label.item() if torch.is_tensor(label) else label]) or ()
        if (count := labels.count(wanted)) != 1:
            raise KeyError(f"{count or 'no'} elements are called {wanted!r}, of {listed(labels)}")
        place = labels.index(wanted)
        loc, scale = self._loc[:, place].numpy(), self._scale[:, place].numpy()
        masses = None if self._masses is None else self._masses[:, place].numpy()
        return Marginal(self._weights.numpy(), loc, scale, self._device, masses, self._transform)

    def __repr__(self) -> str:
        if self.mean.ndim:
            return f"Marginal(shape={list(self.mean.shape)})"
        return f"Marginal(mean={self.mean:.4g}, sd={self.sd:.3g})"

    def _mix(self, values: Tensor) -> Tensor:
        return torch.tensordot(self._weights, values, 1)

    @functools.cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        centre = self._transform(self._mix(self._loc))
        if self._masses is None and self._transform == identity_transform:
            return centre, self._mix(self._scale.square() + (self._loc - centre).square()).sqrt()
        # For a normal, a few Gauss-Hermite nodes do as well as all the cells.
        nodes, shares = np.polynomial.hermite_e.hermegauss(24)
        first, second = torch.zeros_like(centre), torch.zeros_like(centre)
        for index, node in enumerate(nodes if self._masses is None else CENTRES):
            mass = (
                shares[index] / shares.sum() if self._masses is None else self._masses[..., index]
            )
            offset = self._transform(self._loc + node * self._scale) - centre
            first, second = first + self._mix(offset * mass), second + self._mix(offset**2 * mass)
        return centre + first, (second - first.square()).clamp(min=0).sqrt()

    @property
    def mean(self) -> Tensor:
        """The posterior mean."""
        return moved(self._moments[0], self._device)

    @property
    def sd(self) -> Tensor:
        """The posterior standard deviation."""
        return moved(self._moments[1], self._device)

    @functools.cached_property
    def _cumulative(self) -> Tensor:
        assert self._masses is not None
        return torch.nn.functional.pad(self._masses.cumsum(-1), (1, 0))

    def _cdf(self, free: Tensor) -> Tensor:
        standard = (free - self._loc) / self._scale
        if self._masses is None:
            return self._mix(torch.special.ndtr(standard))
        return self._mix(_interpolate(self._cumulative, (standard + REACH) / _WIDTH))

    def _density(self, free: Tensor) -> Tensor:
        standard = (free - self._loc) / self._scale
        if self._masses is None:
            height = (-standard.square() / 2).exp() / math.sqrt(2 * math.pi)
        else:
            place = (standard + REACH) / _WIDTH - 0.5
            height = _interpolate(self._masses, place) / _WIDTH * (standard.abs() < REACH)
        return self._mix(height / self._scale)

    def density(self, x: Any) -> Tensor:
        """The posterior density of each element.

        Args:
            x: The values at which to evaluate it. They broadcast against the variable's shape.
        """
        x, shape = as_tensor("x", x, torch.float64).cpu(), self._loc.shape[1:]
        x = x.expand(torch.broadcast_shapes(x.shape, shape))
        free = self._transform.inv(x)
        heights = torch.stack([self._density(row) for row in free.reshape(-1, *shape)])
        jacobian = self._transform.log_abs_det_jacobian(free, x).exp()
        inside = self._transform.codomain.check(x) & free.isfinite()
        return moved((heights.view(x.shape) / jacobian).where(inside, 0), self._device)

    def quantile(self, probability: float) -> Tensor:
        """For each element, the value below which a given share of the posterior lies.

        Args:
            probability: That share, between 0 and 1.
        """
        probability = _checks.proportion("probability", probability)
        low = (self._loc - REACH * self._scale).amin(0)
        high = (self._loc + REACH * self._scale).amax(0)
        for _ in range(32):
            below = self._cdf(middle := (low + high) / 2) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        return moved(self._transform((low + high) / 2), self._device)


def _interpolate(table: Tensor, place: Tensor) -> Tensor:
    place = place.nan_to_num().clamp(0, table.shape[-1] - 1)[..., None]
    left = place.long().clamp(max=table.shape[-1] - 2)
    return table.gather(-1, left).lerp(table.gather(-1, left + 1), place - left)[..., 0]


def from_cloud(
    points: np.ndarray, weights: np.ndarray, transform: Transform, device: torch.device
) -> Marginal:
    """The marginal of one number, from many weighted points."""
    loc = np.average(points, weights=weights)
    scale = math.sqrt(np.average((points - loc) ** 2, weights=weights))
    place = np.interp((points - loc) / scale, CENTRES, np.arange(CELLS))
    left = np.minimum(place.astype(int), CELLS - 2)
    masses = np.bincount(left, weights * (left + 1 - place), CELLS)
    masses += np.bincount(left + 1, weights * (place - left), CELLS)
    one = np.ones(1)
    return Marginal(one, loc * one, scale * one, device, masses[None] / masses.sum(), transform)


def from_sample(
    points: np.ndarray, weights: np.ndarray, transform: Transform, device: torch.device
) -> Marginal:
    """The same from points whose weights are noisy, by a smooth curve through their quantiles."""
    knots, scores = np.linspace(-4.5, 4.5, 31), np.linspace(-4.5, 4.5, 451)
    quantiles = np.quantile(points, ndtr(knots), weights=weights, method="inverted_cdf")
    loc = PchipInterpolator(knots, quantiles)(scores)
    scale = np.gradient(loc).clip(1e-9)
    return Marginal(softmax(-(scores**2) / 2), loc, scale, device, None, transform)
