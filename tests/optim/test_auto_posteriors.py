"""`lr="auto"` against the closed form of a linear regression, from a naive start.

The model is many copies of one regression, each with its own batches. They share their steps, and
their spread gives the Monte Carlo error.
"""

import itertools

import numpy as np
import pytest
import torch

from bdl.optim import SGHMC, SGLD
from tests.helpers import SAMPLERS

COPIES = 150


def whitened_draws(
    make, num_data, batch_size, temperature, *, input_scale=1.0, tune_steps=300, steps=400
):
    """[draw, copy, direction], which are standard normal under the tempered posterior."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(num_data, 2)) @ [[1.0, 0.4], [0.0, 0.8]]
    y = inputs @ [1.0, -0.5] + 0.5 + random.normal(size=num_data)
    x = np.c_[inputs * input_scale, np.ones(num_data)]
    prior_std = 0.5 / min(input_scale, 1)
    precision = x.T @ x + np.eye(3) / prior_std**2
    mean = np.linalg.solve(precision, x.T @ y)

    slopes, bias = (torch.full((COPIES, size), 0.3, requires_grad=True) for size in (2, 1))
    options = {"num_data": num_data, "temperature": temperature, "prior_std": prior_std}
    sampler = make([slopes, bias], "auto", tune_steps=tune_steps, seed=0, **options)
    positions = []
    for _ in range(tune_steps + steps):
        positions.append(theta := torch.cat([slopes, bias], 1).detach().numpy())
        if batch_size is None:
            gradient = (theta @ (x.T @ x) - y @ x) / num_data
        else:
            rows = random.integers(num_data, size=(COPIES, batch_size))
            residuals = x[rows] @ theta[..., None] - y[rows, None]
            gradient = (residuals.mT @ x[rows])[:, 0] / batch_size
        slopes.grad, bias.grad = torch.from_numpy(gradient).float().split(2, 1)
        sampler.step()
    assert not sampler.distortions()
    root = np.linalg.cholesky(precision / (temperature or 1))
    return (np.array(positions[tune_steps:]) - mean) @ root


def assert_standard_normal(draws):
    """The steps aim at 4% of heat. A tenth is allowed, beyond four Monte Carlo errors."""
    for moments, expected, bias in ((draws.mean(0), 0, 0), (np.square(draws).mean((0, 2)), 1, 0.1)):
        error = moments.std(0) / COPIES**0.5
        assert (error < 0.05).all(), "the steps are too small for the chains to mix"
        assert (abs(moments.mean(0) - expected) < bias + 4 * error).all()


# Rows, batch size and temperature. Each pair has full batches, minibatches and two temperatures.
PAIRS = [(5000, None, 1.0), (60, 16, 3.0)], [(20, None, 0.01), (12, 8, 1.0)]


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name, pair in zip(SAMPLERS, itertools.cycle(PAIRS)) for case in pair],
    ids=str,
)
def test_linear_regression(name, case):
    assert_standard_normal(whitened_draws(SAMPLERS[name], *case))


@pytest.mark.parametrize("name", ["sgld", "sghmc"])
@pytest.mark.parametrize("input_scale", [1e-2, 1e3])
def test_badly_scaled_inputs(name, input_scale):
    # The start is then thousands of standard deviations away, which takes a longer descent.
    draws = whitened_draws(SAMPLERS[name], 200, None, 1.0, input_scale=input_scale, tune_steps=600)
    assert_standard_normal(draws)


@pytest.mark.parametrize("make", [SGLD, SGHMC])
def test_temperature_zero_finds_the_mode(make):
    assert abs(whitened_draws(make, 200, None, 0.0, steps=50)[-1]).max() < 0.01


def tuned_steps(make, gradient, sizes, steps=600, **options):
    params = [torch.ones(size, requires_grad=True) for size in sizes]
    sampler = make(params, "auto", tune_steps=steps, seed=0, **options)
    while sampler.tuning:
        for number, param in enumerate(params):
            param.grad = gradient(number, param.detach())
        sampler.step()
    return np.array(list(sampler.step_sizes().values()))


@pytest.mark.parametrize(("make", "momentum"), [(SGLD, 0.0), (SGHMC, 0.9)])
def test_noise_heats_small_tensors_alike(make, momentum):
    noise = np.array([0.3, 30.0])

    def gradient(number, weight):
        return noise[number] * (weight + torch.randn_like(weight))

    steps = tuned_steps(make, gradient, [300, 50], num_data=1000, temperature=0.5)
    heat = steps * 1000 * noise**2 / (2 * (1 - momentum) * 0.5)
    assert heat == pytest.approx(0.04, rel=0.15)


def test_noise_raises_the_loss_of_a_large_model_by_its_budget():
    (step,) = tuned_steps(
        SGLD, lambda _, x: x / 10 + torch.randn_like(x), [5000], 300, num_data=500
    )
    assert step * 5000 / 4 == pytest.approx(0.05, rel=0.15)


def test_one_stiff_direction_limits_the_step_of_sgld():
    curvatures = torch.ones(30).index_fill(0, torch.tensor(0), 1000)
    (step,) = tuned_steps(SGLD, lambda _, x: curvatures * (x - 0.99), [30], num_data=100)
    assert 0.02 < step * 1000 < 0.15  # its variance is too large by half of that
