import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl import ConvergenceWarning, Target
from bdl._inference import microcanonical
from bdl.mcmc import mclmc
from tests.mcmc.support import QUICK, assert_posterior, short_runs
from tests.mcmc.test_samplers import known_target, standard_normal

pytestmark = short_runs
BIAS = 0.04


@pytest.mark.parametrize("mass", ["auto", "diagonal"])
def test_known_posterior(mass, device):
    target, parts = known_target(device, simplex=mass == "auto")
    draws = mclmc(target, **QUICK, mass=mass)
    assert (draws["x"].dtype, draws["x"].device.type) == (torch.float64, device.type)
    for name, part in parts.items():
        assert_posterior(draws[name], part.mean.cpu(), part.variance.cpu(), BIAS)
    assert 1e-4 < draws.stats["energy_error"].mean() < 2.5e-3


@pytest.mark.parametrize("size", [1, 120])
def test_a_distant_badly_scaled_gaussian_in_float32(size):
    sd = torch.logspace(-2, 2, size)
    target = Target(lambda v: -((v["x"] - 5) / sd).square().sum() / 2, {"x": torch.zeros(size)})
    standard = (mclmc(target, **QUICK | {"warmup": 300})["x"] - 5) / sd
    assert_posterior(standard[..., :: size // 4 + 1], 0, 1, BIAS)
    assert standard.square().mean().item() == pytest.approx(1, abs=BIAS + 0.08 / size**0.5)


@given(size=st.integers(2, 50), seed=st.integers(0, 99))
def test_the_energy_error_is_of_third_order_and_the_speed_stays_one(size, seed):
    def density(x):
        return -x.cosh().sum(1), -x.sinh()

    torch.manual_seed(seed)
    state = microcanonical.start(density, torch.randn(64, size, dtype=torch.float64))
    scale, errors = torch.ones(size, dtype=torch.float64), []
    for step in (0.001 * size, 0.0005 * size):  # short enough for the leading order to show
        moved, error = microcanonical.advance(density, state, scale.new_full((64,), step), scale, 1)
        errors.append(error.sum())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)
    torch.testing.assert_close(moved.velocity.norm(dim=1), scale.new_ones(64))


def test_a_seed_fixes_the_draws_and_leaves_the_generator_alone():
    state, target = torch.get_rng_state(), standard_normal()
    assert mclmc(target, 10, 20, seed=3)["x"].equal(mclmc(target, 10, 20, seed=3)["x"])
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("log_prob", "warmup", "message"),
    [
        (lambda x: -x.square().sum() / 2 - 1e7, 50, "use float64"),
        (lambda x: -x.square().sum() * 50, 0, "times its target"),
        (lambda x: (4 - x.square()).clamp(min=0).sign().log().sum() - x.sum(), 50, "divergences"),
    ],
    ids=["coarse dtype", "no warm-up", "a wall"],
)
def test_doubtful_draws_are_never_silent(log_prob, warmup, message):
    target = Target(lambda v: log_prob(v["x"]), {"x": torch.zeros(3)})
    with pytest.warns(ConvergenceWarning, match=message):
        mclmc(target, 50, warmup, seed=0, max_steps=8)
