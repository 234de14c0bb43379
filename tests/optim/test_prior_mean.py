import copy
import functools
import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bdl
from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD
from tests.helpers import (
    ROOT,
    assert_moments,
    every_sampler,
    flat,
    run_chains,
    small_loss,
    small_net,
    train,
)
from tests.stored.prior_means import OPTIONS

both_paths = pytest.mark.parametrize("fused", [True, False], ids=["fused", "generic"])


def centres(sampler):
    params = (param for group in sampler.param_groups for param in group["params"])
    return torch.cat([sampler.state[param]["prior_mean"].flatten() for param in params])


def other_net(**options):
    model = small_net(**options)
    for param in model.parameters():
        nn.init.normal_(param)
    return model


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@both_paths
@pytest.mark.parametrize(
    ("make", "lr"),
    [
        (SGLD, 0.02),
        (functools.partial(SGHMC, momentum=0.5), 0.1),
        (functools.partial(SGNHT, momentum=0.5), 0.05),
        (functools.partial(SGRLD, adapt_steps=0), 0.02),
        (functools.partial(SGRHMC, momentum=0.5, adapt_steps=0), 0.1),
    ],
    ids=["sgld", "sghmc", "sgnht", "sgrld", "sgrhmc"],
)
def test_the_posterior_of_a_linear_model(make, lr, fused, device):
    """Each weight is a regression of its own, with a prior mean of its own."""
    x, y = torch.tensor([[1.0, -0.5, 0.5, 0.7], [2.0, 0.3, 1.0, 1.5]]).tolist()
    xx, xy = sum(a * a for a in x), sum(a * b for a, b in zip(x, y, strict=True))
    centre, prior_std = torch.linspace(1, 5, 4000, device=device), 0.7
    theta = centre.clone().requires_grad_()
    options = {"prior_std": prior_std, "prior_mean": "initial", "seed": 0, "fused": fused}
    sampler = make([theta], lr, num_data=len(x), **options)
    moments = run_chains(sampler, theta, lambda w: (xx * w - xy) / len(x), 600, 300)
    variance = 1 / (xx + prior_std**-2)
    assert_moments(moments, variance * (xy + centre / prior_std**2), variance)


@both_paths
@pytest.mark.parametrize(("make", "lr"), [(SGNHT, 0.01), (SGHMC, "auto")])
def test_the_chain_is_one_around_zero_that_has_been_moved(make, lr, fused, device):
    """Also in the steps that it sets, its thermostat, its padding row and its temperature."""

    def run(shift, prior_mean):
        table = nn.Embedding(5, 30, padding_idx=1, device=device, dtype=torch.float64)
        table.weight.data.copy_(shift)
        options = {"prior_std": 0.3, "prior_mean": prior_mean, "seed": 0, "fused": fused}
        sampler = make(table.parameters(), lr, num_data=10, **options)
        thermometer, rows = bdl.diagnostics.Thermometer(sampler, table, every=1), [0, 2, 3]
        readings = []
        for _ in range(25):
            sampler.zero_grad()
            (table.weight - shift)[rows].sub(0.5).square().sum().backward()
            sampler.step()
            readings.append(thermometer.latest()["configurational"]["weight"])
        return table.weight - shift, readings, sampler.step_sizes()

    shift = 10 * torch.randn(5, 30, device=device, dtype=torch.float64)
    moved = run(shift, "initial")
    torch.testing.assert_close(moved, run(0 * shift, None))
    assert not moved[0][1].any()


@both_paths
@given(
    size=st.sampled_from([1, 7, 1025, 40_000]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16, torch.float16]),
    is_transposed=st.booleans(),
    decay=st.floats(0.1, 3),
)
def test_weight_decay_pulls_towards_the_centre(fused, size, dtype, is_transposed, decay):
    start = torch.randn(size, 2).to(dtype)
    start = start.T if is_transposed else start
    theta = start.clone().requires_grad_()
    options = {"weight_decay": decay, "prior_mean": "initial", "temperature": 0, "fused": fused}
    sampler, gradient, offset = SGLD([theta], 0.1, num_data=1, **options), start.flip(0), 0
    for _ in range(4):
        theta.grad = gradient.clone()
        sampler.step()
        offset = offset - 0.1 * (gradient.float() + decay * offset)
    exact = theta.float() + sampler.state[theta].get("rounding_error", 0)
    torch.testing.assert_close(exact, start.float() + offset)
    assert sampler.state[theta]["prior_mean"].dtype is torch.float32


def test_weights_may_be_loaded_and_converted_until_the_first_step(device):
    model, trained = small_net(), other_net(dtype=torch.float64, device=device)
    sampler = SGHMC(model.parameters(), 0.0, **OPTIONS)
    train(model, sampler, 1)  # as torch.distributed.checkpoint does before it loads
    sampler.param_groups[0]["lr"] = 0.01
    model.to(device, torch.float64).load_state_dict(trained.state_dict())
    train(model, sampler, 3)
    assert centres(sampler).equal(flat(trained))

    model.to("cpu", torch.float32).load_state_dict(small_net().state_dict())
    train(model, sampler, 3)
    assert centres(sampler).equal(flat(trained).float().cpu())


