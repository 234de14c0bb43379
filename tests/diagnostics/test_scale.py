"""The verdict tests the loss's scale, says what it assumes, and can be inconclusive."""

import math
import re

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl.diagnostics import Reading, Thermometer, check_chain
from bdl.likelihoods import Categorical, Gaussian
from tests.ensemble.test_ensemble import filled

ROWS, BATCH = 400, 50


def sample(model, x, y, likelihood, loss, *, lr, num_data=ROWS, steps=24):
    sampler = bdl.optim.SGHMC(
        [*model.parameters(), *likelihood.parameters()], lr, num_data=num_data, prior_std=1.0
    )
    ensemble = bdl.Ensemble(model, likelihood=likelihood)
    ensemble.follow(sampler)
    thermometer = Thermometer(sampler, model)
    for _ in range(steps):
        rows = torch.randint(ROWS, (BATCH,))
        sampler.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        sampler.step()
    return ensemble, thermometer


def assert_scale(verdict, expected):
    ratio, error = map(float, re.search(r"loss (\S+) ± ([\d.e-]+)", str(verdict)).groups())
    assert abs(ratio - expected) < 4 * error
    assert "scale reads" not in str(verdict), "it is inconclusive"
    assert ("scale" in verdict.problems) == (expected != 1)
    assert not verdict.assumes


@pytest.mark.parametrize(
    ("loss", "num_data", "expected"),
    [
        (Gaussian(1).loss, ROWS, 1),
        (lambda output, y: (output - y).square().sum() / 2, ROWS, BATCH),
        (lambda output, y: (output - y).square().sum() / 2, ROWS / BATCH, 1),
        (F.mse_loss, ROWS, 2),
        (Gaussian(1).loss, ROWS / BATCH, 1 / BATCH),
    ],
    ids=["right", "summed", "summed and counted so", "no half", "batches counted"],
)
def test_regression(loss, num_data, expected, device):
    x = torch.randn(ROWS, 10, device=device)
    y, model = x.sum(1, keepdim=True) + torch.randn_like(x[:, :1]), nn.Linear(10, 1).to(device)
    ensemble, thermometer = sample(model, x, y, Gaussian(1), loss, lr=2e-4, num_data=num_data)
    before, state = model.weight.clone(), torch.get_rng_state()
    assert_scale(check_chain(ensemble, (x, y), thermometer, data=(x, y)), expected)
    assert model.weight.equal(before)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(("loss", "expected"), [(Categorical().loss, 1), (F.cross_entropy, 1 / 16)])
def test_pixels_with_batch_norm_and_dropout(loss, expected):
    x = torch.randn(ROWS, 2, 4, 4)
    y = (x[:, 0] > x[:, 1]).long()
    model = nn.Sequential(nn.Conv2d(2, 8, 1), nn.BatchNorm2d(8), nn.Dropout(), nn.Conv2d(8, 2, 1))
    ensemble, thermometer = sample(model, x, y, Categorical(), loss, lr=1e-3)
    model.eval()
    data = DataLoader(TensorDataset(x, y), BATCH, shuffle=True)
    verdict = check_chain(ensemble, (x[:9], y[:9]), thermometer, data=data)
    assert_scale(verdict, expected)
    assert expected == 1 or "mean over tokens, pixels" in verdict.problems["scale"]


def test_sampled_noise_and_what_cannot_be_tested():
    x, likelihood = torch.randn(ROWS, 3), Gaussian()
    y = 3 * x[:, 0]
    ensemble, thermometer = sample(nn.Linear(3, 1), x, y, likelihood, likelihood.loss, lr=1e-3)
    assert_scale(check_chain(ensemble, x, thermometer, data=TensorDataset(x, y)), 1)
    assert "pass a Thermometer" in check_chain(ensemble, x, data=(x, y)).problems["inconclusive"]
    assert "assumes that the loss is a mean" in str(check_chain(ensemble, x, thermometer))
    assert "under ten readings" in check_chain(ensemble, x, thermometer).problems["inconclusive"]
    with pytest.raises(ValueError, match="cannot be an iterator"):
        check_chain(ensemble, x, thermometer, data=iter([(x, y)]))
    with pytest.raises(ValueError, match="needs targets"):
        check_chain(ensemble, x, thermometer, data=x)


@pytest.mark.parametrize(
    ("reading", "status"),
    [
        (Reading(1.1, 0.2), "pass"),
        (Reading(50, 20, 1.0, 0.01), "pass"),
        (Reading(50, 20), "inconclusive"),
        (Reading(1, 20), "inconclusive"),
        (Reading(0.2, 0.3), "inconclusive"),
        (Reading(math.nan, math.nan), "inconclusive"),
        (Reading(math.nan, math.nan, 1.0, 0.01), "inconclusive"),
        (Reading(50, 2), "fail"),
    ],
)
def test_a_temperature_that_is_not_known_is_no_pass(reading, status):
    verdict = check_chain(filled(nn.Linear(1, 1), 100)[0], torch.randn(5, 1), {"weight": reading})
    assert (verdict.status, bool(verdict)) == (status, status == "pass")
    assert ("inconclusive" in str(verdict)) == (status == "inconclusive")


def test_clipping_fails_the_verdict_also_after_a_reload(tmp_path):
    x, model = torch.randn(ROWS, 10), nn.Linear(10, 1)
    sampler = bdl.optim.SGHMC(model.parameters(), 0.001, num_data=ROWS, prior_std=1.0)
    ensemble = bdl.Ensemble(model, directory=tmp_path / "d")
    ensemble.follow(sampler, thin=5)

    def run():
        for _ in range(200):
            sampler.zero_grad()
            Gaussian(0.1).loss(model(x), x.sum(1)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            sampler.step()

    with pytest.warns(UserWarning, match="clip"):
        run()
    ensemble.save(tmp_path / "e")
    merged = bdl.Ensemble.merge([bdl.Ensemble.load(tmp_path / "e", model)])
    for found in (merged, bdl.Ensemble(model, directory=tmp_path / "d")):
        assert "clipped" in check_chain(found, x[:5]).problems


def test_a_loader_that_drops_its_last_batch():
    x = torch.randn(ROWS, 10)
    y, likelihood = x.sum(1), Gaussian(1)
    ensemble, thermometer = sample(nn.Linear(10, 1), x, y, likelihood, likelihood.loss, lr=2e-4)
    data = DataLoader(TensorDataset(x, y), 210, shuffle=True, drop_last=True)
    assert_scale(check_chain(ensemble, x, thermometer, data=data), 1)


def test_noise_that_still_drifts_fails_the_verdict():
    ensemble = bdl.Ensemble(model := nn.Linear(1, 1), likelihood=Gaussian())
    for step in range(100):
        model.reset_parameters()
        nn.init.constant_(ensemble.likelihood.log_std, -step / 50)
        ensemble.add()
    assert "likelihood's own" in check_chain(ensemble, torch.randn(5, 1)).problems["mixing"]
