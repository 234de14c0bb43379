import itertools
import math
import warnings

import numpy as np
import pyro
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import ConvergenceWarning, Target
from bdl.vi import advi
from tests.mcmc.support import assert_posterior, short_runs

pytestmark = short_runs

SD = torch.tensor([0.01, 0.3, 1.0, 5.0, 100.0])
MEAN = torch.tensor([3.0, -2.0, 0.0, 50.0, -400.0])
COVARIANCE = SD[:, None] * (0.8 + 0.2 * torch.eye(5)) * SD
LOG_EVIDENCE = -7.0


def gaussian(dtype=torch.float32, device="cpu"):
    exact = D.MultivariateNormal(MEAN.to(device, dtype), COVARIANCE.to(device, dtype))
    return Target(
        lambda v: exact.log_prob(v["x"]) + LOG_EVIDENCE, {"x": torch.zeros_like(exact.loc)}
    )


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        *itertools.product(["fullrank", "lowrank"], [torch.float32, torch.float64]),
        ("flow", torch.float32),  # a flow is slow to fit, and the banana's is in float64
    ],
    ids=str,
)
def test_correlated_gaussian(family, dtype, device, monkeypatch):
    monkeypatch.setattr("bdl.vi._ascent._WINDOW", 40)  # the flow starts at its optimum
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        fit = advi(gaussian(dtype, device), family, seed=0, rank=1)
    assert fit.elbo == pytest.approx(LOG_EVIDENCE, abs=0.05)
    assert fit.elbo < LOG_EVIDENCE + 4 * fit.elbo_error + 1e-3
    assert fit.history[0] < fit.history[-1]
    draws = fit.sample(10_000, seed=0)["x"]
    assert (draws.dtype, draws.device.type) == (dtype, device.type)
    assert_posterior(draws, MEAN, SD**2, bias=0.04 * (family == "flow"))


def test_mean_field_finds_its_known_optimum_and_says_it_is_poor():
    precision = COVARIANCE.double().inverse()
    with pytest.warns(ConvergenceWarning, match=r"approximation is poor \(Pareto k is"):
        fit = advi(gaussian(), seed=0)
    gap = (precision.diagonal().log().sum() - precision.logdet()) / 2
    assert abs(fit.elbo - (LOG_EVIDENCE - gap)) < 4 * fit.elbo_error
    assert_posterior(fit.sample(10_000, seed=0)["x"], MEAN, 1 / precision.diagonal())


def test_constrained_variable_has_the_known_optimum():
    # The best Gaussian for the log of a Gamma(a, b) has variance 1/a and mean log(a/b) - 1/(2a).
    target = Target(
        lambda v: D.Gamma(3.0, 2.0).log_prob(v["r"]), {"r": 1}, {"r": constraints.positive}
    )
    draws = advi(target, seed=0).sample(10_000, seed=0)
    assert_posterior(draws["r"].log(), math.log(1.5) - 1 / 6, 1 / 3, bias=0.04)


def test_a_flow_bends_where_a_gaussian_cannot(monkeypatch):
    monkeypatch.setattr("bdl.vi._ascent._WINDOW", 50)

    def banana(v):
        return D.Normal(0, 1).log_prob(v["x"][0]) + D.Normal(v["x"][0] ** 2, 0.5).log_prob(
            v["x"][1]
        )

    target = Target(banana, {"x": np.zeros(2)})
    flow = advi(target, "flow", seed=0)
    assert advi(target, "fullrank", seed=0).elbo < -0.5 < -0.1 < flow.elbo < 0.01
    assert flow.sample(1)["x"].dtype is torch.float64


