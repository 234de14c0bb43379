import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

import bdl
from bdl.laplace import approximate

POSITIVE = {"x": dist.constraints.positive}


@settings(max_examples=10)
@given(st.integers(1, 5), st.floats(0, 4))
def test_exact_on_a_gaussian_of_any_scales(size, decades):
    scales = torch.logspace(-decades, decades, size, dtype=torch.float64)
    root = scales[:, None] * (torch.randn(size, size).tril(-1) + torch.eye(size))
    exact = dist.MultivariateNormal(scales * 3, scale_tril=root)
    fit = approximate(bdl.Target(lambda v: exact.log_prob(v["x"]) + 7, {"x": 0 * scales}), seed=0)
    torch.testing.assert_close(fit.mode["x"], exact.mean)
    torch.testing.assert_close(fit.covariance, exact.covariance_matrix, rtol=1e-6, atol=1e-12)
    assert (fit.log_evidence, fit.pareto_k) == (pytest.approx(7), 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gamma_gives_stirlings_formula(dtype, device):
    start = {"x": torch.ones((), dtype=dtype, device=device)}
    fit = approximate(bdl.Target(lambda v: 19 * v["x"].log() - v["x"], start, POSITIVE), seed=0)
    assert fit.mode["x"].item() == pytest.approx(20, rel=1e-3)
    assert fit.log_evidence == pytest.approx(
        19.5 * math.log(20) - 20 + math.log(2 * math.pi) / 2, 1e-3
    )
    logs = fit.sample(10_000, seed=0)["x"].log()
    assert (logs.dtype, logs.device.type, fit.names) == (dtype, device.type, ["x"])
    assert logs.var().item() * 20 == pytest.approx(1, abs=4 * math.sqrt(2 / 10_000))


def test_over_a_marginal_that_has_first_derivatives_only():
    y = torch.tensor([1.0, -2, 3, 0.5, 4, -3], dtype=torch.float64)

    def nested(v):
        fit = bdl.laplace.latent_gaussian(
            v["x"] * torch.eye(6).double(), lambda f: dist.Normal(f, 1).log_prob(y).sum()
        )
        return fit.log_marginal - v["x"] / 5

    def direct(v):
        return dist.Normal(0, (v["x"] + 1).sqrt()).log_prob(y).sum() - v["x"] / 5

    found, exact = (
        approximate(bdl.Target(f, {"x": y[0]}, POSITIVE), check_draws=0) for f in (nested, direct)
    )
    torch.testing.assert_close(found.covariance, exact.covariance, rtol=1e-4, atol=0)
    assert found.log_evidence == pytest.approx(exact.log_evidence)


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x: -x[0].square(),
        lambda x: -x.sum().square(),
        lambda x: x[0] - x[1].square(),
        lambda x: x[0].square() - x[1].square(),
        lambda x: dist.Bernoulli(logits=x[0]).log_prob(x.new_ones(())) - x[1].square(),
    ],
    ids=["unused", "ridge", "unbounded", "saddle", "separated"],
)
def test_no_peak_is_an_error(log_prob):
    with pytest.raises(bdl.ConvergenceError, match=r"no peak was found.*x\[\d\]"):
        approximate(
            bdl.Target(lambda v: log_prob(v["x"]), {"x": torch.zeros(2).double()}), max_steps=20
        )


def test_a_poor_fit_warns_and_a_large_one_is_refused():
    target = bdl.Target(lambda v: dist.Cauchy(0, 1).log_prob(v["x"]).sum(), {"x": torch.ones(8)})
    with pytest.warns(bdl.ConvergenceWarning, match="far from Gaussian"):
        approximate(target, seed=0)
    with pytest.raises(ValueError, match="up to 2,000"):
        approximate(bdl.Target(lambda v: -v["x"].square().sum(), {"x": torch.ones(2001)}))


def test_a_sharp_peak_on_a_wide_base_warns():
    # Along x[9] the sd is over twice what the curvature says, and the weights hardly show it.
    def log_prob(v):
        return -v["x"].square().sum() / 2 - (v["x"][9] / 0.3).square().log1p() / 2

    with pytest.warns(bdl.ConvergenceWarning, match=r"along x\[9\], .* 2\.\d times as wide"):
        approximate(bdl.Target(log_prob, {"x": torch.ones(10)}), seed=0)


def centred_hierarchy(y):
    def log_prob(v):
        effects = dist.Normal(v["mean"], v["x"]).log_prob(v["effects"])
        return (effects - (y - v["effects"]).square() / 2).sum() - v["x"].log()

    return bdl.Target(log_prob, {"mean": 0.0, "x": 1.0, "effects": 0 * y}, POSITIVE)


def test_the_local_peak_of_a_centred_hierarchy_is_found_or_its_scale_is_blamed():
    y = torch.linspace(-1, 1, 20)
    y = y / y.square().mean().sqrt()
    # At a peak, the scale x solves x + 1/x = the sd of the data, which must therefore exceed 2.
    fit = approximate(centred_hierarchy(5 + 3 * y), max_steps=100, check_draws=0)
    assert fit.mode["x"].item() == pytest.approx((3 + math.sqrt(5)) / 2, rel=1e-3)
    with pytest.raises(bdl.ConvergenceError, match="drove x toward the end"):
        approximate(centred_hierarchy(5 + y), max_steps=100)
