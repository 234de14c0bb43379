"""`prior_mean="initial"`: a few epochs around a network that is already trained."""

import contextlib
import copy
import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import bdl
from bdl.likelihoods import Gaussian
from bdl.sampling import _running
from bdl.sampling._local import _scores, _spread
from bdl.sampling._local._spread import Trial
from tests.sampling.support import network, quick, regression, weights

pytestmark = pytest.mark.filterwarnings("ignore:the ensemble was sampled at")


def around(model, data, likelihood="gaussian", **options):
    usual = {"prior_mean": "initial", "chains": None, "epochs": None}
    return quick(model, data, likelihood, **usual | options)


def trained(model, data, loss=F.cross_entropy, steps=100):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(data[0]).squeeze(1), data[1]).backward()
        optimizer.step()
    return model.eval()


def classes(*counts):
    inputs = [torch.randn(count, 3) for count in counts]
    return [(x, torch.distributions.Categorical(logits=3 * x).sample()) for x in inputs]


def nll(ensemble, data):
    return -ensemble.predictive(data[0]).log_prob(data[1]).mean().item()


@pytest.mark.parametrize(
    ("rows", "inputs", "options", "sign"),
    [
        (40, 10, {"epochs": 400, "chains": 4}, "full_batch"),
        (400, 10, {"epochs": 60, "batch_size": 20}, "control variates"),
        (40, 120, {"epochs": 600, "batch_size": 20}, "local posterior"),
    ],
    ids=["full_batch", "linear", "network"],
)
def test_each_route_samples_the_closed_form(rows, inputs, options, sign):
    x, model = torch.randn(rows, inputs) * (40 / rows) ** 0.5, nn.Linear(inputs, 1, bias=False)
    centre = model.weight.detach()[0].add_(1.0).double()
    y = x @ (centre.float() + 0.2) + torch.randn(rows)
    options = options | {"prior_std": 0.15, "temperature": 0.5}
    ensemble = around(model, (x, y), Gaussian(1.0), **options)
    assert sign in str(ensemble.settings)
    assert (ensemble.settings.prior_std, ensemble.settings.temperature) == (0.15, 0.5)

    precision = x.double().T @ x.double() + torch.eye(inputs) / 0.15**2
    mean = torch.linalg.solve(precision, (x.T @ y).double() + centre / 0.15**2)
    white = (weights(ensemble) - mean) @ torch.linalg.cholesky(precision / 0.5)
    for series, expected in ((white.mean(1), 0.0), (white.square().mean(1), 1.0)):
        error = bdl.diagnostics.mcse(series[None]).item()
        assert error < 0.1  # so that a factor of two fails
        assert series.mean().item() == pytest.approx(expected, abs=0.05 + 3 * error)


def test_the_defaults_take_ten_epochs_and_say_what_they_chose(device):
    data, held_out, new = classes(800, 400, 2000)
    model, seen = trained(network(3, 3, 16), data).to(device), []

    def forward(model, batch):
        seen.append(len(batch[1]) * (1 if torch.is_grad_enabled() else 1 / 3))
        return model(batch[0]), batch[1]

    before = copy.deepcopy(model)
    ensemble = around(model, data, "categorical", validation=held_out, forward=forward)
    settings = ensemble.settings
    assert (settings.method, settings.epochs, len(ensemble)) == ("minibatch", 10, 12)
    assert 9 < sum(seen) / 800 < 13  # the checks before and after the run take the rest
    assert "400 held-out rows chose prior_std and temperature" in str(settings)
    assert settings.temperature == 1 or "colder than the posterior" in str(ensemble.verdict)
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    result = ensemble.predictive(new)
    given_nll = F.cross_entropy(before.cpu()(new[0]), new[1]).item()
    assert -result.log_prob(result.targets).mean() < given_nll + 0.02
    assert result.mutual_information.mean() > 1e-3


@pytest.mark.parametrize("given", [{"prior_std": 0.05}, {"temperature": 0.7}])
def test_what_is_given_is_obeyed_and_the_rest_is_chosen(given):
    data, held_out = classes(160, 50)
    model = trained(network(3, 3), data, steps=20)
    settings = around(model, data, "categorical", validation=held_out, epochs=9, **given).settings
    assert (given | {"epochs": 9}).items() <= dict(settings).items()
    (left,) = {"prior_std", "temperature"} - given.keys()
    assert f"rows chose {left} in" in str(settings)


