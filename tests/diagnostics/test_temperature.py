from unittest import mock

import pytest
import torch

from bdl.diagnostics import Thermometer, temperature
from bdl.optim import SGHMC, SGLD, CyclicalLR
from tests.helpers import VARIANTS, run_chains, small_net, train


@pytest.mark.parametrize(
    ("name", "mean"), [*((name, 300.0) for name in VARIANTS), ("sgld", 0.0), ("sgrhmc_metric", 0.0)]
)
def test_a_correct_chain_reads_one(name, mean, device):
    make = VARIANTS[name]
    theta = torch.full((2000,), mean, device=device, requires_grad=True)
    sampler = make([("theta", theta)], 0.03, num_data=20, temperature=3.0, weight_decay=0.5, seed=0)
    thermometer = Thermometer(sampler, every=5, burn_in=200)
    run_chains(sampler, theta, lambda x: x / 2 - mean, 1000, 200)
    reading = thermometer.read()["theta"]
    assert reading.configurational_error < 0.06  # or a factor of √2 could hide
    assert abs(reading.configurational - 1) < 0.02 + 4 * reading.configurational_error
    if "momentum" in sampler.defaults:
        assert abs(reading.kinetic - 1) < 0.02 + 4 * reading.kinetic_error < 0.06
        assert thermometer.latest()["kinetic"]["theta"] == pytest.approx(
            3, rel=4 * (2 / 2000) ** 0.5
        )
    else:
        assert reading.kinetic is None


def test_the_known_bias_of_a_large_step_is_read_through_a_closure():
    theta = torch.zeros(2000, requires_grad=True)
    sampler = SGLD([theta], 1.0, num_data=5, seed=0)
    thermometer = Thermometer(sampler, every=1, burn_in=10)
    with mock.patch.object(temperature, "_MAX_HISTORY", 64):
        for _ in range(300):
            sampler.step(lambda: setattr(theta, "grad", theta.detach().clone()))
    (reading,) = thermometer.read().values()
    assert abs(reading.configurational - 2) < 4 * reading.configurational_error < 0.06
    assert len(thermometer._history[theta]) < 64


def test_measuring_leaves_the_chain_alone_and_skips_exploration():
    results = []
    for measured in (False, True):
        model = small_net()
        sampler = SGHMC(model.parameters(), 0.05, num_data=10, seed=0)
        thermometer = Thermometer(sampler, model, every=1)
        if not measured:
            thermometer.remove()
        results.append(train(model, sampler, 40, CyclicalLR(sampler, 10, explore=0.5)))
    assert results[0].equal(results[1])
    assert list(thermometer.read()) == ["0.weight", "0.bias", "2.weight", "2.bias"]
    assert {len(series) for series in thermometer._history.values()} == {20}
