"""A healthy chain passes, and each planted fault is named."""

import re

import pytest
import torch
from torch import nn

import bdl
from bdl.diagnostics import Thermometer, check_chain
from bdl.optim import SGHMC, SGLD

ROWS, FEATURES = 400, 20
X = torch.randn(ROWS, FEATURES, generator=torch.Generator().manual_seed(0))
Y = X.sum(1) + torch.randn(ROWS, generator=torch.Generator().manual_seed(1))


def regression(make, lr, *, batch=ROWS, burn_in=200, thin=20, samples=60, seed=0):
    model = nn.Linear(FEATURES, 1, bias=False)
    sampler = make(model.parameters(), lr, num_data=ROWS, prior_std=10.0, seed=seed)
    ensemble, thermometer = (
        bdl.Ensemble(model),
        Thermometer(sampler, model, every=5, burn_in=burn_in),
    )
    ensemble.follow(sampler, burn_in, thin)
    for _ in range(burn_in + thin * samples):
        rows = slice(None) if batch == ROWS else torch.randint(ROWS, (batch,))
        model.weight.grad = ((X[rows] @ model.weight.detach()[0] - Y[rows]) @ X[rows])[None] / batch
        sampler.step()
    return ensemble, thermometer


def verdict_on(*args, **options):
    ensemble, thermometer = regression(*args, **options)
    return check_chain(ensemble, X[:50], thermometer)


@pytest.mark.parametrize("make", [SGLD, SGHMC])
@pytest.mark.parametrize("seed", range(3))
def test_healthy(make, seed):
    verdict = verdict_on(make, 0.1, seed=seed)
    assert verdict, str(verdict)
    assert re.match(
        r"No problem found.*\n\(60 samples in 1 chain, R-hat 1\.\d\d, effective", str(verdict)
    )


def test_healthy_chains_together():
    merged = bdl.Ensemble.merge([regression(SGLD, 0.1, samples=30, seed=s)[0] for s in range(3)])
    verdict = check_chain(merged, X[:50])
    assert verdict, str(verdict)
    assert "temperature not measured" in str(verdict)


def test_step_too_large():
    verdict = verdict_on(SGLD, 1.0)
    assert list(verdict.problems) == ["hot"]
    pattern = r"- weight runs at (\d\.\d) times the target temperature: lower lr or raise the batch"
    curvatures = torch.linalg.eigvalsh(X.T @ X / ROWS)
    expected = (1 / (1 - curvatures / 2)).mean().item()
    assert float(re.search(pattern, str(verdict))[1]) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(("make", "lr"), [(SGLD, 0.1), (SGHMC, 0.01)])
def test_heavy_minibatch_noise(make, lr):
    assert list(verdict_on(make, lr, batch=10).problems) == ["hot"]


@pytest.mark.parametrize(("make", "lr"), [(SGLD, 0.05), (SGHMC, 0.01)])
def test_burn_in_too_short(make, lr):
    assert "raise burn_in" in verdict_on(make, lr, burn_in=0, thin=10).problems["burn_in"]


def test_too_few_samples_and_slow_mixing():
    assert list(verdict_on(SGLD, 0.1, samples=10).problems) == ["too_few"]
    assert "mixing" in verdict_on(SGLD, 0.02, burn_in=600, thin=1).problems


def test_chains_stuck_in_different_modes():
    parts = []
    for seed, start in enumerate((-1.0, 1.0)):
        model = nn.Linear(1, 1, bias=False)
        nn.init.constant_(model.weight, start)
        sampler = SGLD(model.parameters(), 0.05, num_data=100, seed=seed)
        parts.append(bdl.Ensemble(model))
        parts[-1].follow(sampler, 50, 10)
        for _ in range(650):
            weight = model.weight.detach()
            model.weight.grad = 4 * weight * (weight**2 - 1)
            sampler.step()
        assert check_chain(parts[-1], torch.ones(1, 1))  # alone, each looks fine
    assert list(check_chain(bdl.Ensemble.merge(parts), torch.ones(1, 1)).problems) == ["modes"]
