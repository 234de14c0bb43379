import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from bdl.optim import SVRG, ControlVariate
from tests.helpers import every_sampler, flat, small_net


def batches(device="cpu"):
    x = torch.linspace(-3, 3, 44, dtype=torch.float64, device=device).reshape(11, 4).sin()
    return [(part, part[:, :3].cos()) for part in x.split(4)]  # the last one is short


def loss_of(model):
    return lambda batch: F.mse_loss(model(batch[0]), batch[1])


def gradient(model, loss):
    return torch.cat([grad.flatten() for grad in torch.autograd.grad(loss, model.parameters())])


def test_exact_at_the_anchor_and_unbiased_elsewhere(device):
    model, data = small_net(torch.float64, device), batches(device)
    loss_fn, whole = loss_of(model), [torch.cat(parts) for parts in zip(*data, strict=True)]
    reduced = ControlVariate(model, loss_fn, data)
    torch.testing.assert_close(gradient(model, reduced(data[1])), gradient(model, loss_fn(whole)))
    nn.init.normal_(model[0].weight)
    assert reduced(data[0]) == loss_fn(data[0])
    average = sum(reduced(batch) * len(batch[0]) / 11 for batch in data)
    torch.testing.assert_close(gradient(model, average), gradient(model, loss_fn(whole)))


def test_buffers_dropout_and_autocast_behave_as_in_a_single_pass():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
    data = [tuple(part.float() for part in batch) for batch in batches()]
    reduced = ControlVariate(model, loss_of(model), data)
    reduced.refresh()
    first, second = (gradient(model, reduced(batch)) for batch in data[:2])
    torch.testing.assert_close(first, second)  # the same masks cancel at the anchor
    nn.init.normal_(model[0].weight)
    plain = copy.deepcopy(model)
    losses = []
    for function in (reduced, loss_of(plain)):
        torch.manual_seed(1)
        with torch.autocast("cpu"):
            losses.append(function(data[0]))
    assert losses[0] == losses[1]
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_weights_survive_an_error_in_the_loss():
    model, data = small_net(torch.float64), batches()
    reduced = ControlVariate(model, loss_of(model), data)
    reduced.refresh()
    nn.init.normal_(model[0].weight)
    before = flat(model)
    with pytest.raises(RuntimeError):
        reduced((data[0][0][:, :2], data[0][1]))
    assert flat(model).equal(before)
    with pytest.raises(ValueError, match="cannot be an iterator"):
        SVRG(model, loss_of(model), iter(data), refresh_every=5)


@every_sampler
def test_any_sampler_runs_and_resumes_with_svrg(make):
    def build(model):
        reduced = SVRG(model, loss_of(model), batches(), refresh_every=3)
        return make(model.parameters(), 0.02, num_data=11, seed=0), reduced

    def advance(sampler, reduced, steps):
        for _ in range(steps):
            sampler.zero_grad()
            reduced(batches()[sampler.num_steps % 3]).backward()
            sampler.step()

    model = small_net(torch.float64)
    advance(*(parts := build(model)), 4)
    torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    resumed = build(twin := copy.deepcopy(model))
    for part, state in zip(
        resumed, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
    ):
        part.load_state_dict(state)
    advance(*parts, 4), advance(*resumed, 4)
    assert flat(twin).equal(flat(model))


def test_logistic_regression_on_100_000_rows():
    from experiments.results.control_variates import variance_errors

    results = variance_errors(steps=500)
    plain, plain_noise = results.pop("plain")
    for error, noise in results.values():
        assert abs(error) + 4 * noise < (plain - 4 * plain_noise) / 5