def test_lazy_frozen_and_added_parameters_are_centred_when_they_first_move():
    model = nn.Sequential(nn.LazyLinear(3), nn.Linear(3, 3), nn.Linear(3, 2))
    sampler = SGHMC(model[:2].parameters(), 0.01, **OPTIONS)
    model[1].requires_grad_(False)
    model(torch.ones(1, 4))
    start = flat(model)
    train(model, sampler, 3)
    assert model[1].weight not in sampler.state
    model[1].requires_grad_(True)
    sampler.add_param_group({"params": model[2].parameters()})
    train(model, sampler, 3)
    assert centres(sampler).equal(start)


def test_each_group_has_its_own_centre():
    params = [torch.ones(3, requires_grad=True) for _ in range(4)]
    own = [{}, {"prior_mean": None}, {"prior_mean": 0}, {"weight_decay": 0, "prior_std": None}]
    groups = [{"params": [param], **options} for param, options in zip(params, own, strict=True)]
    sampler = SGLD(groups, 0.25, temperature=0, **OPTIONS)  # a weight decay of 2
    for _ in range(2):
        for param in params:
            param.grad = torch.ones(3)
        sampler.step()
    assert [param[0].item() for param in params] == pytest.approx([0.625, -0.125, -0.125, 0.5])
    assert [group["format_version"] for group in sampler.param_groups] == [3, 1, 1, 3]


def test_the_option_may_be_written_into_a_group_later():
    model = small_net()
    sampler = SGHMC(model.parameters(), 0.01, num_data=50, prior_std=0.1)
    fitted = train(model, sampler, 3)
    sampler.param_groups[0]["prior_mean"] = "Initial"
    with pytest.raises(ValueError, match="prior_mean must be"):
        train(model, sampler, 1)
    sampler.param_groups[0]["prior_mean"] = "initial"
    train(model, sampler, 3)
    assert centres(sampler).equal(fitted)
    assert sampler.state_dict()["param_groups"][0]["format_version"] == 3


@every_sampler
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_chain_keeps_the_original_centre(make, dtype, device):
    options = OPTIONS | {"fused": False}
    model, twin = other_net(dtype=dtype, device=device), small_net(dtype, device)
    start, sampler = flat(model), make(model.parameters(), 0.01, **options)
    train(model, sampler, 3)
    resumed = make(twin.parameters(), 0.01, **options)
    train(twin, resumed, 1)
    resumed.load_state_dict(reloaded(sampler.state_dict()))
    twin.load_state_dict(model.state_dict())
    pair = model, sampler
    copies = [(twin, resumed), copy.deepcopy(pair), pickle.loads(pickle.dumps(pair))]
    expected = train(model, sampler, 3)
    for other_model, other in copies:
        assert train(other_model, other, 3).equal(expected)
        assert centres(other).equal(start.float())


def test_the_stored_state_continues():
    saved = torch.load(ROOT / "tests/stored/prior_mean/sghmc.pt", weights_only=True)
    model = other_net()
    sampler = SGHMC(model.parameters(), 1.0, num_data=1)  # the state brings its own options
    model.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    torch.testing.assert_close(train(model, sampler, 5), saved["continued"])


def test_a_state_that_would_lose_the_centre_is_refused():
    model = small_net()
    plain = SGHMC(model.parameters(), 0.01, num_data=50, prior_std=1.0, prior_mean=0)
    centred = SGHMC(model.parameters(), 0.01, **OPTIONS)
    assert "prior_mean" not in plain.state_dict()["param_groups"][0]
    with pytest.raises(ValueError, match="centred on zero"):
        centred.load_state_dict(plain.state_dict())
    partly_read = centred.state_dict()
    del partly_read["param_groups"][0]["prior_mean"]
    with pytest.raises(ValueError, match="build the sampler with prior_mean"):
        plain.load_state_dict(partly_read)


@pytest.mark.parametrize("value", ["zero", "", 1, 0.5, True, torch.zeros(3), [0]], ids=repr)
def test_other_values_are_refused(value):
    params = list(small_net().parameters())
    with pytest.raises(ValueError, match='prior_mean must be "initial"'):
        SGLD(params, 0.1, num_data=1, prior_std=1.0, prior_mean=value)
    with pytest.raises(ValueError, match='prior_mean must be "initial"'):
        SGLD([{"params": params, "prior_mean": value}], 0.1, num_data=1, prior_std=1.0)


def test_a_centre_without_a_prior_is_refused():
    first, second = small_net()[0].parameters()
    with pytest.raises(ValueError, match="needs a prior"):
        SGLD([first], 0.1, num_data=1, prior_mean="initial")
    with pytest.raises(ValueError, match="needs a prior"):
        SGLD([{"params": [first], "weight_decay": 0.0}], 0.1, **OPTIONS)
    sampler = SGLD([first], 0.1, num_data=1)
    with pytest.raises(ValueError, match="needs a prior"):
        sampler.add_param_group({"params": [second], "prior_mean": "initial"})
    assert len(sampler.param_groups) == 1


def test_probes_show_the_centre_from_the_first_step_on():
    model = small_net()
    start, sampler = flat(model[0])[:32], SGHMC(model.parameters(), 0.01, **OPTIONS)
    for _ in range(3):
        sampler.zero_grad()
        small_loss(model).backward()
        _, param, weight, gradient, *_ = probe = next(sampler.probes())
        assert len(probe) == 7
        assert probe.prior_mean.equal(start)
        torch.testing.assert_close(gradient, param.grad.flatten() + 2 * (weight - start))
        sampler.step()
