"""The general recipe against closed forms, and the five optimizers against the recipe."""

import math

import numpy as np
import pytest
import torch

import bdl
from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD, Recipe
from tests.helpers import assert_moments, wavy_metric
from tests.optim.noise import generic_noise

SKEW = torch.tensor([[0.0, -1.0], [1.0, 0.0]])


def test_state_dependent_matrices_leave_the_target_invariant(device):
    def diffusion(z):
        return torch.diag(wavy_metric(z)) + 0.3

    recipe = Recipe(lambda z: (z - 1).square().sum(), diffusion, lambda z: SKEW.to(z) * z[0].tanh())
    draws = recipe.sample(
        torch.ones(9000, 2, device=device), 0.008, num_draws=30, warmup=120, thin=6, seed=0
    )
    assert draws.shape == (9000, 30, 2)
    assert_moments((draws.mean(1).flatten(), draws.square().mean(1).flatten()), 1.0, 0.5)


def test_each_chain_gets_its_own_numpy_noise():
    generator = np.random.default_rng(0)
    recipe = Recipe(lambda z: (z - generator.normal()).square().sum(), torch.eye(1))
    assert len(recipe.drift(torch.zeros(5, 1)).unique()) == 5


# One step of size H, with friction C, on a target with two weights and num_data = temperature = 1.
H, C, D = 1e-4, 0.7, 2
BETA = math.exp(-C * H)
LR = H**2 * (1 + BETA) / 2
ZEROS, ONES = torch.zeros(2, D, dtype=torch.float64)[0], torch.ones(D, dtype=torch.float64)
THERMOSTAT_MASS = 1 / (0.1 * C**2)


def potential(theta):
    return (theta**4 / 4 + theta).sum() + theta.prod()


def hamiltonian(z):
    return potential(z[:D]) + z[D : 2 * D].square().sum() / 2


def coupling(speed):
    return torch.kron(SKEW.double(), torch.diag(speed))


def thermostat_curl(z):
    column = torch.cat([ZEROS, z[D:-1], ZEROS[:1]]) / (THERMOSTAT_MASS * D)
    upper = torch.outer(column, torch.cat([ZEROS, ZEROS, ONES[:1]]))
    return torch.nn.functional.pad(coupling(ONES), (0, 1, 0, 1)) + upper - upper.T


FRICTION = torch.diag(torch.cat([ZEROS, C * ONES]))
CASES = {
    "sgld": (SGLD, {"lr": H}, Recipe(potential, torch.eye(D)), 2),
    "sgrld": (
        SGRLD,
        {"lr": H, "metric": wavy_metric},
        Recipe(potential, lambda z: torch.diag(wavy_metric(z))),
        2,
    ),
    "sghmc": (
        SGHMC,
        {"lr": LR, "momentum": BETA},
        Recipe(hamiltonian, FRICTION, coupling(ONES)),
        4,
    ),
    "sghmc_euler": (
        SGHMC,
        {"lr": LR, "momentum": BETA, "integrator": "euler"},
        Recipe(hamiltonian, FRICTION, coupling(ONES)),
        4,
    ),
    "sgrhmc": (
        SGRHMC,
        {"lr": LR, "momentum": BETA, "metric": wavy_metric},
        Recipe(
            hamiltonian,
            lambda z: torch.diag(torch.cat([ZEROS, C * wavy_metric(z[:D])])),
            lambda z: coupling(wavy_metric(z[:D]).sqrt()),
        ),
        4,
    ),
    "sgnht": (
        SGNHT,
        {"lr": LR, "momentum": BETA},
        Recipe(
            lambda z: hamiltonian(z) + THERMOSTAT_MASS * D * (z[-1] - C) ** 2 / 2,
            torch.nn.functional.pad(FRICTION, (0, 1, 0, 1)),
            thermostat_curl,
        ),
        5,
    ),
}


def optimizer_step(make, options, z, noise):
    """One step from the state z = (θ, ρ, friction), with the given noise."""
    theta = z[:D].clone().requires_grad_()
    sampler = make([theta], num_data=1, fused=False, **options)
    theta.grad = torch.func.grad(potential)(z[:D])
    sampler.step()  # creates the state, which is then overwritten
    theta.detach().copy_(z[:D])
    state = sampler.state[theta]
    if len(z) > D:
        state["momentum_buffer"].copy_(-z[D : 2 * D] / H)
    if len(z) > 2 * D:
        state["thermostat"] = (z[-1] - C) * H
    with generic_noise(lambda *_: [noise]):
        sampler.step()
    parts = [theta.detach()]
    if len(z) > D:
        parts.append(-state["momentum_buffer"] * H)
    if len(z) > 2 * D:
        parts.append(state["thermostat"][None] / H + C)
    return torch.cat(parts)


@pytest.mark.parametrize("name", CASES)
def test_optimizers_have_the_recipes_drift_and_diffusion(name):
    make, options, recipe, size = CASES[name]
    for z in torch.randn(5, size, dtype=torch.float64):
        still = optimizer_step(make, options, z, ZEROS)
        torch.testing.assert_close((still - z) / H, recipe.drift(z), rtol=2e-3, atol=2e-3)
        kicks = torch.stack([optimizer_step(make, options, z, e) - still for e in torch.diag(ONES)])
        root = recipe._terms(z[None])[1].reshape(size, size)
        torch.testing.assert_close(kicks.T @ kicks / (2 * H), root @ root.T, rtol=2e-3, atol=2e-3)


def test_seed_fixes_the_draws_and_spares_the_global_generator():
    recipe, before = Recipe(lambda z: z @ z, torch.eye(2), SKEW), torch.get_rng_state()
    first, second = (recipe.sample([0, 0], 0.1, num_draws=5, warmup=0, seed=1) for _ in range(2))
    assert first.equal(second)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(
    ("diffusion", "curl", "message"),
    [
        ([[1.0, 2.0], [2.0, 1.0]], None, "positive semi-definite, but has the eigenvalue -1"),
        (torch.eye(2) + SKEW, None, "must be symmetric"),
        (torch.eye(2), torch.eye(2), "skew-symmetric"),
        (torch.eye(2), lambda z: torch.outer(z, z), "skew-symmetric"),
        (torch.diag, None, "positive semi-definite"),  # only once the chain has moved below zero
        (torch.eye(3), None, r"must be \[2, 2\]"),
        (torch.ones(2), None, "square matrix"),
    ],
)
def test_matrices_that_break_the_recipe_are_refused(diffusion, curl, message):
    with pytest.raises(ValueError, match=message):
        Recipe(lambda z: z @ z, diffusion, curl).sample(torch.ones(50, 2), 0.1, seed=0)


def test_limits():
    recipe = Recipe(lambda z: z @ z, torch.eye(2))
    with pytest.raises(ValueError, match="from 1 to 256"):
        recipe.sample(torch.zeros(10**6), 0.1)
    with pytest.raises(bdl.DivergenceError, match=r"at step \d+: lower step_size"):
        recipe.sample(torch.ones(2), 1e3)
