import copy
import json
import math
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl import Ensemble
from bdl.optim import SGLD, SGRLD
from tests.helpers import flat, small_net, train


@pytest.fixture(params=["memory", "disk"])
def directory(request, tmp_path):
    return tmp_path / "samples" if request.param == "disk" else None


def filled(model, count=3, **options):
    """An ensemble of random weights, and each member as a model of its own."""
    ensemble, members = Ensemble(model, **options), []
    for _ in range(count):
        for param in model.parameters():
            nn.init.normal_(param)
        ensemble.add()
        members.append(copy.deepcopy(model).eval())
    return ensemble, members


def offer(ensemble, model, numbers):
    for number in numbers:
        nn.init.constant_(model.bias, number)
        ensemble.add()


def held(ensemble):
    return [int(sample["bias"]) for sample in ensemble]


def test_follow_takes_the_stated_steps(directory, device):
    model = small_net(device=device)
    sampler = SGLD(model.parameters(), 0.01, num_data=10)
    ensemble = Ensemble(model, directory=directory)
    ensemble.follow(sampler)
    handle = ensemble.follow(sampler, burn_in=4, thin=3)  # replaces the first
    weights = [train(model, sampler, 1) for _ in range(14)]
    handle.remove()
    train(model, sampler, 5)
    assert ensemble.steps == [7, 10, 13]
    for sample, step in zip(ensemble, ensemble.steps, strict=True):
        model.load_state_dict(sample)
        assert flat(model).equal(weights[step - 1])


def test_following_a_second_sampler_starts_a_second_chain():
    model = small_net()
    ensemble = Ensemble(model)
    for _ in range(2):
        sampler = SGLD(model.parameters(), 0.01, num_data=10)
        ensemble.follow(sampler)
        train(model, sampler, 2)
    assert ensemble.chains == [0, 0, 1, 1]


def test_follow_refuses_or_warns_of_a_mismatch():
    model = small_net()
    with pytest.raises(TypeError, match=r"call ensemble\.add"):
        Ensemble(model).follow(torch.optim.SGD(model.parameters(), 0.1))
    with pytest.raises(ValueError, match="none of this model's parameters"):
        Ensemble(model).follow(SGLD(small_net().parameters(), 0.1, num_data=1))
    with pytest.raises(ValueError, match="thin must be at least 1"):
        Ensemble(model).follow(SGLD(model.parameters(), 0.1, num_data=1), thin=0)
    with pytest.warns(UserWarning, match="adapts until step 1000"):
        Ensemble(model).follow(SGRLD(model.parameters(), 0.1, num_data=1), burn_in=10)


def test_a_padding_row_that_wanders_is_reported():
    ensemble = Ensemble(model := nn.Embedding(3, 2, padding_idx=0))
    model(torch.arange(3)).sum().backward()
    SGLD(model.parameters(), 0.1, num_data=1).step()
    with pytest.warns(UserWarning, match=r"padding row.*sampler\.attach"):
        ensemble.add()


def test_each_sample_has_its_own_buffers_and_the_model_is_untouched(directory, device):
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 4))
    model[3].weight = model[0].weight
    model.to(device)
    ensemble, expected = Ensemble(model, directory=directory), []
    x = torch.randn(5, 4, device=device)
    for shift in range(3):
        nn.init.normal_(model[0].weight)
        model(torch.randn(20, 4, device=device) + shift)
        ensemble.add()
        expected.append(copy.deepcopy(model).eval()(x))
    model(x)
    model[2].eval()
    before, params = copy.deepcopy(model.state_dict()), list(model.parameters())
    torch.testing.assert_close(ensemble.predict(x), torch.stack(expected))
    with pytest.raises(RuntimeError):
        ensemble.predict(x[:, :3])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(a is b for a, b in zip(params, model.parameters(), strict=True))
    assert [layer.training for layer in model] == [True, True, False, True]
    model.load_state_dict(ensemble[0])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = nn.GRU(2, 3)
        self.register_buffer("mask", torch.tensor([0, -math.inf, 0]))

    def forward(self, x, y, scale=1):
        return (self.rnn(x + y)[0] * scale + self.mask).softmax(-1)