@pytest.mark.parametrize("kind", ["data", "pyro"])
def test_minibatches_reach_the_exact_posterior(kind, monkeypatch):
    # The final ELBO would take most of the time, at 10,000 rows for each of its draws.
    monkeypatch.setattr("bdl.vi._joint._PRECISE_ROWS", 500)
    monkeypatch.setattr("bdl.vi._assessment._DRAWS", 1024)
    x = torch.randn(20_000, 2).double() @ torch.tensor([[1.0, 2.0], [0, 1]]).double()
    y = x.sum(1) + torch.randn(20_000)
    start = torch.zeros(2).double()
    sizes = set()

    def log_likelihood(v, x, y):
        sizes.add(len(y))
        return D.Normal(x @ v["w"], 1).log_prob(y)

    def model():
        w = pyro.sample("w", pyro.distributions.Normal(start, 1).to_event(1))
        with pyro.plate("rows", len(y), subsample_size=50) as rows:
            pyro.factor("y", log_likelihood({"w": w}, x[rows], y[rows]))

    if kind == "data":
        target = Target.from_data(
            lambda v: D.Normal(0, 1).log_prob(v["w"]).sum(), log_likelihood, (x, y), {"w": start}
        )
    else:
        target = Target.from_pyro(model)
    fit = advi(target, "fullrank", seed=0, batch_size=50 if kind == "data" else None)
    exact = D.MultivariateNormal(start, precision_matrix=x.T @ x + torch.eye(2))
    mean = exact.covariance_matrix @ x.T @ y
    assert 50 in sizes
    assert fit.elbo == pytest.approx(
        (target.log_prob({"w": mean}) - exact.log_prob(start)).item(), abs=0.05
    )
    assert_posterior(fit.sample(10_000, seed=0)["w"], mean, exact.variance, bias=0.04)


def test_heavy_tails_keep_the_elbo_below_the_evidence():
    fit = advi(Target(lambda v: -2 * (1 + v["x"] ** 2 / 3).log(), {"x": 5}), seed=0)

    def elbo(scale):
        expected = stats.norm(0, scale).expect(lambda x: -2 * np.log1p(x**2 / 3))
        return expected + stats.norm(0, scale).entropy()

    best = max(map(elbo, np.linspace(1.1, 1.4, 7)))
    assert abs(fit.elbo - best) < 0.005 + 4 * fit.elbo_error
    assert best < math.log(integrate.quad(lambda x: (1 + x**2 / 3) ** -2, -np.inf, np.inf)[0])


def test_seeds():
    target = Target(lambda v: -v["x"].cosh(), {"x": 1})
    before = torch.get_rng_state()
    first, same, other = (advi(target, seed=seed) for seed in (1, 1, 2))
    assert first.history == same.history != other.history
    assert first.sample(3, seed=0)["x"].equal(same.sample(3, seed=0)["x"])
    assert torch.get_rng_state().equal(before)


def test_failures_are_never_silent():
    with pytest.warns(ConvergenceWarning, match="had not converged after 3 steps"):
        assert not advi(gaussian(), seed=0, max_steps=3).converged
    forgot = Target(lambda v: v["rate"].log() - v["rate"] - v["mu"] ** 2, {"mu": 0, "rate": 1})
    with pytest.raises(bdl.DivergenceError, match=r"not finite at step \d+, because of 'rate':"):
        advi(forgot, seed=0)
    with pytest.raises(bdl.DivergenceError, match=r"because of 'flat'.*proper prior.$"):
        advi(Target(lambda v: -(v["mu"] ** 2), {"mu": 0, "flat": 1}), seed=0)
    with pytest.raises(ValueError, match="up to 1,000 dimensions"):
        advi(Target(lambda v: -v["x"].square().sum(), {"x": torch.zeros(5000)}), "fullrank")
    with pytest.raises(ValueError, match="'meanfield', 'lowrank'"):
        advi(forgot, "diagonal")


def test_reference_posteriors(reference):
    from experiments.results.vi_reference import compare

    for name in ("kid_score", "gaussian_mixture"):
        result = compare(reference, name, "fullrank")
        assert result["mean"] < 0.1
        assert 0.9 < result["least_sd"] <= result["most_sd"] < 1.1
    assert compare(reference, "kid_score", "meanfield")["least_sd"] < 0.2


def test_a_rough_density_stops_once_the_elbo_has_settled():
    x = torch.linspace(-2, 2, 20)[:, None]

    def log_prob(v):
        fit = D.Normal((x * v["w"] + v["b"]).relu() @ v["o"], 0.1).log_prob(x[:, 0].sin()).sum()
        return fit - sum(part.square().sum() for part in v.values()) / 2

    fit = advi(Target(log_prob, {name: torch.randn(5) / 3 for name in "wbo"}), seed=0)
    assert fit.converged
    assert len(fit.history) < 1000
