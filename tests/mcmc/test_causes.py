"""Warnings name the true cause of trouble, and stay silent without one."""

import math
import random
import warnings

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import Target
from bdl._inference import causes
from bdl._inference.batched import BatchedDensity
from bdl.mcmc import MetropolisStep, gibbs, hmc, mclmc, metropolis, nuts, sgmcmc
from tests.mcmc.support import assert_posterior, short_runs

pytestmark = short_runs

COUNTS = torch.arange(20.0).sin().mul(400).round() + 1e5


def on_line(log_prob, start=0.0):
    return Target(lambda v: log_prob(v["x"]), {"x": start})


def random_walk(log_prob, start=0.0):
    return metropolis(on_line(log_prob, start), 60, 100, 2, seed=0)


def own_proposal(log_prob, start=0.0, scale=2.0):
    target = on_line(log_prob, start)
    return metropolis(target, 60, 0, 1, 0, proposal=lambda v: {"x": D.Normal(v["x"], scale)})


def within_gibbs(log_prob, start=0.0, scale=2.0):
    step = MetropolisStep(lambda state: log_prob(state["x"]), scale=scale)
    return gibbs({"x": step}, {"x": start}, 60, 0, 1, seed=0)


each_metropolis = pytest.mark.parametrize("sample", [random_walk, own_proposal, within_gibbs])