def test_recurrent_model_with_a_mask_and_several_inputs():
    model = Recurrent()
    ensemble, members = filled(model)
    x, y = torch.randn(2, 4, 2)
    live = model(x, y)
    expected = torch.stack([member(x, y, scale=2) for member in members])
    torch.testing.assert_close(ensemble.predict(x, y, scale=2), expected)
    assert model(x, y).equal(live)


@given(max_samples=st.integers(1, 9), count=st.integers(1, 60), on_disk=st.booleans())
def test_a_bounded_ensemble_spans_the_run_evenly(max_samples, count, on_disk):
    model = nn.Linear(1, 1)
    with tempfile.TemporaryDirectory() as folder:
        ensemble = Ensemble(model, max_samples, folder if on_disk else None)
        offer(ensemble, model, range(1, count + 1))
        kept = held(ensemble)
        assert kept == list(range(kept[0], count + 1, kept[0]))
        assert min(count, (max_samples + 1) // 2) <= len(kept) <= max_samples
        assert len(list(Path(folder).glob("sample-*"))) == len(kept) * on_disk


@given(
    max_samples=st.integers(1, 6),
    saved_at=st.integers(0, 15),
    ran_on=st.integers(0, 15),
    where=st.sampled_from(["memory", "same folder", "new folder"]),
)
def test_resuming_loses_and_repeats_no_sample(max_samples, saved_at, ran_on, where):
    model = nn.Linear(1, 1)
    unbroken = Ensemble(model, max_samples)
    offer(unbroken, model, range(30))
    with tempfile.TemporaryDirectory() as root:
        first = None if where == "memory" else Path(root, "a")
        broken = Ensemble(model, max_samples, first)
        offer(broken, model, range(saved_at))
        torch.save(broken.state_dict(), Path(root, "state"))
        offer(broken, model, range(100, 100 + ran_on))
        second = Path(root, "b") if where == "new folder" else first
        resumed = Ensemble(model, max_samples, second)
        resumed.load_state_dict(torch.load(Path(root, "state"), weights_only=True))
        offer(resumed, model, range(saved_at, 30))
        assert held(resumed) == held(unbroken)
        if second is not None:
            assert held(Ensemble(model, directory=second)) == held(unbroken)
        if where == "new folder":
            assert held(Ensemble(model, directory=first)) == held(broken)


def test_state_of_an_ensemble_on_disk_does_not_grow(tmp_path):
    model = nn.Linear(1, 1)
    ensemble = Ensemble(model, directory=tmp_path)
    offer(ensemble, model, range(10))
    size = len(json.dumps(ensemble.state_dict()))
    offer(ensemble, model, range(80))
    assert len(json.dumps(ensemble.state_dict())) == size


def test_a_directory_is_never_mixed_with_another_run(tmp_path):
    model = small_net()
    sampler, ensemble = SGLD(model.parameters(), 0.01, num_data=9), Ensemble(model, None, tmp_path)
    ensemble.follow(sampler)
    train(model, sampler, 3)
    reopened = Ensemble(model, directory=tmp_path)
    assert reopened.steps == [1, 2, 3]
    with pytest.raises(FileExistsError, match="Choose an empty directory"):
        reopened.follow(SGLD(model.parameters(), 0.01, num_data=9))
    with pytest.raises(FileExistsError, match="another run"):
        reopened.load_state_dict(filled(model)[0].state_dict())
    with pytest.raises(ValueError, match="another architecture"):
        Ensemble(nn.Linear(1, 1), directory=tmp_path)
    (tmp_path / "sample-00000002.safetensors").unlink()
    with pytest.raises(FileNotFoundError, match="needs 3 sample files"):
        Ensemble(model).load_state_dict(ensemble.state_dict())


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_save_and_load(directory, tmp_path, dtype):
    ensemble, _ = filled(small_net(dtype), 12, directory=directory)
    x = torch.randn(5, 4).to(dtype)
    ensemble.save(path := tmp_path / "new" / "e.safetensors")
    for target in (None, tmp_path / "unpacked"):
        loaded = Ensemble.load(path, small_net(dtype), directory=target)
        assert loaded.predict(x).equal(ensemble.predict(x))
        loaded.save(path)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    ensemble, _ = filled(small_net())
    ensemble.save(path := tmp_path / "e.safetensors")
    ensemble.add()

    def fill_the_disk(tensors, filename, metadata):
        Path(filename).write_bytes(b"part")
        raise OSError("no space left")

    with (
        mock.patch("safetensors.torch.save_file", fill_the_disk),
        pytest.raises(OSError, match="space"),
    ):
        ensemble.save(path)
    assert len(Ensemble.load(path, small_net())) == 3
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_do_not_fit(tmp_path):
    filled(small_net())[0].save(path := tmp_path / "e")
    wider = nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 3))
    with pytest.raises(ValueError, match=r"another architecture: '0.weight' has shape \[8, 4\]"):
        Ensemble.load(path, wider)
    with pytest.raises(ValueError, match="another architecture: it lacks 'weight'"):
        Ensemble.load(path, nn.Linear(4, 3))
    with pytest.raises(FileNotFoundError, match="no file"):
        Ensemble.load(tmp_path / "absent", small_net())

    def safetensors_with(**metadata):
        return safetensors.torch.save({"a": torch.ones(1)}, metadata)

    torch.save(small_net(), tmp_path / "pickle")
    for content, message in [
        (path.read_bytes()[:-5], "truncated"),
        (b"", "truncated"),
        ((tmp_path / "pickle").read_bytes(), "not a safetensors file"),
        (safetensors_with(format="pt"), "not a bdl.ensemble file"),
        (safetensors_with(format="bdl.ensemble", version="3"), "version 3.*upgrade bdl"),
        (safetensors_with(format="bdl.ensemble", version="1", info="{}"), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            Ensemble.load(path, small_net())


def test_merge_remembers_the_chains(directory, tmp_path):
    parts = [filled(small_net(), count)[0] for count in (2, 3, 1)]
    merged = Ensemble.merge([Ensemble.merge(parts[:2]), parts[2]], directory=directory)
    merged.save(tmp_path / "e")
    loaded = Ensemble.load(tmp_path / "e", small_net())
    assert loaded.chains == [0, 0, 1, 1, 1, 2]
    x = torch.randn(2, 4)
    assert loaded.predict(x).equal(torch.cat([part.predict(x) for part in parts]))


def test_a_diverged_chain_keeps_its_earlier_samples(directory):
    model = small_net()
    sampler = SGLD(model.parameters(), 50.0, num_data=10)
    ensemble = Ensemble(model, directory=directory)
    ensemble.follow(sampler)
    with pytest.raises(bdl.DivergenceError, match=r"at step \d+: parameter '\d\.\w+'.*smaller lr"):
        train(model, sampler, 200)
    with pytest.raises(bdl.DivergenceError, match="not added"):
        ensemble.add()
    assert ensemble.steps == list(range(1, sampler.num_steps))
    assert all(tensor.isfinite().all() for sample in ensemble for tensor in sample.values())


def test_empty_identical_and_nan_are_never_silent():
    ensemble, x = Ensemble(small_net()), torch.randn(2, 4)
    with pytest.raises(ValueError, match="no samples"):
        ensemble.predict(x)
    ensemble.add(), ensemble.add()
    with pytest.warns(UserWarning, match="all 2 samples are the same"):
        ensemble.predict(x)
    ensemble, _ = filled(small_net())
    for method in (ensemble.predict, ensemble.classify, ensemble.regress):
        with pytest.raises(ValueError, match="prediction is NaN"):
            method(x * math.nan)
    with pytest.raises(ValueError, match="no batches"):
        ensemble.classify(iter([]))
    with pytest.raises(TypeError, match=r"the keys \['x'\].*forward=lambda"):
        ensemble.classify([{"x": x}])


def test_classify_averages_probabilities_over_a_shuffled_loader(directory, device):
    ensemble, members = filled(small_net(device=device), 5, directory=directory)
    x = torch.randn(50, 4)
    loader = DataLoader(TensorDataset(x, torch.arange(50)), 7, shuffle=True)
    with mock.patch("bdl.ensemble._predictor._CHUNK_ROWS", 20):
        result = ensemble.classify(loader)
    probs = torch.stack([member(x.to(device)[result.targets]) for member in members]).softmax(-1)
    mean = probs.mean(0)
    torch.testing.assert_close(result.probs, mean)
    torch.testing.assert_close(result.entropy, -(mean * mean.log()).sum(-1))
    divergence = (probs * (probs / mean).log()).sum(-1).mean(0)
    torch.testing.assert_close(result.mutual_information, divergence)
    assert ensemble.classify(x).targets is None


@given(st.integers(1, 9), st.integers(1, 100), st.sampled_from([(6,), (6, 1), (6, 3), (2, 3, 4)]))
def test_classify_counts_each_sample_once_however_they_are_grouped(count, waiting, shape):
    model = nn.Sequential(nn.Linear(2, math.prod(shape)), nn.Flatten(0), nn.Unflatten(0, shape))
    ensemble, x = filled(model, count)[0], torch.randn(1, 2)
    with mock.patch("bdl.ensemble._class_mixture._WAITING_LOGITS", waiting):
        result = ensemble.classify(x)
    logits = ensemble.predict(x)
    if math.prod(shape[1:]) == 1:
        logits = logits.view(count, 6, 1) * torch.tensor([0.0, 1.0])
    each = torch.distributions.Categorical(logits=logits)
    torch.testing.assert_close(result.probs, each.probs.mean(0))
    torch.testing.assert_close(result.entropy - result.mutual_information, each.entropy().mean(0))


def test_one_logit_is_a_binary_classifier():
    ensemble, _ = filled(nn.Linear(4, 1))
    x = torch.randn(6, 4)
    expected = ensemble.predict(x).sigmoid().mean(0)[:, 0]
    torch.testing.assert_close(ensemble.classify(x).probs[:, 1], expected)


def test_regression_bands_match_the_exact_posterior():
    x = torch.linspace(-1, 1, 20, dtype=torch.float64)[:, None]
    y = 2 * x + 0.5 * torch.randn_like(x)
    model = nn.Linear(1, 1, bias=False).double()
    curvature = x.square().mean().item() / 0.25
    # At this step and no momentum, BAOAB's draws from a Gaussian are exact and nearly independent.
    sampler = bdl.optim.SGHMC(model.parameters(), 1 / curvature, 0.0, num_data=20, prior_std=1.0)
    ensemble, draws = Ensemble(model), 2000
    ensemble.follow(sampler, burn_in=10, thin=2)
    for _ in range(10 + 2 * draws):
        model.weight.grad = (model(x) - y).mul(x).mean().reshape(1, 1).detach() / 0.25
        sampler.step()
    precision = 1 + 20 * curvature
    mean, std = 3 * (x * y).sum().item() / 0.25 / precision, 3 / precision**0.5
    for noise_std in (0.0, 0.5):
        exact = stats.norm(mean, math.hypot(std, noise_std))
        fit = ensemble.regress([x.new_full((1, 1), 3)], level=0.9, noise_std=noise_std)
        error = 4 * std / draws**0.5
        assert [fit.mean.item(), fit.std.item()] == pytest.approx([mean, exact.std()], abs=error)
        # A 5% quantile has 2.1 times the Monte Carlo error of a mean.
        assert [fit.lower.item(), fit.upper.item()] == pytest.approx(
            exact.interval(0.9), abs=2.1 * error
        )
