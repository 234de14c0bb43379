"""A hyperparameter: fixed, or explored on the real line under a prior."""

import math
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, biject_to

from bdl import _checks
from bdl._devices import has_float64
from bdl._nested import map_tensors
from bdl._tensors import device_of_distribution

Setting = float | Distribution | None


class Hyper:
    def __init__(self, name: str, setting: Any, low: float, high: float, guess: float) -> None:
        self.name, self.prior = name, setting if isinstance(setting, Distribution) else None
        if self.prior is None:
            self.fixed = _checks.finite(name, setting)
            if not low < self.fixed < high:
                raise ValueError(f"{name} must lie between {low} and {high}, got {setting}")
            return
        if not has_float64(device_of_distribution(self.prior)):
            self.prior = map_tensors(lambda tensor: tensor.cpu(), self.prior)
        support: Any = self.prior.support
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        scalar = not (self.prior.batch_shape or self.prior.event_shape or support.is_discrete)
        if not scalar or ends[0] < low or ends[1] > high:
            raise ValueError(
                f"the prior of {name} must be a continuous distribution of one number between "
                f"{low} and {high}, got {self.prior}"
            )
        self._support, self._device = support, device_of_distribution(self.prior)
        bounds = torch.distributions.constraints
        lower, upper = map(float, ends)
        inside = bounds.greater_than(lower) if upper == math.inf else bounds.interval(lower, upper)
        self.transform = biject_to(inside)
        start = self.transform.inv(torch.tensor(guess, dtype=torch.float64, device="cpu"))
        self.start = start.item() if lower < guess < upper else 0.0

    def value(self, free: np.ndarray) -> np.ndarray:
        return self.transform(torch.from_numpy(free.clip(-200, 200))).numpy()

    def log_prior(self, free: np.ndarray) -> np.ndarray:
        assert self.prior is not None
        value = self.transform(point := torch.from_numpy(free.clip(-200, 200)))
        jacobian = self.transform.log_abs_det_jacobian(point, value)
        inside = self._support.check(value.to(self._device))
        # Rounding can put a far point on the support's edge; the start stands in for it.
        stand_in = self.transform(torch.full_like(point, self.start))
        log_prior = self.prior.log_prob(
            value.to(self._device).where(inside, stand_in.to(self._device))
        )
        return (log_prior.where(inside, -math.inf).cpu() + jacobian).detach().numpy()


def standard_deviation(name: str, setting: Setting, scale: float) -> Hyper:
    """The default is exponential: the penalised-complexity prior (Simpson et al. 2017)."""
    if setting is None:
        rate = torch.tensor(1 / scale, dtype=torch.float64, device="cpu")
        setting = torch.distributions.Exponential(rate)
    return Hyper(name, setting, 0, math.inf, scale / 2)
