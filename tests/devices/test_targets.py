"""Targets, and the methods that take one, on a device."""

import math

import numpy as np
import pyro
import pytest
import torch
from torch.distributions import Normal, constraints

import bdl
from tests.devices import standin
from tests.devices.families import assert_on, assert_same, short_runs

pytestmark = short_runs
Y = [0.5, 1.0, 1.5, 1.0]  # With unit noise and a flat prior, the mean's posterior is N(1, 1/4).
LOG_EVIDENCE = math.log(math.pi / 2) / 2 - 0.25


def squares(mean, y):
    return -(y - mean).square() / 2


def mean_target(device, init=0.0):
    y = torch.tensor(Y, device=device)
    return bdl.Target(lambda v: squares(v["mu"], y).sum(), {"mu": init})


def from_data(y, init=0.0, log_prior=lambda v: 0.0):
    return bdl.Target.from_data(log_prior, lambda v, y: squares(v["mu"], y), (y,), {"mu": init})


@pytest.mark.parametrize("init", [0, [0.0] * 4, np.zeros(4), torch.zeros(4)])
def test_a_start_on_the_cpu_follows_the_data(gpu, init):
    for target in mean_target(gpu, init), from_data(torch.tensor(Y, device=gpu), init):
        flat = target.flat()
        assert_same(gpu, flat.log_prob(flat.init), torch.tensor(-2.25))


def test_arrays_follow_a_start_on_the_device(gpu):
    target = from_data(np.array(Y), torch.zeros((), device=gpu))
    assert_same(gpu, target.log_prob(target.init), torch.tensor(-2.25))


def test_levels_and_counts_follow_a_start_on_the_device(gpu):
    def likelihood(v, d):
        return squares((2 * v["a"])[d["group"]], d["count"])

    data = {"group": ["b", "a", "b"], "count": [1, 2, 3]}
    target = bdl.Target.from_data(
        lambda v: 0.0, likelihood, data, {"a": torch.zeros(2, device=gpu)}
    )
    assert target.labels == {"a": [("a", "b")]}
    assert_same(gpu, target.log_prob(target.init), torch.tensor(-7.0))
    assert_same(gpu, target.codes("a", ["b"]), torch.tensor([1]))


def test_a_device_without_float64_warns_of_unix_times(gpu):
    data = 1.7e9 + np.arange(4), torch.tensor(Y, device=gpu)
    with pytest.warns(UserWarning, match="float32 is too coarse for data.0."):
        bdl.Target.from_data(lambda v: 0.0, lambda v, t, y: v["b"] * t * y, data, {"b": 0})


def test_matrices_and_dependent_bounds(gpu):
    supports = {
        "m": constraints.positive_definite,
        "x": lambda v: constraints.interval(0, v["m"][0, 0]),
    }
    init = {"m": torch.eye(2, device=gpu), "x": 0.5}
    flat = bdl.Target(lambda v: v["x"] * v["m"].sum(), init, supports).flat()
    points = flat.init + torch.randn(3, 4, device=gpu) / 2
    assert_on(gpu, flat.log_probs(points))
    assert_same(gpu, flat.unconstrain(flat.constrain(points)), points.cpu())


def test_float64_data_stay_on_a_device_that_has_it():
    with standin.device(float64=True) as device:
        target = from_data(torch.tensor(Y, device=device).double(), torch.zeros(()).double())
        assert (target.init["mu"].device, target.init["mu"].dtype) == (device, torch.float64)


def test_data_leave_the_device_only_with_a_warning(gpu):
    y, centre = torch.tensor(Y, device=gpu), torch.zeros(4)
    with pytest.warns(UserWarning, match="runs on the CPU.*log_prob fails there"):
        assert from_data(y, centre, lambda v: squares(v["mu"], centre).sum()).init["mu"].is_cpu
    with pytest.warns(UserWarning, match="runs on the CPU.*init is float64"):
        assert from_data(y, centre.double()).init["mu"].dtype == torch.float64


def test_a_density_that_mixes_devices_is_refused(gpu):
    y, centre = torch.tensor(Y, device=gpu), torch.zeros(4)
    with pytest.raises(ValueError, match=r"the data are on mps:0.*on one device"):
        bdl.Target(lambda v: v["mu"] @ y + v["mu"] @ centre, {"mu": centre})


