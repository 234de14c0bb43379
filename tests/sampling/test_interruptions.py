"""Ctrl-C, checkpoints, and chains that go wrong."""

import signal

import pytest
import torch
from torch import nn

import bdl
from bdl.likelihoods import Gaussian
from bdl.sampling._full_batch import FullBatchRoute
from tests.sampling.support import network, quick, regression, weights


def after_calls(monkeypatch, count, action):
    """Call `action(route)` once, when the route has advanced `count` times."""
    advance, calls = FullBatchRoute.advance, []

    def counted(route):
        calls.append(scalars := advance(route))
        if len(calls) == count:
            action(route)
        return scalars

    monkeypatch.setattr(FullBatchRoute, "advance", counted)


def press_ctrl_c(_):
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("calls", [1, 9])
@pytest.mark.parametrize("make", [network, lambda: nn.Linear(3, 1)], ids=["network", "linear"])
def test_a_resumed_run_is_the_unbroken_one(make, calls, monkeypatch, tmp_path, device):
    model, options = make().to(device), {"epochs": 240, "checkpoint": tmp_path / "run.pt"}
    whole = quick(model, regression(), epochs=240, seed=5)
    after_calls(monkeypatch, calls, press_ctrl_c)
    part = quick(model, regression(), seed=5, **options)
    assert 0 < len(part) < len(whole)
    assert "interrupted after" in str(part.settings)
    assert (part.settings.interrupted, whole.settings.interrupted) == (True, False)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    resumed = quick(make().to(device), regression(), seed=None, **options)
    assert weights(resumed).equal(weights(whole))
    assert (resumed.settings, resumed.verdict) == (whole.settings, whole.verdict)


def test_an_interrupt_in_the_middle_of_a_step_returns_the_samples_so_far():
    calls = []

    def forward(model, batch):
        calls.append(1)
        if len(calls) == 150:
            raise KeyboardInterrupt
        return model(batch[0]), batch[1]

    model = network()
    before = model[0].weight.clone()
    part, whole = (quick(model, regression(), epochs=200, forward=forward) for _ in range(2))
    assert 2 < len(part) < len(whole)
    assert weights(part)[0].equal(weights(whole)[0])
    assert model[0].weight.equal(before)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    (x, y), path = regression(), tmp_path / "run.pt"
    quick(network(), (x, y), checkpoint=path, epochs=20)
    saved = path.read_bytes()
    relu = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 1))
    for model, data, options, message in [
        (network(), (x, y), {"epochs": 30}, "epochs=20"),
        (network(), (x, y), {"seed": 1}, "seed=0"),
        (network(), (x, -y), {}, "other data"),
        (relu, (x, y), {}, "another model"),
        (network(hidden=5), (x, y), {}, "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            quick(model, data, checkpoint=path, **{"epochs": 20} | options)
    assert path.read_bytes() == saved

    for content in (b"", b"notes\n", saved[: len(saved) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is not a checkpoint"):
            quick(network(), (x, y), checkpoint=path)
    torch.save({"format": "bdl.sampling", "version": 99}, path)
    with pytest.raises(ValueError, match="upgrade bdl"):
        quick(network(), (x, y), checkpoint=path)


def blow_up(route):
    chains = route._chains
    position = chains.state.position.clone()
    position[0] *= 300
    chains.state = chains.state._replace(position=position)._replace(
        **dict(zip(("log_prob", "gradient"), chains.posterior(position), strict=True))
    )


@pytest.mark.parametrize(("calls", "note"), [(10, "restarted from a better"), (30, "left out")])
def test_a_chain_that_blows_up_and_stays_finite_is_not_in_the_result(calls, note, monkeypatch):
    after_calls(monkeypatch, calls, blow_up)
    x, y = regression()
    ensemble = quick(network(), (x, y), Gaussian(0.2), epochs=1000, chains=4, prior_std=1.0)
    assert note in str(ensemble.settings)
    assert (ensemble.predict(x)[..., 0] - y).square().mean(1).max() < 0.2


def test_a_step_that_is_far_too_large_is_lowered_and_reported(monkeypatch):
    after_calls(monkeypatch, 30, lambda route: route._chains.step_size.mul_(1e4))
    x, y = regression()
    ensemble = quick(network(), (x, y), Gaussian(0.2), epochs=1000, prior_std=1.0)
    assert "step size was lowered" in str(ensemble.settings)
    assert "divergence" in ensemble.verdict.problems
    assert (ensemble.predict(x)[..., 0] - y).square().mean(1).max() < 0.2


def test_steps_into_a_region_with_no_density_are_undone():
    def bounded(output):
        return torch.distributions.Normal(output + 0 * (1 - output).log(), 1.0, validate_args=False)

    data = torch.ones(4, 1), torch.tensor([0.0, 0.5, 0.5, 1.0])
    model = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    draws = weights(quick(model, data, bounded, epochs=600, prior_std=1.0))
    assert draws.max() < 1
    assert draws.std() > 0.2


def test_a_model_that_changes_during_the_run_fails_the_verdict(monkeypatch):
    model = network()

    def shift_the_output(_):
        model.register_forward_hook(lambda module, inputs, output: output + 1)

    after_calls(monkeypatch, 2, shift_the_output)
    verdict = quick(model, regression(), epochs=100).verdict
    assert "repeat" in verdict.problems


def test_an_error_in_the_model_is_not_taken_for_divergence(monkeypatch):
    def forward(model, batch):
        if broken:
            raise KeyError("a bug")
        return model(batch[0]), batch[1]

    broken = []
    after_calls(monkeypatch, 2, broken.append)
    with pytest.raises(KeyError, match="a bug"):
        bdl.sample(network(), regression(), "gaussian", forward=forward)
