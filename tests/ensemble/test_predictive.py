"""`predictive` against mixtures computed by hand, with SciPy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl import Ensemble, likelihoods
from tests.ensemble.test_ensemble import filled


def linear(outputs, count=4, device="cpu", **options):
    """An ensemble, inputs, and each member's outputs as [sample, row, output]."""
    ensemble, members = filled(nn.Linear(3, outputs).to(device, torch.float64), count, **options)
    x = 0.5 * torch.randn(10, 3, dtype=torch.float64)
    return ensemble, x, torch.stack([m(x.to(device)) for m in members]).detach().cpu().numpy()


def loader(x, y):
    return DataLoader(TensorDataset(x, y), 4)


def close(found, expected, **tolerance):
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found.cpu(), expected, **{"atol": 1e-8} | tolerance)


FAMILIES = {
    "gaussian": (likelihoods.Gaussian(0.3), lambda o: stats.norm(o, 0.3)),
    "one std for each output": (likelihoods.Gaussian([0.3, 2]), lambda o: stats.norm(o, [0.3, 2])),
    "heteroscedastic": ("heteroscedastic", lambda o: stats.norm(o[..., 0], np.exp(o[..., 1]))),
    "laplace": (lambda o: dist.Laplace(o, 0.5), lambda o: stats.laplace(o, 0.5)),
    "transformed": (
        lambda o: dist.TransformedDistribution(dist.Normal(0 * o, 1), dist.AffineTransform(o, 2.0)),
        lambda o: stats.norm(o, 2),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_mixtures_of_real_values(family, device):
    likelihood, by_hand = FAMILIES[family]
    ensemble, x, outputs = linear(2, device=device, likelihood=likelihood)
    each = by_hand(outputs)
    y = torch.randn(each.mean().shape[1:], dtype=torch.float64)
    result = ensemble.predictive(loader(x, y))
    assert result.targets.cpu().equal(y)
    close(result.log_prob(y), special.logsumexp(each.logpdf(y), 0) - math.log(4))
    close(result.cdf(y), each.cdf(y).mean(0))
    for end, probability in zip(result.interval(0.8), (0.1, 0.9), strict=True):
        np.testing.assert_allclose(each.cdf(end.cpu()).mean(0), probability, atol=1e-8)
    mean = each.mean().mean(0)
    std = np.sqrt((each.var() + each.mean() ** 2).mean(0) - mean**2)
    # A distribution with no formula for its moments gets them from 4,000 draws.
    error = 4 * std.max() / 4000**0.5 if family == "transformed" else 1e-8
    close(result.mean, mean, atol=error)
    close(result.std, std, atol=error)
    draws = result.sample(2000, seed=0)
    close(draws.mean(0), mean, atol=4 * std.max() / 2000**0.5)
    assert ((draws.std(0).cpu() / torch.tensor(std) - 1).abs() < 4 * (1.5 / 2000) ** 0.5).all()
    assert draws.equal(result.sample(2000, seed=0))


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-6), (5, 1e-6), (300, 2e-3)])
def test_crps_is_the_integral_that_defines_it(count, tolerance):
    ensemble, x, outputs = linear(2, count, likelihood="heteroscedastic")
    each = stats.norm(outputs[:, 0, 0], np.exp(outputs[:, 0, 1]))
    below = integrate.quad(lambda z: each.cdf(z).mean() ** 2, -np.inf, 0.4)[0]
    above = integrate.quad(lambda z: each.sf(z).mean() ** 2, 0.4, np.inf)[0]
    assert ensemble.predictive(x[:1]).crps([0.4]).item() == pytest.approx(below + above, tolerance)


