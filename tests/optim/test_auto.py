"""`lr="auto"` as a part of the sampler's interface."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

import bdl
from bdl import _monitoring
from bdl.optim import SGHMC, SGLD, SGNHT, SGRLD, CyclicalLR, _fused, _generic, _options
from bdl.optim._bundle import Bundle
from bdl.optim._rules import Coefficients, Rule, langevin
from tests.helpers import every_variant, flat, small_loss, small_net, train
from tests.optim.noise import generic_noise, kernel_noise
from tests.optim.test_resume import through_a_file


@pytest.fixture
def short_tunings(monkeypatch):
    monkeypatch.setattr(_options, "FEWEST_TUNE_STEPS", 10)


def auto(model, make=SGHMC, **options):
    options = {"num_data": 50, "prior_std": 1.0, "seed": 0} | options
    return make(model.parameters(), "auto", **options)


def pull(sampler, steps, curvature=1.0, noise=0.0):
    for _ in range(steps):
        for param in sampler.param_groups[0]["params"]:
            param.grad = curvature * param.detach() + noise * torch.randn_like(param)
        sampler.step()


@every_variant
@pytest.mark.usefixtures("short_tunings")
@pytest.mark.parametrize(("dtype", "fused"), [(torch.float32, False), (torch.bfloat16, True)])
def test_every_copy_continues_bit_for_bit(make, dtype, fused, device):
    def pickled(model, sampler):
        return pickle.loads(pickle.dumps((model, sampler)))

    def loaded(model, sampler):
        resumed = make((twin := copy.deepcopy(model)).parameters(), 1.0, num_data=1)
        resumed.load_state_dict(through_a_file(sampler.state_dict()))
        return twin, resumed

    def start():
        return (model := small_net(dtype, device)), auto(model, make, tune_steps=10, fused=fused)

    model, sampler = start()
    # Every step is taken by a new copy: the tuning, its end, and the first look after it.
    for renew in [loaded, pickled, loaded, lambda *parts: copy.deepcopy(parts)] * 6:
        model, sampler = renew(model, sampler)
        train(model, sampler, 1)
    twin, unbroken = start()
    assert train(twin, unbroken, 24).equal(flat(model))
    torch.testing.assert_close(sampler.state_dict()["state"], unbroken.state_dict()["state"])


@every_variant
@pytest.mark.usefixtures("short_tunings")
def test_both_paths_agree(make, device):
    def run(device, fused):
        model = small_net(device=device)
        return train(model, auto(model, make, tune_steps=15, fused=fused), 30).cpu()

    with generic_noise(kernel_noise):
        generic = run(device, False)
    torch.testing.assert_close(run("cpu", True), generic, rtol=0, atol=1e-3)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 5000), min_size=1, max_size=3), st.booleans())
def test_sums_of_any_sizes(sizes, has_metric):
    x, g, before, m = ([torch.rand(size).double() for size in sizes] for _ in range(4))
    expected = []
    for weight, grad, previous, metric in zip(x, g, before, m, strict=True):
        whole, metric = grad + weight / 2, metric if has_metric else 1
        terms = metric * whole**2, metric * (whole - previous) ** 2, weight**2
        expected.append(torch.stack(terms).sum(1))
    for path in (_fused, _generic):
        bundle = Bundle(Rule(langevin), Coefficients(0, 0, 0.5), 0, x, [0] * len(x), x, g)
        bundle.previous_grads = copy.deepcopy(before)
        torch.testing.assert_close(path.reduce(bundle, m * has_metric), torch.stack(expected))
        torch.testing.assert_close(bundle.previous_grads[-1], whole)


@pytest.mark.usefixtures("short_tunings")
@pytest.mark.parametrize("make", [SGLD, SGHMC])
def test_step_sizes_mean_what_lr_means_and_a_schedule_multiplies_them(make):
    model = small_net(torch.float64)
    sampler = auto(model, make, tune_steps=20)
    schedule = LambdaLR(sampler, lambda step: 0.5 if step <= 20 else 0.125)
    train(model, sampler, 20, schedule)
    halved = sampler.step_sizes()
    schedule.step()
    steps = sampler.step_sizes()
    assert steps == pytest.approx({name: step / 4 for name, step in halved.items()})
    assert _monitoring.settings(sampler).items() >= {
        (f"sampler/lr/{name}", step) for name, step in steps.items()
    }
    assert "sampler/lr" not in _monitoring.settings(sampler)

    twin = copy.deepcopy(model)
    pairs = zip(twin.parameters(), steps.values(), strict=True)
    groups = [{"params": [param], "lr": step} for param, step in pairs]
    numeric = make(groups, 1.0, num_data=50, prior_std=1.0, seed=0)
    for group in numeric.param_groups:
        group["num_steps"] = 20
    for state in sampler.state.values():
        state.get("momentum_buffer", torch.ones(1)).zero_()
    torch.testing.assert_close(train(model, sampler, 5), train(twin, numeric, 5))


@pytest.mark.usefixtures("short_tunings")
def test_cycles_do_not_disturb_the_tuning():
    model, twin = small_net(), small_net()
    sampler, cycling = auto(model, tune_steps=25), auto(twin, tune_steps=25)
    (ensemble := bdl.Ensemble(twin)).follow(cycling)
    schedule = CyclicalLR(cycling, 10, explore=0.8)
    assert train(model, sampler, 25).equal(train(twin, cycling, 25, schedule))
    train(twin, cycling, 15, schedule)
    assert ensemble.steps == [29, 30, 39, 40]


@pytest.mark.parametrize(
    ("options", "burn_in", "end"),
    [({}, 0, 1000), ({}, 500, 500), ({}, 5000, 5000), ({"tune_steps": 300}, 5000, 300)],
)
@pytest.mark.filterwarnings("error")
def test_the_tuning_takes_the_burn_in(options, burn_in, end):
    sampler = auto(model := small_net(), **options)
    bdl.Ensemble(model).follow(sampler, burn_in)
    assert (sampler.adapts_until, sampler.tuning, sampler.exploring) == (end, True, True)


def test_the_tuning_outlasts_a_learned_metric():
    assert auto(small_net(), SGRLD, adapt_steps=700).tune_during(500) == 700


def test_nothing_is_kept_or_measured_during_the_tuning():
    sampler = auto(model := small_net(), tune_steps=200)
    thermometer = bdl.diagnostics.Thermometer(sampler, every=10, witnesses=0)
    with pytest.warns(UserWarning, match="until step 200, .* although burn_in is 50"):
        (ensemble := bdl.Ensemble(model)).follow(sampler, burn_in=50, thin=10)
    for _ in range(230):
        sampler.zero_grad()
        sampler.step(lambda: small_loss(model).backward())
    assert ensemble.steps == [210, 220, 230]
    assert not sampler.exploring
    assert not thermometer.read()


@pytest.mark.parametrize("default", ["auto", 0.01])
def test_a_numeric_group_keeps_its_step_beside_an_auto_one(default):
    own, other, alone = (torch.ones(3, requires_grad=True) for _ in range(3))
    groups = [{"params": [own], "lr": 0.01}, {"params": [other], "lr": "auto"}]
    sampler, plain = (
        SGNHT(groups, default, num_data=9, seed=0),
        SGNHT([alone], 0.01, num_data=9, seed=0),
    )
    other.grad = torch.ones(3)
    pull(sampler, 10), pull(plain, 10)
    assert own.equal(alone)
    assert (other != 1).all()
    assert [group["format_version"] for group in sampler.param_groups] == [1, 2]


@pytest.mark.usefixtures("short_tunings")
@pytest.mark.parametrize("change", ["unfreeze", "heat"])
def test_it_tunes_again_for_a_new_tensor_or_after_temperature_zero(change):
    model = small_net()
    model[0].requires_grad_(change != "unfreeze")
    sampler = auto(model, tune_steps=20, temperature=float(change != "heat"))
    train(model, sampler, 25)
    model.requires_grad_()
    sampler.param_groups[0]["temperature"] = 1.0
    with pytest.warns(UserWarning, match="tunes again until step 45"):
        train(model, sampler, 19)
    assert sampler.exploring
    train(model, sampler, 1)
    assert not sampler.exploring
    assert all(sampler.step_sizes().values())


@pytest.mark.usefixtures("short_tunings")
def test_a_tensor_that_misses_the_end_of_the_tuning_keeps_moving():
    sampler = auto(model := small_net(), tune_steps=40)
    train(model, sampler, 39)
    model[0].bias.grad = None
    sampler.step()
    steps = sampler.step_sizes()
    train(model, sampler, 12)
    assert sampler.step_sizes() == steps


@pytest.mark.parametrize("make", [SGLD, SGHMC])
@pytest.mark.parametrize(("noise", "later"), [(0.0, {"curvature": 50.0}), (0.5, {"noise": 5.0})])
def test_a_chain_that_outgrows_its_steps_cuts_them_and_says_so(make, noise, later):
    theta = torch.ones(5, requires_grad=True)
    sampler = make([theta], "auto", tune_steps=200, num_data=100, seed=0)
    pull(sampler, 200, noise=noise)
    (tuned,) = sampler.step_sizes().values()
    pull(sampler, 100, noise=noise)
    assert not sampler.distortions()
    assert list(sampler.step_sizes().values()) == [tuned]
    pull(sampler, 300, **later)
    with pytest.warns(UserWarning, match="raise burn_in"):
        assert list(sampler.distortions()) == ["step_outgrown"]
    assert max(sampler.step_sizes().values()) < tuned / 4
    assert theta.abs().max() < 1


def test_a_bias_before_batch_norm_stays_near_the_stored_statistics():
    x = torch.randn(200, 4)
    y = (x[:, 0] + torch.randn(200) / 2 > 0).long()
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))
    sampler = SGHMC(model.parameters(), "auto", tune_steps=200, num_data=200, seed=0)
    for rows in torch.randint(200, (260, 50)):
        sampler.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        sampler.step()
    assert (model.eval()(x).argmax(1) == y).float().mean() > 0.75


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_a_target_is_tuned_in_its_warm_up():
    target = bdl.Target(lambda p: -(p["x"] / 100).square().sum() / 2, {"x": torch.zeros(20)})
    draws = bdl.mcmc.sgmcmc(target, 300, 300, chains=2, seed=0, lr="auto", progress=False)
    assert draws["x"].std().item() == pytest.approx(100, rel=0.15)
    with pytest.raises(ValueError, match="warmup of at least 200"):
        bdl.mcmc.sgmcmc(target, warmup=50, lr="auto")


def test_bad_input():
    model = small_net()
    with pytest.raises(ValueError, match='lr must be a number or "auto"'):
        SGLD(model.parameters(), "Auto", num_data=1)
    with pytest.raises(ValueError, match="tune_steps must be at least 200"):
        auto(model, tune_steps=5)
    sampler = SGLD(model.parameters(), 0.1, num_data=1)
    sampler.param_groups[0]["lr"] = "auto"
    with pytest.raises(ValueError, match="when you build the sampler"):
        sampler.step()
    with pytest.raises(bdl.DivergenceError, match="data and loss are finite"):
        pull(auto(model), 1, curvature=torch.nan)
