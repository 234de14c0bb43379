"""Draws and simulation-based calibration, on a device."""

import math

import pytest
import torch
from torch.distributions import Normal

import bdl
from tests.devices.families import assert_on, assert_same


@pytest.mark.filterwarnings("ignore:.*NaN or infinite")
def test_draws_with_labels_and_gaps(gpu):
    values = torch.randn(2, 12, 2)
    values[0, 3, 1] = math.nan
    here, there = (bdl.Draws({"a": v}, labels={"a": [[7, 9]]}) for v in (values, values.to(gpu)))
    assert_same(gpu, there.summary()["a[9]"], here.summary()["a[9]"])
    assert_same(gpu, *(d.probability(lambda v: v["a"] > 0) for d in (there, here)))
    assert_on(gpu, there.predict(lambda v: Normal(v["a"][0], 1.0), seed=0))


def test_simulation_based_calibration(gpu):
    prior = {"mu": Normal(torch.zeros((), device=gpu), 1.0)}

    def fit(y):
        return bdl.Draws({"mu": Normal(y / 2 + 9, 1.0).sample((2, 10))})

    result = bdl.diagnostics.sbc(prior, lambda v: Normal(v["mu"], 1.0), fit, 5, seed=0)
    assert not result.failures
    assert result.problems["mu"] == ("biased high",)