def test_a_density_that_does_its_own_copying_stays_on_the_cpu(gpu):
    y = torch.tensor(Y, device=gpu)
    target = bdl.Target(lambda v: squares(v["mu"].to(gpu), y).sum().cpu(), {"mu": 0.0})
    assert target.init["mu"].is_cpu


def test_a_pyro_model_takes_arrays_beside_device_tensors(gpu):
    def model(x, y):
        slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 1.0))
        noise = pyro.sample("noise", pyro.distributions.HalfNormal(1.0))
        with pyro.plate("rows", 4, subsample_size=2) as rows:
            pyro.sample("y", pyro.distributions.Normal(slope * x[rows], noise), obs=y[rows])

    flat = bdl.Target.from_pyro(model, np.ones(4), torch.tensor(Y, device=gpu)).flat()
    expected = bdl.Target.from_pyro(model, np.ones(4), Y).flat().log_prob(torch.ones(2))
    point = torch.ones(2, device=gpu)
    assert_same(gpu, flat.log_prob(point), expected)
    assert_on(gpu, flat.constrain(point[None]), flat.log_prob(point, flat.draw_rows(1)[0][0]))


def assert_posterior(device, draws, effective):
    """`effective` is a cautious count of the independent draws."""
    assert_on(device, dict(draws), dict(draws.stats))
    assert abs(draws["mu"].mean() - 1) < 4 * 0.5 / effective**0.5
    assert abs(draws["mu"].std() / 0.5 - 1) < 4 / (2 * effective) ** 0.5


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bdl.mcmc.hmc, {"max_steps": 3}),
        (bdl.mcmc.mclmc, {"max_steps": 3}),
        (bdl.mcmc.metropolis, {}),
        (bdl.mcmc.sgmcmc, {"lr": 0.2, "sampler": bdl.optim.SGLD, "batch_size": 3}),
    ],
)
def test_batched_chains(gpu, method, options):
    target = from_data(torch.tensor(Y, device=gpu))
    assert_posterior(gpu, method(target, 15, 20, 16, seed=0, **options), effective=30)


