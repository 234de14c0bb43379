import functools
import math
import warnings
from unittest import mock

import numpy as np
import pyro
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import ConvergenceWarning, Target
from bdl._inference.hamiltonian import HamiltonianKernel
from bdl.mcmc import hmc, metropolis, nuts, sgmcmc
from experiments.results import reference_models
from tests.helpers import every_sampler
from tests.mcmc.support import QUICK, assert_posterior, short_runs

pytestmark = short_runs

SD = torch.tensor([0.01, 10.0], dtype=torch.float64)
COVARIANCE = SD[:, None] * torch.tensor([[1, 0.9], [0.9, 1]]) * SD


def known_target(device="cpu", simplex=True):
    """Badly scaled and correlated, with a skewed positive part. A simplex is most of its cost."""
    on = functools.partial(torch.as_tensor, dtype=torch.float64, device=device)
    parts = {
        "x": D.MultivariateNormal(on([1.0, -20.0]), on(COVARIANCE)),
        "rate": D.Gamma(on(3.0), on(2.0)),
    }
    init, supports = {"x": on([0, 0]), "rate": on(1)}, {"rate": constraints.positive}
    if simplex:
        parts["p"] = D.Dirichlet(on([2.0, 3.0, 5.0]))
        init["p"], supports["p"] = on([0.4, 0.3, 0.3]), constraints.simplex
    return Target(
        lambda v: sum(part.log_prob(v[name]) for name, part in parts.items()), init, supports
    ), parts


@pytest.mark.parametrize(
    ("sample", "simplex", "options"),
    [
        (hmc, True, {}),
        (hmc, False, {"mass": "diagonal"}),
        (hmc, False, {"target_accept": 0.55, "num_draws": 500}),  # leans on the accept step
        (metropolis, False, {"warmup": 1000, "thin": 6}),
        (nuts, False, {"chains": 2, "num_draws": 700, "warmup": 300, "target_accept": 0.8}),
    ],
    ids=["hmc", "diagonal", "large steps", "metropolis", "nuts"],
)
def test_known_posterior(sample, simplex, options, device):
    target, parts = known_target(device, simplex)
    draws = sample(target, **QUICK | options)
    assert (draws["x"].dtype, draws["x"].device.type) == (torch.float64, device.type)
    for name, part in parts.items():
        assert_posterior(draws[name], part.mean.cpu(), part.variance.cpu())
    assert_posterior(draws["x"].cpu() @ (1 / SD), 98, 3.8)


def test_adaptation_finds_the_scales():
    draws = hmc(known_target()[0], **QUICK | {"chains": 4, "warmup": 400})
    assert draws.stats["n_steps"].double().mean() < 8
    assert len(draws.stats["n_steps"].unique()) > 1
    assert 0.88 < draws.stats["acceptance_rate"].mean() < 0.99


def test_a_random_walk_finds_a_distant_ridge_in_the_default_warmup():
    x = torch.linspace(80, 120, 200, dtype=torch.float64)
    y = 26 + 0.6 * x + 18 * torch.arange(200).sin()
    target = Target(
        lambda v: D.Normal(v["w"][0] + v["w"][1] * x, 13).log_prob(y).sum(), {"w": np.zeros(2)}
    )
    design = torch.stack([x**0, x], 1)
    covariance = (design.T @ design).inverse()
    draws = metropolis(target, 2000, seed=0)
    assert_posterior(draws["w"], covariance @ design.T @ y, 169 * covariance.diagonal())


def test_pyro_model_with_a_conjugate_answer():
    def model(counts):
        rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        pyro.deterministic("double", 2 * rate)
        with pyro.plate("rows", len(counts), subsample_size=2) as rows:
            pyro.sample("y", pyro.distributions.Poisson(rate), obs=counts[rows])

    target = Target.from_pyro(model, np.array([3.0, 0, 4, 2, 1]))
    assert_posterior(hmc(target, **QUICK)["double"], 4, 4 / 3)
    draws = sgmcmc(target, **QUICK | {"thin": 8, "chains": 16}, lr=0.01, sampler=bdl.optim.SGLD)
    assert_posterior(draws["rate"], 2, 1 / 3, bias=0.05)


def test_metropolis_on_a_numpy_density():
    target = Target(lambda v: -np.abs(v["x"].numpy()), {"x": 0})
    assert_posterior(metropolis(target, 4000, 300, 4, seed=0)["x"], 0, 2)
    with pytest.raises(ValueError, match=r"no gradient.*use metropolis"):
        hmc(target)


def test_asymmetric_proposal():
    # Without the Hastings correction this would sample Gamma(3, 2), whose mean is 1.5.
    target = Target(lambda v: 3 * v["x"].log() - 2 * v["x"], {"x": 1}, {"x": constraints.positive})
    step = functools.partial(D.LogNormal, scale=torch.tensor(1.0), validate_args=False)
    draws = metropolis(target, 3500, 50, 2, 0, proposal=lambda v: {"x": step(v["x"].log())})
    assert_posterior(draws["x"], 2, 1)
    with pytest.raises(
        ValueError, match=r"proposal for 'x' must be a torch distribution over shape \[\]"
    ):
        metropolis(target, proposal=lambda v: {"x": D.Normal(torch.ones(2), 1)})


def test_discrete_variable():
    exact = D.Binomial(6, 0.3)
    target = Target(lambda v: exact.log_prob(v["k"].float()), {"k": 1}, {"k": exact.support})
    draws = metropolis(target, 1500, 20, 2, 0, proposal=lambda v: {"k": D.Poisson(2.5)})
    assert draws["k"].dtype is torch.int64
    assert_posterior(draws["k"], exact.mean, exact.variance)
    with pytest.raises(ValueError, match="'k' is discrete"):
        hmc(target)