def test_counts(device):
    ensemble, x, outputs = linear(1, device=device, likelihood="poisson")
    each, y = stats.poisson(np.exp(outputs[..., 0])), torch.arange(10)
    result = ensemble.predictive(loader(x, y))
    close(result.log_prob(y), np.log(each.pmf(y).mean(0)))
    close(result.std, np.sqrt(each.var().mean(0) + each.mean().var(0)))
    grid = np.arange(500)[:, None]
    cdf = each.cdf(grid[:, None]).mean(1)
    for end, probability in zip(result.interval(0.9), (0.05, 0.95), strict=True):
        close(end, (cdf < probability).sum(0))
    error = 4 * result.std.max().item() / 4000**0.5
    close(result.crps(y), ((cdf - (grid >= y.numpy())) ** 2).sum(0), atol=error)


def test_a_distribution_with_no_cdf_and_one_over_vectors():
    ensemble, x, outputs = linear(2, likelihood=lambda o: dist.StudentT(5.0, o, 1.0))
    covered = stats.t(5, outputs).cdf(ensemble.predictive(x).interval(0.8)[1]).mean(0)
    np.testing.assert_allclose(covered, 0.9, atol=4 * (0.09 / 4000) ** 0.5)
    covariance = torch.tensor([[1.0, 0.6], [0.6, 1.0]], dtype=torch.float64)
    y = torch.randn(10, 2, dtype=torch.float64)
    joint = ensemble.predictive(
        loader(x, y), likelihood=lambda o: dist.MultivariateNormal(o, covariance)
    )
    each = stats.multivariate_normal(cov=covariance).pdf(outputs - y.numpy())
    close(joint.log_prob(y), np.log(each.mean(0)))
    assert joint.sample(3).shape == (3, 10, 2)
    with pytest.raises(ValueError, match="no mean or no variance"):
        _ = ensemble.predictive(x, likelihood=lambda o: dist.Cauchy(o, 1.0)).mean


@pytest.mark.parametrize("likelihood", [None, "categorical", lambda o: dist.Categorical(logits=o)])
def test_classes(likelihood, device):
    ensemble, x, outputs = linear(3, device=device, likelihood=likelihood)
    each, y = special.softmax(outputs, -1), torch.arange(10) % 3
    result = ensemble.predictive(loader(x, y))
    close(result.probs, probs := each.mean(0))
    close(result.log_prob(y), np.log(probs[range(10), y]))
    close(result.entropy, stats.entropy(probs, axis=-1))
    close(result.mutual_information, stats.entropy(each, probs, axis=-1).mean(0))
    frequencies = nn.functional.one_hot(result.sample(2000, seed=0), 3).double().mean(0)
    close(frequencies, probs, atol=4 * 0.5 / 2000**0.5)
    with pytest.raises(ValueError, match="classes has no interval"):
        result.interval(0.9)


def test_several_labels(device):
    ensemble, x, outputs = linear(3, device=device, likelihood="bernoulli")
    each, y = special.expit(outputs), torch.randint(2, (10, 3))
    result, mixture = ensemble.predictive((x, y)), stats.bernoulli(each.mean(0))
    close(result.probs, mixture.mean())
    close(result.std, mixture.std())
    close(result.log_prob(y), mixture.logpmf(y))
    close(result.mutual_information, mixture.entropy() - stats.bernoulli(each).entropy().mean(0))


def test_a_probability_below_the_smallest_float_keeps_its_logarithm():
    ensemble = Ensemble(nn.Identity())
    ensemble.add()
    result = ensemble.predictive(torch.tensor([[0.0, -500.0, -math.inf]]))
    assert result.log_prob([1]).item() == pytest.approx(-500)
    assert result.entropy.item() == 0


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_tokens_in_batches_of_any_lengths(lengths):
    ensemble, members = filled(nn.Embedding(9, 6), likelihood=likelihoods.Categorical(None, 0))
    batches = [(torch.randint(9, (2, n)), torch.randint(6, (2, n))) for n in lengths]
    result = ensemble.predictive(batches)
    ids, labels = (torch.cat([b[part].flatten() for b in batches]) for part in (0, 1))
    probs = torch.stack([member(ids) for member in members]).softmax(-1).mean(0)
    expected = probs[range(len(ids)), labels].log() * (labels != 0)
    assert result.targets.flatten().equal(labels)
    torch.testing.assert_close(result.log_prob(result.targets).flatten(), expected)
    assert result.sample(3).shape == (3, *result.targets.shape)
    torch.testing.assert_close(ensemble.classify(batches).probs, result.probs)