def warning_of(sample, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        sample(*args, **options)
    assert [warning.filename for warning in seen] in ([], [__file__])
    return "".join(str(warning.message) for warning in seen)


def mistaken(x):
    return -x * x / 2 + (float("one") if x > 1 else 0)


def half_normal(x, beyond=-math.inf):
    return torch.where(x < 0, -x * x / 2, beyond)


def large_counts(a):
    return D.Poisson(a.exp()).log_prob(COUNTS.to(a)).sum()


def probed(target, points):
    flat = target.flat()
    return flat, BatchedDensity(flat.log_prob, points[:8], gradient=False, fixed_shapes=False)


@each_metropolis
def test_a_bug_is_counted_and_quoted(sample):
    message = warning_of(sample, mistaken)
    line = mistaken.__code__.co_firstlineno + 1
    assert "ValueError: could not convert string to float: 'one'" in message
    assert f"(in mistaken, test_causes.py line {line}). If that is a bug" in message


def test_the_tally_counts_the_points_of_the_method_and_not_of_a_probe():
    points = torch.tensor([[0.0], [2.0], [3.0]])
    density = BatchedDensity(lambda z: mistaken(z[0]), points * 0, gradient=False)
    assert density(points)[0].tolist() == density.values(points).tolist() == [0, *[-math.inf] * 2]
    assert density.failures.counts == {"bug": 2}


@pytest.mark.parametrize(("edge", "reported"), [(1.0, True), (9.0, False)])
def test_a_failed_factorisation_is_reported_only_where_it_cuts_the_posterior(edge, reported):
    target = on_line(lambda x: -x * x / 2 + 0 * torch.linalg.cholesky((edge - x).view(1, 1)).sum())
    points = torch.linspace(-3, min(edge - 0.01, 3), 200)[:, None]
    flat, density = probed(target, points)
    density(points + 20)
    message = "".join(causes.explain(flat, density, points, troubled=False))
    assert ("LinAlgError" in message and "bug" not in message) if reported else not message


def test_proposals_outside_a_support_are_no_failure():
    def model():
        scale = pyro.sample("x", pyro.distributions.HalfNormal(1.0))
        pyro.sample("y", pyro.distributions.Normal(0.0, scale), obs=torch.tensor(0.3))

    def wide(values):
        return {"x": D.Normal(values["x"], 2.0)}

    positive = Target(lambda v: -v["x"], {"x": 1.0}, {"x": constraints.positive})
    for target in (Target.from_pyro(model), positive, on_line(D.Exponential(1.0).log_prob, 1.0)):
        assert "log_prob" not in warning_of(metropolis, target, 30, 0, 1, 0, proposal=wide)


@each_metropolis
def test_nan_is_not_taken_for_zero_in_silence(sample):
    assert "NaN" in warning_of(sample, lambda x: half_normal(x, math.nan), -1.0)


@pytest.mark.parametrize(
    ("log_prob", "start"),
    [(half_normal, -1.0), (lambda x: 3 * x.log() - 2 * x, 1.0)],
    ids=["an intended wall", "NaN where the density has fallen to zero"],
)
def test_a_random_walk_that_mixes_says_nothing_of_a_harmless_edge(log_prob, start):
    assert not warning_of(metropolis, on_line(log_prob, start), 400, 100, 32, seed=0, thin=4)


def test_an_intended_wall_does_not_hide_one_of_nan():
    def log_prob(x):
        return torch.where(x > -1, half_normal(x, math.nan), -math.inf)

    assert "x = 0: it is still high there, and just beyond, log_prob is NaN" in warning_of(
        random_walk, log_prob, -0.5
    )


def test_a_wall_between_two_variables_names_both_and_no_other(device):
    def log_prob(v):
        return torch.where(v["alpha"] + v["beta"] < 1, -v["mu"].square().sum(), -torch.inf)

    init = {"mu": torch.zeros(3, device=device), "alpha": 0.2, "beta": 0.2}
    torch.manual_seed(0)
    points = torch.rand(400, 5, device=device)
    points = points[points[:, 3:].sum(1) < 1]
    wall = causes.find_wall(*probed(Target(log_prob, init), points), points)
    assert list(wall.places) == ["alpha", "beta"]
    assert sum(float(place.split("=")[1]) for place in wall.places.values()) == pytest.approx(
        1, abs=1e-3
    )


def test_the_methods_without_rejection_name_a_wall():
    target = on_line(half_normal, -1.0)
    message = warning_of(mclmc, target, 40, 30, seed=0, max_steps=4)
    assert "a wall at x = 0" in message
    assert "biases its draws" in message
    assert "target_accept" not in message
    with pytest.raises(bdl.DivergenceError, match="a wall at x = 0"):
        sgmcmc(target, lr=0.05, seed=0)
    with pytest.raises(bdl.DivergenceError, match=r"at 1 point.*float: 'one'"):
        sgmcmc(on_line(mistaken, -1.0), chains=1, lr=0.05, seed=0)


@pytest.mark.parametrize("beyond", [-math.inf, math.nan])
def test_nuts_takes_a_wall_for_no_divergence(beyond):
    with pytest.warns(bdl.ConvergenceWarning, match="paths ended where the density") as seen:
        draws = nuts(on_line(lambda x: half_normal(x, beyond), -1.0), 15, 20, 1, 0, max_steps=16)
    assert "target_accept" not in str(seen[0].message)
    assert draws.stats["blocked"].any()
    assert not draws.stats["diverging"].any()


def test_nuts_takes_a_step_that_explodes_for_no_wall():
    target = on_line(lambda x: -x * x / 2 - 1e9 * x.relu() ** 2, -1.0)
    stats = nuts(target, 15, 0, 1, seed=0, max_steps=16).stats
    assert stats["diverging"].any()
    assert not stats["blocked"].any()


@pytest.mark.parametrize("fit", [hmc, bdl.vi.advi, bdl.laplace.approximate])
def test_inference_mode_is_named(fit):
    target = on_line(lambda x: -x * x / 2)
    with torch.inference_mode(), pytest.raises(ValueError, match="inference mode turns"):
        fit(target, seed=0)


def test_a_divergence_names_float32_only_where_it_is_coarse():
    def error_of(log_prob, start, lr):
        with pytest.raises(bdl.DivergenceError, match="smaller lr") as raised:
            sgmcmc(on_line(log_prob, start), seed=0, lr=lr)
        return str(raised.value)

    start = COUNTS.mean().log()
    assert "float32 is too coarse" in error_of(large_counts, start, 1e-3)
    assert "coarse" not in error_of(large_counts, start.double(), 1e-3)
    assert "coarse" not in error_of(lambda x: -x * x / 2, 0.0, 10.0)


@each_metropolis
def test_float32_is_named_and_float64_mends_it(sample):
    options = {} if sample is random_walk else {"scale": 1e-3}
    start = COUNTS.mean().log()
    assert "float32 is too coarse" in warning_of(sample, large_counts, start, **options)
    assert "float" not in warning_of(sample, large_counts, start.double(), **options)


@pytest.mark.parametrize(
    ("log_prob", "start"),
    [(lambda x: (1e8 - x * x / 2) - 1e8, 0.0), (lambda x: -(((x - 1.7e9) / 100) ** 2) / 2, 1.7e9)],
    ids=["cancellation", "a time stamp"],
)
def test_float32_is_named_in_a_run_that_mixes_well(log_prob, start):
    message = warning_of(metropolis, on_line(log_prob, start), 300, 200, 32, seed=0, thin=4)
    assert "float32 is too coarse" in message
    assert "R-hat" not in message


@given(size=st.integers(1, 30), power=st.integers(19, 22), seed=st.integers(0, 99))
def test_rounding_noise_is_that_of_the_gap_between_floats(size, power, seed):
    torch.manual_seed(seed)
    point, spread = torch.randn(2, size)
    density = BatchedDensity(
        lambda z: (1.5 * 2**power + z.sum() * 1000) - 1.5 * 2**power,
        point[None],
        gradient=False,
        vectorise=False,
    )
    noise = causes.rounding_noise(density, point / 100, spread.abs() + 1)
    assert 0.3 < noise / (2 ** (power - 23) / math.sqrt(12)) < 2


def test_a_rough_density_is_not_blamed_on_float32():
    point = torch.zeros(1)
    density = BatchedDensity(
        lambda z: (z * 300).floor().sin().sum(), point[None], gradient=False, vectorise=False
    )
    assert causes.rounding_noise(density, point, point + 1) > causes.HARMFUL_NOISE
    assert causes.coarseness(density, point, point + 1) is None


OWN_GENERATOR = np.random.default_rng(0)
NOISES = {
    "torch": lambda: torch.randn(()),
    "numpy": lambda: OWN_GENERATOR.normal(),
    "fresh generator": lambda: np.random.default_rng().normal(),
    "python": lambda: random.gauss(0, 1),
    "rare": lambda: float(OWN_GENERATOR.random() < 1e-9),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_never_shared_by_chains_or_frozen(name):
    points = torch.zeros(4, 1)
    density = BatchedDensity(lambda z: z.sum() + 1e-3 * NOISES[name](), points, gradient=False)
    assert (density.random, density.route) == (True, "loop")
    values = torch.cat([density(points)[0], density(points)[0]])
    assert len(values.unique()) == (1 if name == "rare" else 8)


def test_a_random_density_is_refused_or_named_where_it_does_harm():
    def noisy(x):
        return -x * x / 2 + torch.randn(())

    for sample in (hmc, mclmc):
        with pytest.raises(ValueError, match="log_prob is random"):
            sample(on_line(noisy), seed=0)
    assert "log_prob is random" in warning_of(within_gibbs, noisy)
    assert "random" not in warning_of(sgmcmc, on_line(noisy), 10, 0, 1, seed=0, lr=0.1)


def test_a_pseudo_marginal_walk_is_exact():
    rng = np.random.default_rng(0)

    def estimate(x):
        x = x.item()
        sd = 1 + 0.3 * math.tanh(x)  # noise that was frozen or redrawn would tilt the draws
        return -x * x / 2 + sd * rng.normal() - sd**2 / 2

    assert_posterior(metropolis(on_line(estimate), 2500, 200, 4, seed=0)["x"], 0, 1)


def test_nuts_names_a_missing_constraint():
    with pytest.raises(ValueError, match="lacks its entry in constraints"):
        nuts(on_line(D.Exponential(1.0).log_prob), 10, 40, seed=0)


def test_a_chain_that_rounding_has_frozen_names_float32():
    stamp = Target(lambda v: -((v["t"] - 1.7e9) ** 2) / 2, {"t": 1.7e9})
    assert "float32 is too coarse for t" in warning_of(sgmcmc, stamp, 30, 0, seed=0, lr=0.1)
