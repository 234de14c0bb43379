import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD

ROOT = Path(__file__).parent.parent
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
# A fork has the imports and the compiled kernels already, but autograd forbids it with CUDA.
FORKS_WELL = sys.platform == "linux" and not torch.cuda.is_available()
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs to fork")

SAMPLERS = {
    "sgld": SGLD,
    "sghmc": SGHMC,
    "sghmc_euler": functools.partial(SGHMC, integrator="euler"),
    "sgnht": SGNHT,
    "sgrld": functools.partial(SGRLD, adapt_steps=4),
    "sgrhmc": functools.partial(SGRHMC, adapt_steps=4),
}


def wavy_metric(theta):
    return 1 + 0.6 * torch.sin(1.5 * theta)


VARIANTS = SAMPLERS | {
    "sgrld_metric": functools.partial(SGRLD, metric=wavy_metric),
    "sgrhmc_metric": functools.partial(SGRHMC, metric=wavy_metric),
}
every_sampler = pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS)
every_variant = pytest.mark.parametrize("make", VARIANTS.values(), ids=VARIANTS)


def all_pairs(*axes):
    """A small part of the grid of `axes`, in which any two values of different axes still meet."""
    grid = itertools.product(*(range(len(axis)) for axis in axes))
    unmet, cases = {case: set(itertools.combinations(enumerate(case), 2)) for case in grid}, []
    while any(unmet.values()):
        cases.append(best := max(unmet, key=lambda case: len(unmet[case])))
        unmet = {case: pairs - unmet[best] for case, pairs in unmet.items()}
    return [tuple(list(axis)[i] for axis, i in zip(axes, case, strict=True)) for case in cases]


def small_net(dtype=torch.float32, device="cpu"):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3)).to(device, dtype)


def small_loss(model):
    inputs = torch.linspace(-2, 2, 24).reshape(6, 4).to(next(model.parameters()))
    return (model(inputs.sin()) - 0.5).square().mean()


def train(model, optimizer, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        small_loss(model).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    return flat(model)


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def run_chains(sampler, theta, gradient, steps, burn_in):
    """Treat each element as a chain; return its mean and mean square over time."""
    total, squares = torch.zeros(2, *theta.shape, dtype=torch.float64, device=theta.device)
    for step in range(burn_in + steps):
        theta.grad = gradient(theta.detach())
        sampler.step()
        if step >= burn_in and step % 5 == 0:
            values = theta.detach().double()
            total += values
            squares += values * values
    count = len(range(-burn_in % 5, steps, 5))
    return total / count, squares / count


def assert_moments(moments, mean, variance, bias=0.015):
    """Mean and variance within `bias` plus four Monte Carlo errors, and never beyond 3%."""
    first, second = moments
    mean_errors = (first - mean) / variance**0.5
    variance_errors = (second - 2 * mean * first + mean**2) / variance - 1
    for errors in (mean_errors, variance_errors):
        monte_carlo = errors.std().item() / errors.numel() ** 0.5
        assert monte_carlo < 0.0075, "the run is too short to tell"
        assert abs(errors.mean().item()) < min(bias + 4 * monte_carlo, 0.03)


def python(*args, check=True, **options):
    result = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, timeout=300, **options
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result