@pytest.mark.parametrize("mask_shape", [(2, 5, 3), (2, 1, 5, 3)])
def test_pixels(mask_shape):
    ensemble, members = filled(nn.Conv2d(1, 3, 1))
    x, masks = torch.randn(2, 1, 5, 3), torch.randint(3, mask_shape)
    expected = torch.stack([member(x) for member in members]).softmax(2).mean(0).movedim(1, -1)
    torch.testing.assert_close(ensemble.predictive((x, masks)).probs, expected)
    unlabelled = ensemble.predictive(x, likelihood=likelihoods.Categorical(dim=1))
    torch.testing.assert_close(unlabelled.probs, expected)
    with pytest.warns(UserWarning, match=r"Categorical\(dim=1\)"):
        ensemble.predictive(x)


def test_a_column_of_outputs_never_broadcasts_against_a_vector_of_targets():
    ensemble, x, _ = linear(1, likelihood=likelihoods.Gaussian(1.0))
    y = torch.randn(10, dtype=torch.float64)
    assert ensemble.predictive((x, y)).mean.shape == (10,)
    assert ensemble.predictive(x).log_prob(y).shape == (10, 1)
    with pytest.raises(ValueError, match=r"shape \[10, 1\] and the targets \[5\]"):
        ensemble.predictive(x).log_prob(y[:5])


def test_a_likelihood_function_sees_the_weights_of_each_sample():
    model = nn.Linear(3, 1)
    model.scale = nn.Parameter(torch.ones(()))
    ensemble = Ensemble(model, likelihood=lambda output: dist.Normal(0 * output, model.scale))
    for scale in (1.0, 7.0):
        nn.init.constant_(model.scale, scale)
        ensemble.add()
    assert ensemble.predictive(torch.ones(1, 3)).std.item() == pytest.approx(5)


def test_sampled_noise_gives_the_exact_student_prediction(tmp_path):
    # With flat priors on the mean and on log std, a new value is Student's t with n - 1 degrees.
    rows, draws = 12, 3000
    x, y = torch.zeros(rows, 1), 2 + 0.5 * torch.randn(rows)
    model, likelihood = nn.Linear(1, 1), likelihoods.Gaussian()
    ensemble = Ensemble(model, likelihood=likelihood)
    with pytest.raises(ValueError, match=r"likelihood\.parameters\(\)"):
        ensemble.follow(bdl.optim.SGHMC(model.parameters(), 0.02, num_data=rows))
    sampler = bdl.optim.SGHMC([model.bias, *likelihood.parameters()], 0.1, 0.35, num_data=rows)
    ensemble.follow(sampler, burn_in=200)
    for _ in range(200 + draws):
        sampler.zero_grad()
        likelihood.loss(model(x), y).backward()
        sampler.step()
    ensemble.save(tmp_path / "e")
    result = Ensemble.load(tmp_path / "e", nn.Linear(1, 1)).predictive(x[:1])
    exact = stats.t(rows - 1, y.mean(), y.std() * (1 + 1 / rows) ** 0.5)
    # The noise's variance has a relative sd of 0.53, and about a sixth of the draws count.
    assert result.std.item() == pytest.approx(exact.std(), rel=4 * 0.53 / 2 / (draws / 6) ** 0.5)
    model.load_state_dict(ensemble[0])


def test_noise_that_was_never_sampled_is_reported():
    ensemble, x, _ = linear(1, likelihood="gaussian")
    with pytest.warns(UserWarning, match="never sampled"):
        ensemble.predictive(x)


