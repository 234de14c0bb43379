import math

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

from bdl._inference.pareto import check_weights

COUNT = 4096


def gaussian_weights(size, width=1.0, shift=0.0, count=COUNT):
    """Log ratios for a standard normal posterior, and a fit of this sd and mean in every axis."""
    noise = torch.randn(count, size, generator=torch.Generator().manual_seed(size)).double()
    return (noise.square() - (shift + width * noise).square()).sum(1) / 2


@pytest.mark.parametrize("k", [0.3, 0.9, 5, 500])
def test_a_known_tail_is_recovered(k):
    # The estimate uses the top 3·√n draws, and has a standard error of (1 + k) / √(their number).
    found = check_weights(-k * torch.rand(100_000).double().log()).pareto_k
    # For an absurd tail, the estimator's grid of scales ends short of the true one.
    assert -4 * (1 + k) / 948**0.5 - 0.25 * k * (k > 1) < found - k < 4 * (1 + k) / 948**0.5


@pytest.mark.parametrize("width", [0.3, 0.7, 1.5])
def test_it_agrees_with_arviz_where_nothing_underflows(width):
    logs = gaussian_weights(5, width)
    expected = array_stats.pareto_khat(np.exp(logs.numpy())[None], r_eff=1, tail="right")
    assert check_weights(logs).pareto_k == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.parametrize(("width", "shift"), [(1.0, 0.7), (3.0, 0.0), (0.95, 0.2)])
def test_the_effective_size_has_its_closed_form(width, shift):
    spread = 2 * width**2 - 1
    second_moment = width**2 / math.sqrt(spread) * math.exp(shift**2 / spread)
    found = check_weights(gaussian_weights(1, width, shift, 100_000)).effective_draws
    assert found / 100_000 == pytest.approx(1 / second_moment, rel=0.03)


@pytest.mark.parametrize("size", [1, 2, 10, 50, 200])
def test_bad_fits_fail_and_good_ones_pass(size):
    bad = [{"width": width} for width in (1e-3, 0.1, 3.5, 10, 1e3, 1e8)]
    for settings in bad + [{"shift": shift} for shift in (2, 10, 1e3, 1e8)]:
        assert check_weights(gaussian_weights(size, **settings)).faults, settings
    small = size**-0.5
    for width, shift in [(1, 0), (1 + 1e-9, 0), (0.99, 0.01), (1 - small / 5, 0), (1, small / 2)]:
        assert not check_weights(gaussian_weights(size, width, shift)).faults, (width, shift)


@pytest.mark.parametrize("size", [1, 10, 200])
@pytest.mark.parametrize("fault", ["width", "shift"])
def test_the_worse_the_fit_the_worse_its_check(size, fault):
    steps = (1.1, 1.5, 3, 10, 100, 1e4, 1e6)
    checks = [check_weights(gaussian_weights(size, **{fault: step})) for step in steps]
    effective = [round(check.effective_draws, 6) for check in checks]
    assert effective == sorted(effective, reverse=True)
    assert effective[-1] == pytest.approx(1, abs=0.01)
    heavy = [max(check.pareto_k, 0.7) for check in checks]
    assert heavy == sorted(heavy)
    assert 100 < heavy[-1] < math.inf


@given(st.floats(-1e9, 1e9), st.floats(0.3, 30))
def test_a_common_offset_changes_nothing(offset, width):
    logs = gaussian_weights(3, width, count=500)
    assert check_weights(logs + offset)[:2] == pytest.approx(check_weights(logs)[:2], 1e-3, 1e-3)


@pytest.mark.parametrize("nothing", [-math.inf, math.nan])
@pytest.mark.parametrize("left", [0, 1, 3, 50, 2000, 4090])
def test_draws_without_weight(nothing, left):
    logs = torch.zeros(COUNT)
    logs[left:] = nothing
    check = check_weights(logs)
    assert check.effective_draws == pytest.approx(left)
    assert not math.isnan(check.pareto_k)
    assert bool(check.faults) == (left < 4090)


def test_an_infinite_or_a_lone_huge_weight_fails():
    for top in (math.inf, 30.0):
        assert check_weights(torch.tensor([top] + [0.0] * 999)).faults


@pytest.mark.parametrize("jitter", [0, 1e-7, 1e-3])
def test_the_ties_of_discrete_states_are_no_heavy_tail(jitter):
    logs = torch.tensor([-0.7] * 2000 + [0.0] * 2000 + [0.4] * 96).double()
    assert not check_weights(logs + jitter * torch.randn(COUNT)).faults


def test_a_cluster_under_a_light_tail_is_no_heavy_tail():
    # One discrete state is fitted almost exactly, and a rarer one has log-normal weights.
    logs = torch.cat([0.02 * torch.randn(3700), 0.6 * torch.randn(396)])
    assert not check_weights(logs).faults


def test_a_slight_skew_is_no_heavy_tail():
    # The best Gaussian for the log of a Gamma(10), whose weights are worth 98% of their number.
    noise = torch.randn(100, 1000, generator=torch.Generator().manual_seed(0)).double()
    z = math.log(10) - 0.05 + noise / math.sqrt(10)
    assert sum(bool(check_weights(row).faults) for row in 10 * z - z.exp() + noise**2 / 2) <= 5
