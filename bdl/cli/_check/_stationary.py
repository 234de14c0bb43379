"""The mean and variance at which a chain settles, against their values at its finite step.

Both are in units of the posterior's standard deviation, so the posterior's own variance is 1.
"""

import math

import torch
from torch import Tensor

from bdl.cli._check import _cases
from bdl.cli._check._cases import MOMENTUM, STD, Case
from bdl.cli._check._chain import Chain
from bdl.cli._check._results import Measurement, average
from bdl.cli._check._setup import Setup, flat

# SGRHMC has no closed form under a varying metric. Its error is of second order, and below this.
_SGRHMC_BIAS = 0.003


def _langevin_variance(step: float | Tensor) -> float | Tensor:
    return 1 / (1 - step / 2)


def _thermostat_variance(step: float, gradient_noise: float) -> float:
    """From the chain's second moments, where the thermostat holds its kinetic temperature."""
    heating = gradient_noise / (1 - step / (2 + 2 * MOMENTUM))
    damping = math.sqrt((MOMENTUM**2 - heating / 2) / (1 + heating / 2))
    return 1 - heating / 4 * (1 - damping) / (1 + damping)


def _varying_langevin_moments(step: float) -> tuple[float, float]:
    """The shift of SGRLD's mean, and its variance, from its transition matrix on a grid."""
    grid = torch.linspace(-8, 8, 161, dtype=torch.float64, requires_grad=True)
    with torch.enable_grad():
        metric = _cases.varying_metric(_cases.MEAN + STD * grid)
        (slope,) = torch.autograd.grad(metric.sum(), grid)
    grid, metric = grid.detach(), metric.detach()
    centres = grid - step * (metric * grid - slope)
    transition = (-((grid - centres[:, None]) ** 2) / (4 * step * metric[:, None])).softmax(1)
    masses = torch.linalg.matrix_power(transition, 1024)[0]
    shift = masses @ grid
    return shift.item(), (masses @ (grid - shift) ** 2).item()


def _exact_moments(case: Case, chain: Chain) -> tuple[float | Tensor, float | Tensor]:
    """How far the mean lies from `MEAN`, and the variance: for all weights or for each."""
    metric, step = case.options.get("metric"), case.step or 0.0
    if "prior_mean" in case.options:
        return chain.start / STD * _cases.WEIGHT_DECAY / _cases.CURVATURE, 1.0
    if case.kind == "SGLD":
        return 0.0, _langevin_variance(step)
    if case.kind == "SGRLD" and case.learns_metric:
        sizes = flat(chain.first_gradients())
        return 0.0, _langevin_variance(step / (0.1 + 0.9 * sizes / sizes.mean()))
    if case.kind == "SGRLD" and metric is _cases.constant_metric:
        return 0.0, _langevin_variance(step * _cases.CONSTANT_METRIC)
    if case.kind == "SGRLD":
        return _varying_langevin_moments(step)
    if case.kind == "SGNHT":
        return 0.0, _thermostat_variance(step, case.gradient_noise)
    if case.options.get("integrator") == "euler":
        return 0.0, _langevin_variance(step / (1 + MOMENTUM))
    return 0.0, 1.0  # BAOAB is exact on a Gaussian at every stable step


def moments(setup: Setup, case: Case) -> list[Measurement]:
    chain = Chain(setup, case)
    draws = chain.advance(case.steps) / STD
    shift, variance = (torch.as_tensor(value).double() for value in _exact_moments(case, chain))
    mean, typical = _cases.MEAN / STD + shift, variance.mean().item()
    found = [
        average("mean", draws, mean.mean().item(), typical),
        average("variance", (draws - mean) ** 2, typical, 2 * variance.square().mean().item()),
    ]
    bias = _SGRHMC_BIAS if case is _cases.GIVEN else 0.0
    return [one._replace(tolerance=one.tolerance + bias) for one in found]