def test_second_derivatives_of_the_uncertainty():
    ensemble, _ = filled(nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2)).double(), 2)
    x = torch.randn(2, 2, dtype=torch.float64, requires_grad=True)

    def uncertainty(inputs):
        spread = ensemble.predictive(inputs, likelihood="heteroscedastic").std
        return spread + ensemble.predictive(inputs).mutual_information

    assert torch.autograd.gradcheck(uncertainty, x)
    assert torch.autograd.gradgradcheck(uncertainty, x)
    assert not ensemble.predict(x).requires_grad


def test_a_cache_runs_only_new_samples_and_never_serves_other_data():
    model, calls = nn.Linear(4, 3), []
    model.register_forward_hook(lambda *_: calls.append(1))
    ensemble, cache, x = filled(model, 3, max_samples=5)[0], {}, torch.eye(4)
    for added, data, runs in [
        (0, x, 3),
        (2, x, 2),
        (0, x, 0),
        (0, x.flip(0), 5),
        (1, x.flip(0), 3),
    ]:
        for _ in range(added):
            model.reset_parameters()
            ensemble.add()
        calls.clear()
        result = ensemble.predictive(data, cache=cache)
        assert len(calls) == runs
        torch.testing.assert_close(result.probs, ensemble.predictive(data).probs)


def test_the_outputs_that_are_held_are_bounded():
    model, held = nn.Linear(1, 50_000), []
    ensemble, _ = filled(model, 5)
    model.register_forward_hook(lambda module, inputs, output: held.append(output.nbytes))
    for _ in ensemble.predict_batches([torch.ones(8, 1)] * 30):
        del held[:5]
        assert sum(held) < 2**26


def test_samples_stay_on_an_accelerator_as_far_as_they_fit(monkeypatch):
    from bdl.ensemble import _runner

    ensemble, _ = filled(nn.Linear(9, 10), 5)  # 400 bytes each; the first is the base
    monkeypatch.setattr(_runner, "_free_bytes", lambda _: 4 * 900)
    copies, reads = _runner._DeviceCopies(torch.device("meta")), []

    def read(sample):
        reads.append(sample.number)
        return sample.source

    for _ in range(2):
        found = [copies.get(sample, read) for sample in ensemble._store.samples]
    assert [s.packed["float32"].is_meta for s in found[1:]] == [True, True, False, False]
    assert reads == [1, 2, 3, 4, 5, 4, 5]


def test_values_outside_the_support():
    ensemble, x, outputs = linear(1, likelihood=lambda o: dist.Pareto(o.exp(), 3.0))
    each, result = stats.pareto(3, scale=np.exp(outputs)), ensemble.predictive(x)
    np.testing.assert_allclose(each.cdf(result.interval(0.9)[0]).mean(0), 0.05)
    close(result.cdf(1.0), each.cdf(1.0).mean(0))
    assert (result.log_prob(-torch.ones(10)) == -math.inf).all()


def test_a_slice_of_an_activation_does_not_keep_the_rest():
    model = nn.Linear(1, 1000)
    model.register_forward_hook(lambda module, inputs, output: output[:, -1])
    cache = {}
    filled(model, likelihood=likelihoods.Gaussian(1))[0].predictive(torch.ones(5, 1), cache=cache)
    (work,) = cache.values()
    assert {kept.loc.untyped_storage().nbytes() for kept in work.summary._values} == {5 * 4}


def test_scoring_first_leaves_the_gradient_whole():
    ensemble, x, _ = linear(2, likelihood="heteroscedastic")
    result = ensemble.predictive(x.requires_grad_())
    with torch.no_grad():
        assert result.mean.requires_grad


def test_sampled_parameters_that_no_sample_holds_are_reported():
    model, log_std = nn.Linear(1, 1), nn.Parameter(torch.zeros(()))
    ensemble = Ensemble(model, likelihood=lambda output: dist.Normal(output, log_std.exp()))
    with pytest.warns(UserWarning, match="neither the model nor the likelihood"):
        ensemble.follow(bdl.optim.SGLD([*model.parameters(), log_std], 0.1, num_data=1))
