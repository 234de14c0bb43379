"""One sampler's chain on the Gaussian posterior of `_cases`."""

import math
from typing import Any

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl.cli._check import _cases, _device
from bdl.cli._check._cases import Case
from bdl.cli._check._results import Skipped
from bdl.cli._check._setup import Setup, flat


class Chain:
    """It starts between 0 and 2 standard deviations above the posterior's mean."""

    def __init__(self, setup: Setup, case: Case, **overrides: Any) -> None:
        if case.dtype is not torch.float32 and not _device.has_dtype(setup.device, case.dtype):
            raise Skipped(f"the device has no {str(case.dtype).removeprefix('torch.')}")
        self._setup, self._case = setup, case
        shares = setup.uniform(case.name, case.many_tensors)
        starts = [_cases.MEAN + 2 * _cases.STD * share for share in shares]
        self.weights = setup.weights(starts, case.dtype)
        self.start = flat(self.weights)
        options = {
            "lr": case.lr,
            "num_data": _cases.NUM_DATA,
            "temperature": _cases.TEMPERATURE,
            "prior_std": _cases.PRIOR_STD,
        }
        options |= case.options | overrides
        self.sampler = setup.sampler(case.kind, self.weights, case.name, **options)

    def first_gradients(self) -> list[Tensor]:
        """What a metric is learned from. Knowing them gives that metric a closed form."""
        return [(0.2 + share) * _cases.STD for share in self._setup.uniform("first gradients")]

    def _gradients(self) -> list[Tensor]:
        case, step = self._case, self.sampler.num_steps
        if case.learns_metric and step < _cases.ADAPT_STEPS:
            return [gradient.to(self._setup.device) for gradient in self.first_gradients()]
        gradients = [(weight - _cases.OPTIMUM) * _cases.LOSS_CURVATURE for weight in self.weights]
        if case.gradient_noise:
            tau = _cases.TEMPERATURE / _cases.NUM_DATA
            buffer_variance = tau / float(case.lr) * (1 + _cases.MOMENTUM) / 2
            std = math.sqrt(case.gradient_noise * buffer_variance)
            generator = make_generator(self._setup.seed, case.name, step, device=self._setup.device)
            for gradient in gradients:
                gradient += torch.empty_like(gradient).normal_(std=std, generator=generator)
        return gradients

    @torch.no_grad()
    def advance(self, steps: int) -> Tensor:
        """Take the steps, and return all the weights."""
        for _ in range(steps):
            for weight, gradient in zip(self.weights, self._gradients(), strict=True):
                weight.grad = gradient
            self._setup.step(self.sampler)
        return flat(self.weights)
