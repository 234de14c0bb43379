import math
from unittest import mock

import pytest
import torch
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bdl
from bdl.diagnostics import autocorrelation, convergence, ess, mcse, r_hat, series


def autoregressive(chains, draws, width, rho):
    values = torch.randn(chains, draws, width, dtype=torch.float64)
    for t in range(1, draws):
        values[:, t] = rho * values[:, t - 1] + math.sqrt(1 - rho**2) * values[:, t]
    return values


def assert_mean(values, expected, bias=0.0):
    assert abs(values.mean() - expected) < bias * expected + 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("scale", [1.0, 1e-20])
def test_known_autoregression(scale, device):
    draws = scale * autoregressive(4, 2000, 30, rho=0.6).to(device)
    size = 8000 * (1 - 0.6) / (1 + 0.6)
    assert_mean(ess(draws), size, bias=0.02)
    assert_mean(ess(draws, method="mean"), size, bias=0.02)
    assert_mean(mcse(draws), scale / size**0.5, bias=0.01)
    assert_mean(autocorrelation(draws)[2], 0.36, bias=0.01)
    assert r_hat(draws).max() < 1.01
    assert ess(draws).device.type == device.type


def test_classic_r_hat_is_the_textbook_formula():
    draws = torch.randn(3, 50, dtype=torch.float64) + torch.arange(3)[:, None]
    between, within = 50 * draws.mean(1).var(), draws.var(1).mean()
    expected = (49 / 50 + between / (50 * within)).sqrt()
    torch.testing.assert_close(r_hat(draws, method="classic"), expected)


@given(
    chains=st.integers(2, 4),
    count=st.integers(8, 81),
    decimals=st.sampled_from([0, 9]),
    rho=st.sampled_from([-0.8, 0, 0.6, 0.99]),
)
def test_the_diagnostics_agree_with_arviz(chains, count, decimals, rho):
    draws = autoregressive(chains, count, 5, rho).exp().round(decimals=decimals)
    draws[0, 0] += 1  # ArviZ has no answer for a constant
    values = draws.movedim(-1, 0).numpy()
    with mock.patch.object(series, "_VALUES_AT_ONCE", 100):
        pairs = [
            (r_hat(draws), array_stats.rhat(values)),
            (ess(draws), array_stats.ess(values)),
            (ess(draws, method="mean"), array_stats.ess(values, method="mean")),
            (ess(draws, method="tail"), array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
            (mcse(draws), array_stats.mcse(values)),
            (autocorrelation(draws[:1]).T, array_stats.autocorr(values[:, 0])),
        ]
    for ours, theirs in pairs:
        assert ours.numpy() == pytest.approx(theirs, rel=1e-9, abs=1e-12)


def test_single_and_constant_chains():
    assert r_hat(torch.randn(1, 401) + torch.linspace(0, 5, 401)) > 1.3
    assert r_hat(torch.ones(2, 20)) == 1
    assert r_hat(torch.ones(2, 20, 0)).shape == (0,)
    assert r_hat(torch.ones(2, 20) * torch.tensor([[1], [2]])) > 100
    for diagnostic in (ess, mcse, autocorrelation):
        assert diagnostic(torch.ones(2, 20)).isfinite().all()


@given(scale=st.floats(1e-3, 1e3), shift=st.floats(-10, 10))
def test_units_do_not_matter(scale, shift):
    draws = torch.randn(2, 41, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(ess(draws * scale + shift), ess(draws))
    torch.testing.assert_close(mcse(draws * scale + shift), mcse(draws) * scale)


def test_an_ensembles_predictions_are_split_by_chain():
    model, draws, parts = nn.Linear(1, 1, bias=False), torch.randn(2, 30) + 1, []
    for chain in (draws[0], draws[1, 5:]):
        parts.append(bdl.Ensemble(model))
        for value in chain:
            nn.init.constant_(model.weight, value)
            parts[-1].add()
    result = convergence(bdl.Ensemble.merge(parts), torch.ones(3, 1), transform=torch.exp)
    assert result.autocorrelation.shape == (25, 3, 1)
    torch.testing.assert_close(result.r_hat[0, 0], r_hat(draws[:, 5:].exp()))
    torch.testing.assert_close(result.mcse[0, 0], mcse(draws[:, 5:].exp()))


def test_bad_draws():
    with pytest.raises(ValueError, match=r"draws\[None\]"):
        r_hat(torch.randn(100))
    with pytest.raises(ValueError, match="NaN"):
        ess(torch.full((2, 10), math.nan))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_are_out_of_range(unit):
    draws = torch.randn(4, 20, dtype=torch.float64)
    torch.testing.assert_close(mcse(unit * draws) / unit, mcse(draws))
    for function in (ess, autocorrelation, lambda x: r_hat(x, method="classic")):
        torch.testing.assert_close(function(unit * draws), function(draws))


def test_a_constant_whose_mean_is_rounded_and_no_quantity_at_all():
    draws = torch.full((4, 20), 0.1, dtype=torch.float64)
    assert r_hat(draws, method="classic") == 1
    assert (autocorrelation(draws) == 1).all()
    assert ess(torch.zeros(4, 20, 0), method="tail").shape == (0,)