def test_a_pyro_model_with_summed_sites_and_missing_rows(gpu):
    def model(y):
        shift = pyro.sample("shift", pyro.distributions.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", pyro.distributions.Bernoulli(logits=shift))
            pyro.sample("y", pyro.distributions.Normal(z + shift, 1.0), obs=y, obs_mask=~y.isnan())

    y, points = torch.tensor([1.0, torch.nan, 2]), torch.randn(3, 2)
    flat = bdl.Target.from_pyro(model, y.to(gpu)).flat()
    expected = bdl.Target.from_pyro(model, y).flat().log_probs(points)
    assert_same(gpu, flat.log_probs(points.to(gpu)), expected)
    assert_on(gpu, flat.constrain(points.to(gpu))["z"])


def test_nuts(gpu):
    draws = bdl.mcmc.nuts(mean_target(gpu), 4, 12, 2, seed=0, max_steps=3, mass="dense")
    assert_on(gpu, dict(draws), dict(draws.stats))


def test_metropolis_with_a_proposal(gpu):
    draws = bdl.mcmc.metropolis(
        mean_target(gpu), 5, 0, 2, seed=0, proposal=lambda v: {"mu": Normal(v["mu"], 1)}
    )
    assert_on(gpu, dict(draws), dict(draws.stats))


def test_gibbs_moves_plain_numbers_to_the_tensors(gpu):
    conditionals = {
        "scale": bdl.mcmc.MetropolisStep(lambda v: -v["scale"], constraint=constraints.positive),
        "mu": lambda v, generator: 1 + torch.randn((), device=gpu, generator=generator) / 2,
    }
    init = {"scale": 1.0, "mu": torch.zeros((), device=gpu)}
    assert_posterior(gpu, bdl.mcmc.gibbs(conditionals, init, 40, 2, 1, seed=0), effective=40)


def test_gibbs_finds_the_device_of_a_density(gpu):
    y = torch.tensor(Y, device=gpu)
    conditionals = {
        "shift": lambda v, generator: Normal(v["mu"].mean(), 1),
        "mu": bdl.mcmc.MetropolisStep(lambda v: squares(v["mu"] + v["shift"], y).sum()),
    }
    assert_on(gpu, dict(bdl.mcmc.gibbs(conditionals, {"shift": 0.0, "mu": Y}, 2, 1, 1, seed=0)))


def test_gibbs_moves_all_its_plain_blocks_to_the_data(gpu):
    y = torch.tensor(Y, device=gpu)
    block = bdl.mcmc.MetropolisStep(lambda v: squares(v["a"] + v["b"], y).sum())
    assert_on(
        gpu, dict(bdl.mcmc.gibbs({"a": block, "b": block}, {"a": Y, "b": Y}, 2, 1, 1, seed=0))
    )


def test_a_seed_also_fixes_a_gpu_that_only_the_users_function_knows(gpu, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    centre, before = torch.zeros((), device=gpu), torch.mps.get_rng_state()
    conditionals = {"mu": lambda v, generator: Normal(centre, 1.0)}
    first, again, other = (bdl.mcmc.gibbs(conditionals, {"mu": 0.0}, 5, 0, 1, s) for s in (0, 0, 1))
    assert first["mu"].equal(again["mu"])
    assert not first["mu"].equal(other["mu"])
    assert torch.mps.get_rng_state().equal(before)


def test_a_seed_fixes_the_draws_and_spares_the_stream(gpu):
    target, before = mean_target(gpu), torch.mps.get_rng_state()
    first, again, other = (bdl.mcmc.metropolis(target, 5, 0, seed=s)["mu"] for s in (0, 0, 1))
    assert first.equal(again)
    assert not first.equal(other)
    assert torch.mps.get_rng_state().equal(before)


@pytest.mark.parametrize("family", ["meanfield", "lowrank", "fullrank"])
def test_advi(gpu, family):
    fit = bdl.vi.advi(mean_target(gpu, [0.0] * 4), family, seed=0, rank=1, max_steps=30)
    assert fit.elbo == pytest.approx(2 * math.log(2 * math.pi), abs=0.1)
    assert_on(gpu, dict(fit.sample(3)))


def test_a_flow_and_bbvi(gpu):
    y = torch.tensor(Y, device=gpu)
    switched = bdl.Target(
        lambda v: squares(v["mu"] + v["on"], y).sum(),
        {"mu": 0.0, "on": 0.0},
        {"on": constraints.boolean},
    )
    flow = bdl.vi.advi(mean_target(gpu, [0.0] * 4), "flow", seed=0, max_steps=3)
    assert_on(gpu, dict(flow.sample(3)), dict(bdl.vi.bbvi(switched, 0, max_steps=3).sample(3)))


def test_vis(gpu):
    fit = bdl.vi.vis(mean_target(gpu), 1, seed=0, max_steps=10)
    assert fit.elbo == pytest.approx(LOG_EVIDENCE, abs=0.1)
    assert_on(gpu, dict(fit.sample(3)), fit.refinement.step_size)


def test_laplace(gpu):
    fit = bdl.laplace.approximate(mean_target(gpu), seed=0)
    assert fit.log_evidence == pytest.approx(LOG_EVIDENCE, abs=1e-4)
    assert_same(gpu, [fit.mode["mu"], fit.covariance], [torch.tensor(1.0), torch.tensor([[0.25]])])
    assert_posterior(gpu, fit.sample(400, seed=0), effective=400)


def test_draws(gpu, tmp_path):
    values = torch.randn(2, 20, 2)
    draws = bdl.Draws({"w": values.to(gpu)})
    assert str(draws.summary()) == str(bdl.Draws({"w": values}).summary())
    assert draws.probability(lambda v: v["w"][0] > 0) == (values[..., 0] > 0).float().mean()
    assert_on(gpu, draws.predict(lambda v: Normal(v["w"], 1), seed=0))
    draws.save(tmp_path / "draws.safetensors")
    assert bdl.Draws.load(tmp_path / "draws.safetensors")["w"].equal(values)
    assert np.array_equal(draws.to_arviz()["posterior"]["w"], values)
    assert all(plot().axes for plot in (draws.plot_trace, draws.plot_autocorrelation))
    assert draws.plot_pairs().axes