@every_sampler
def test_stochastic_gradients_on_minibatches(make):
    y = np.linspace(-1, 3, 50)
    target = Target.from_data(
        lambda v: -5 * v["mu"].square().sum(),
        lambda v, y: -(y[:, None] - v["mu"]).square().sum(1) / 2,
        (y,),
        {"mu": torch.zeros(8)},
    )
    momentum = make([torch.zeros(1)], 0.1, num_data=1).defaults.get("momentum", 0)
    options = {
        "lr": 0.02 * (1 - momentum),
        "batch_size": 25,
        "thin": 8,
        "warmup": 400,
        "num_draws": 100,
        "chains": 4,
    }
    draws = sgmcmc(target, **QUICK | options, sampler=make)
    # The elements share only their minibatches, so each serves as a chain, and costs much less.
    # The step inflates the variance by 1.2%, and the minibatches by 2.8%.
    assert_posterior(draws["mu"].mT.flatten(0, 1), 50 / 60, 1 / 60, bias=0.04)


def standard_normal():
    return Target(lambda v: -v["x"].square().sum() / 2, {"x": [0.0, 0.0]})


@pytest.mark.parametrize("sample", [hmc, nuts, metropolis, functools.partial(sgmcmc, lr=0.1)])
def test_seeds(sample):
    target, before = standard_normal(), torch.get_rng_state()
    first, same, other = (sample(target, 10, 5, 2, seed)["x"] for seed in (1, 1, 2))
    assert first.shape == (2, 10, 2)
    assert first.equal(same)
    assert (first != other).all()
    assert (first[0] != first[1]).all()
    assert torch.get_rng_state().equal(before)


def test_a_good_run_is_silent_and_bad_ones_are_not():
    with warnings.catch_warnings(action="error"):
        hmc(standard_normal(), 1000, 200, seed=0)
    with pytest.warns(ConvergenceWarning, match=r"R-hat is .* for x\[\d\].*\(ESS\) is \d+ for"):
        metropolis(standard_normal(), 30, 0, seed=0)
    with pytest.warns(ConvergenceWarning, match="too few to judge"):
        hmc(standard_normal(), 3, 0, 1, seed=0)

    def funnel(v):
        return -(v["v"] ** 2) / 18 - 4 * v["v"] - v["x"].square().sum() / v["v"].exp() / 2

    with pytest.warns(ConvergenceWarning, match=r"\d+ of the draws had divergences"):
        draws = hmc(
            Target(funnel, {"v": 0, "x": [0] * 8}), **QUICK, target_accept=0.6, max_steps=16
        )
    assert draws.stats["diverging"].any()


def test_ctrl_c_keeps_the_draws_so_far():
    step = HamiltonianKernel.step

    def interrupted(kernel, warming_up):
        if kernel._count == 50:
            raise KeyboardInterrupt
        return step(kernel, warming_up)

    hmc = functools.partial(bdl.mcmc.hmc, compile=False)
    whole = hmc(standard_normal(), 40, 20, seed=0)
    with mock.patch.object(HamiltonianKernel, "step", interrupted):
        with pytest.warns(UserWarning, match="interrupted: keeping 30 draws"):
            assert hmc(standard_normal(), 40, 20, seed=0)["x"].equal(whole["x"][:, :30])
        with pytest.raises(KeyboardInterrupt):  # during warm-up there is nothing to keep
            hmc(standard_normal(), 40, 60, seed=0)


def test_bad_calls():
    def unconstrained(v):
        return D.Exponential(1.0).log_prob(v["x"]) - v["x"] ** 2

    with pytest.raises(ValueError, match="lacks its entry in constraints"):
        metropolis(Target(unconstrained, {"x": 1}), 100, 10, seed=0)
    with pytest.raises(TypeError, match=r"wrap it as bdl\.Target"):
        hmc(unconstrained)
    with pytest.raises(ValueError, match="gradient for x is not finite"):
        hmc(Target(lambda v: -v["x"].abs().sqrt(), {"x": 0}))
    with pytest.raises(ValueError, match="chains must be at least 1"):
        hmc(standard_normal(), chains=0)
    with pytest.raises(ValueError, match=r"batch_size needs a target made by Target\.from_data"):
        sgmcmc(standard_normal(), lr=0.1, batch_size=3)
    with pytest.raises(bdl.DivergenceError, match="smaller lr"):
        sgmcmc(standard_normal(), lr=math.exp(5))


@pytest.mark.parametrize("name", ["eight_schools", "gaussian_mixture"])
def test_reference_posteriors_at_the_defaults(name, reference):
    result = reference_models.compare(reference, name)
    assert result["ess"] >= 2000
    assert max(result["mean"], result["sd"]) < 0.1


@pytest.mark.parametrize("name", ["gp_poisson", "gp_regression", "kid_score"])
def test_reference_posteriors_from_many_short_chains(name, reference):
    """As many draws as the experiment takes, from eight times its chains."""
    target, standardise = reference_models.load(reference, name)
    series = standardise(hmc(target, reference_models.MODELS[name][1] // 8, 200, 32, seed=0))
    assert bdl.diagnostics.ess(series).min() >= 2000
    assert series.mean((0, 1)).abs().max() < 0.1
    assert (series.std((0, 1)) - 1).abs().max() < 0.1