def test_a_fragile_network_gets_a_narrow_prior():
    data, held_out = classes(400, 400)
    sturdy = trained(network(3, 3, 8), data)
    fragile = copy.deepcopy(sturdy)
    fragile[0].weight.data /= 30
    fragile[0].register_forward_pre_hook(lambda _, inputs: 30 * inputs[0])
    wide, narrow = (
        around(model, data, "categorical", validation=held_out) for model in (sturdy, fragile)
    )
    assert narrow.settings.prior_std < wide.settings.prior_std / 3
    assert nll(narrow, held_out) < F.cross_entropy(sturdy(held_out[0]), held_out[1]) + 0.03


def test_without_validation_it_warns_and_the_spread_does_not_collapse():
    data, new = classes(200, 2000)
    model = trained(network(3, 3, 16), data, steps=50)
    with pytest.warns(UserWarning, match="pass validation="):
        ensemble = around(model, data, "categorical")
    assert "training rows chose" in str(ensemble.settings)
    assert ensemble.predictive(new[0]).mutual_information.mean() > 1e-3
    assert nll(ensemble, new) < F.cross_entropy(model(new[0]), new[1]) + 0.03


@pytest.mark.parametrize("options", [{}, {"method": "full_batch", "epochs": 200, "chains": 2}])
def test_an_overfitted_regression_takes_its_noise_from_the_held_out_rows(options):
    x, y = regression(240)
    data, held_out = (x[:40], y[:40]), (x[40:], y[40:])
    model = trained(network(hidden=32), data, F.mse_loss, steps=400)
    seen, unseen = (F.mse_loss(model(x)[:, 0], y).item() for x, y in (data, held_out))
    assert seen < unseen / 4
    likelihood = Gaussian()
    ensemble = around(model, data, likelihood, validation=held_out, **{"epochs": 60} | options)
    assert ensemble.settings.method == options.get("method", "minibatch")
    assert isinstance(ensemble.settings.prior_std, float)  # sampled scales would collapse
    assert "noise is not sampled" in str(ensemble.settings)
    assert nll(ensemble, held_out) < math.log(2 * math.pi * math.e * unseen) / 2 + 0.05
    assert likelihood.log_std.requires_grad


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(3, 2000), nn.BatchNorm1d(2000), nn.Linear(2000, 3))
        self.body.requires_grad_(False)
        self.down, self.dropout, self.up = nn.Linear(3, 2), nn.Dropout(), nn.Linear(2, 3, False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.body(x) + self.up(self.dropout(self.down(x)))


def test_an_adapter_that_starts_at_zero_moves_and_its_body_is_kept_once(tmp_path):
    (data, held_out), model = classes(160, 50), Adapted()
    ensemble = around(model, data, "categorical", validation=held_out, epochs=15)
    assert len(ensemble) == 12
    assert torch.stack([sample["up.weight"] for sample in ensemble]).std(0).min() > 1e-3
    torch.testing.assert_close(ensemble[-1]["body.1.running_var"], torch.ones(2000))
    ensemble.save(tmp_path / "samples")
    body = sum(tensor.nbytes for tensor in model.body.state_dict().values())
    assert (tmp_path / "samples").stat().st_size < 1.5 * body


def test_a_budget_without_room_for_trials_stays_close_and_says_so():
    data, held_out = classes(64, 200)
    model = trained(nn.Sequential(nn.BatchNorm1d(3), network(3, 3)), data).train()
    ensemble = around(model, data, "categorical", validation=held_out, epochs=2)
    assert {"spread", "burn_in"} <= ensemble.verdict.problems.keys()
    assert "no room for trials" in str(ensemble.settings)
    assert nll(ensemble, held_out) < F.cross_entropy(model.eval()(held_out[0]), held_out[1]) + 0.05


@pytest.mark.parametrize("options", [{"epochs": 20}, {"method": "full_batch", "epochs": 80}])
def test_a_run_that_is_interrupted_again_and_again_is_the_unbroken_one(
    options, tmp_path, monkeypatch
):
    (x, y), model, runs = regression(100), network(), []
    options = options | {"validation": (x[80:], y[80:]), "chains": 2}
    whole = around(model, (x[:80], y[:80]), **options)
    # Ctrl-C comes after one advance, then after two more, and so on.
    presses = (place == gap for gap in itertools.count(1) for place in range(gap + 1))
    keyboard = contextlib.nullcontext(lambda: next(presses))
    monkeypatch.setattr(_running, "_deferred_interrupt", lambda: keyboard)
    while not runs or runs[-1].settings.interrupted:
        runs.append(around(model, (x[:80], y[:80]), checkpoint=tmp_path / "run.pt", **options))
    assert len(runs) > 2
    assert weights(runs[-1]).equal(weights(whole))
    assert runs[-1].settings == whole.settings


def test_ignored_tokens_do_not_count():
    x, labels = torch.randn(40, 5, 3), torch.randint(3, (40, 5))
    labels[:, 3:] = -100
    model, data = network(3, 3), (x, labels)
    settings = around(model, data, "categorical", validation=data, epochs=30).settings
    expected = F.cross_entropy(model(x).flatten(0, 1), labels.flatten())
    assert f"an NLL of {expected:.4g} for each target" in str(settings)


def test_underconfidence_counts_for_less_than_error():
    ((x, labels),) = classes(2000)
    exact, timid, wrong = (
        _scores.score([logits.log_softmax(1)], labels)
        for logits in (3 * x, 2.2 * x, 3 * x + 0.5 * torch.randn_like(x))
    )
    assert timid.nll > exact.nll + 0.01
    assert _scores.harm(timid, [exact], True) < 1 < _scores.harm(wrong, [exact], True)


@given(st.floats(0.005, 3.0))
def test_the_search_finds_the_width_at_which_harm_reaches_its_allowance(limit):
    trials = []
    while len(trials) < 4 and (width := _spread.next_width(trials, 4.0)):
        trials.append(Trial(width, (width / limit) ** 2))
    assert 0.6 * limit < _spread.best_width(trials) < 1.001 * limit


def least_squares(noise):
    x, model = torch.randn(300, 3), nn.Linear(3, 1)
    model.load_state_dict({"weight": torch.ones(1, 3), "bias": torch.zeros(1)})
    return model, x, x.sum(1) + noise * torch.randn(300)


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"epochs": 10}, {"epochs": 100, "method": "full_batch"}])
def test_a_given_prior_starts_the_noise_at_the_residuals(options):
    model, x, y = least_squares(100.0)
    ensemble = around(model, (x, y), prior_std=0.1, **options)
    error = 1 / math.sqrt(2 * 300)  # of a log sd
    assert abs(math.log(ensemble.predictive(x).std.mean() / 100)) < 6 * error


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_the_noise_counts_each_held_out_row_once():
    model, x, y = least_squares(1.0)
    y[-1] = x[-1].sum()
    held_out = [(x[100:-1], y[100:-1]), (x[-1:], y[-1:])]
    ensemble = around(model, (x[:100], y[:100]), validation=held_out, epochs=2)
    residual = (y - x.sum(1))[100:].square().mean().sqrt().item()
    assert ensemble.predictive(x).std.min().item() == pytest.approx(residual, rel=0.02)


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning", "ignore:with no validation")
def test_a_network_that_was_never_fitted_learns_and_is_named():
    model, (data, test) = nn.Linear(3, 3), classes(300, 300)
    model.weight.data = -torch.eye(3)
    ensemble = around(model, data, "categorical")
    assert "fine-tune it first" in ensemble.verdict.problems["unfitted"]
    assert nll(ensemble, test) < math.log(3) < F.cross_entropy(model(test[0]), test[1])


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_the_given_network_is_scored_with_its_own_batch_statistics():
    data, held_out = classes(200, 200)
    model = trained(nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 3)), data)
    given_nll = F.cross_entropy(model(held_out[0]), held_out[1]).item()
    one_side = [part[data[0][:, 0] > 0.5] for part in data]
    ensemble = around(model.train(), tuple(one_side), "categorical", validation=held_out)
    assert f"an NLL of {given_nll:.4g} " in str(ensemble.settings)
    assert "model.eval()" in ensemble.verdict.problems["spread"]


def test_held_out_rows_with_no_target_are_refused():
    data, (x, y) = classes(50, 20)
    with pytest.raises(ValueError, match="give validation rows with targets"):
        around(nn.Linear(3, 3), data, "categorical", validation=(x, torch.full_like(y, -100)))
