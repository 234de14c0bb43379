"""Ensembles, likelihoods, calibration, diagnostics and plots, on a device."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import bdl
from bdl import diagnostics
from tests.devices import standin
from tests.devices.families import LIKELIHOODS, assert_on, assert_same, problem


def ensembles(device, likelihood, rows=24):
    """The same three samples on the CPU and on the device, and their data."""
    model, x, y = problem(likelihood, rows)
    ensemble = bdl.Ensemble(model, likelihood=likelihood)
    for _ in range(3):
        nn.init.normal_(model[0].weight)
        ensemble.add()
    twin = bdl.Ensemble(copy.deepcopy(model).to(device), likelihood=likelihood)
    twin.load_state_dict(ensemble.state_dict())
    return ensemble, twin, x, y


def summaries(result, y):
    if result.kind in ("values", "counts"):
        return result.mean, result.std, result.interval(0.8), result.log_prob(y), result.cdf(y)
    return result.probs, result.entropy, result.mutual_information, result.log_prob(y)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_predictions_and_scores_are_those_of_the_cpu(gpu, likelihood):
    ensemble, twin, x, y = ensembles(gpu, likelihood)
    # Targets that came from NumPy are float64.
    given = y.double() if y.is_floating_point() else y
    expected, found = ensemble.predictive((x, y)), twin.predictive((x, given))
    assert_same(gpu, summaries(found, given), summaries(expected, y))
    assert_on(gpu, found.sample(2, seed=0))
    scores = diagnostics.scores(found)
    # The CRPS of counts comes from random draws.
    for name, value in diagnostics.scores(expected).items():
        assert scores[name] == pytest.approx(value, rel=0.02 if name == "crps" else 1e-3), name


@pytest.mark.parametrize("likelihood", ["categorical", "gaussian", "poisson"])
def test_calibration_is_that_of_the_cpu(gpu, likelihood, tmp_path):
    ensemble, twin, x, y = ensembles(gpu, likelihood)
    if likelihood == "categorical":
        y = torch.cat([y[:8], ensemble.predictive(x[8:]).probs.argmax(1)])
    expected = bdl.calibrate(ensemble, (x, y), seed=0)
    bdl.calibrate(twin, (x.to(gpu), y.to(gpu)), seed=0).save(tmp_path / "saved.safetensors")
    found = bdl.Calibrated.load(tmp_path / "saved.safetensors", twin.model)
    assert found.factor == pytest.approx(expected.factor, rel=1e-2)
    region = "sets" if likelihood == "categorical" else "interval"
    ours, theirs = (getattr(c.predictive(x), region)(0.8) for c in (found, expected))
    assert_same(gpu, ours, theirs, 1e-2)
    assert_on(gpu, found.predictive(x).sample(2, seed=0))


def test_classify_regress_and_the_plots(gpu):
    ensemble, twin, x, y = ensembles(gpu, "categorical")
    expected, found = ensemble.classify([(x, y)]), twin.classify([(x, y)])
    assert found.probs.cpu().allclose(expected.probs)
    probs, labels, images = found.probs.to(gpu), y.to(gpu), torch.rand(24, 1, 2, 2, device=gpu)
    metrics = diagnostics.classification_metrics(probs, y.double().numpy())
    assert metrics == pytest.approx(diagnostics.classification_metrics(expected.probs, y))
    assert diagnostics.ood_auroc(probs[:, 0], probs[:, 0] + 1) == 1
    assert bdl.plots.calibration(twin.predictive((x, y))).axes
    assert bdl.plots.reliability_diagram(probs, labels).axes
    assert bdl.plots.uncertain_images(images, probs, labels, count=2).axes
    ours, theirs = (e.regress(x, noise_std=np.ones(3)) for e in (twin, ensemble))
    assert ours.lower.cpu().allclose(theirs.lower, atol=1e-5)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_chain_is_followed_judged_saved_and_loaded(gpu, on_disk, tmp_path):
    model, x, y = (part.to(gpu) for part in problem("gaussian"))
    model.insert(1, nn.BatchNorm1d(3).to(gpu))
    likelihood = bdl.likelihoods.Gaussian().to(gpu)
    params = [*model.parameters(), *likelihood.parameters()]
    sampler = bdl.optim.SGHMC(params, lr=0.01, num_data=24, prior_std=1.0, seed=0)
    directory = tmp_path / "samples" if on_disk else None
    ensemble = bdl.Ensemble(model, directory=directory, likelihood=likelihood)
    ensemble.follow(sampler)
    thermometer = diagnostics.Thermometer(sampler, model, every=1)
    for _ in range(12):
        sampler.zero_grad()
        likelihood.loss(model(x), y).backward()
        sampler.step()
    verdict = diagnostics.check_chain(ensemble, x, thermometer, data=(x, y))
    assert "scale" not in verdict.problems
    assert diagnostics.convergence(ensemble, x[:2]).r_hat.isfinite().all()
    assert_same(gpu, ensemble.predict(x)[-1], model.eval()(x).cpu())
    ensemble.save(tmp_path / "saved.safetensors")
    for target in model, copy.deepcopy(model).cpu():
        loaded = bdl.Ensemble.load(tmp_path / "saved.safetensors", target)
        assert_same(gpu, ensemble.predictive(x).std, loaded.predictive(x).std.cpu())


def test_samples_are_uploaded_once_to_a_cuda_device():
    with standin.device(float64=True) as device:
        ensemble, twin, x, _ = ensembles(device, "categorical")
        assert_same(device, twin.predict(resident := x.to(device)), ensemble.predict(x))
        with standin.watching() as activity:
            twin.predict(resident)
        assert not activity.uploads


def test_diagnostics_of_draws(gpu):
    draws = torch.randn(2, 20, 3)
    for measure in diagnostics.r_hat, diagnostics.ess, diagnostics.mcse:
        assert_same(gpu, measure(draws.to(gpu)), measure(draws))
    assert_same(gpu, diagnostics.autocorrelation(draws.to(gpu)), diagnostics.autocorrelation(draws))


def test_the_stein_discrepancy_keeps_its_precision(gpu):
    samples = torch.randn(50, 2) * 1000
    scores = -samples.double().numpy() / 1000**2
    expected = diagnostics.kernel_stein_discrepancy(samples, scores=scores)
    found = diagnostics.kernel_stein_discrepancy(samples.to(gpu), scores=scores)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_loss_reads_nothing_from_the_device(gpu, likelihood):
    model, x, y = problem(likelihood)
    likelihood = bdl.likelihoods.resolve(likelihood)
    expected, output, y = likelihood.loss(model(x), y), model(x).to(gpu), y.to(gpu)
    likelihood.to(gpu).loss(output, y)  # The first call checks the targets.
    with standin.watching() as activity:
        found = likelihood.loss(output, y)
    assert not activity.reads
    assert_same(gpu, found, expected)


def test_large_counts_keep_their_precision_without_float64(gpu):
    counts = torch.tensor([0, 1, 19, 20, 21, 1e3, 1e6]).repeat(3)
    rates = counts + 0.1 + counts.sqrt() * torch.tensor([-0.9, 0, 2]).repeat_interleave(7)

    def density_and_slope(log_rates, counts):
        log_prob = bdl.likelihoods.Poisson()(log_rates.requires_grad_()).log_prob(counts)
        return log_prob, torch.autograd.grad(log_prob.sum(), log_rates)[0] / (1 + counts.sqrt())

    found = density_and_slope(rates.log().to(gpu), counts.to(gpu))
    # A float32 log rate fixes a rate of a million only to a thousandth of its sd.
    assert_same(gpu, found, density_and_slope(rates.log(), counts), 2e-3)


def test_a_pickled_gaussian_holds_no_tensor_of_a_device_that_it_met(gpu):
    likelihood, output = bdl.likelihoods.Gaussian([1.0, 2.0]), torch.zeros(3, 2, device=gpu)
    fresh, expected = pickle.dumps(likelihood), likelihood(output).stddev.cpu()
    assert pickle.dumps(likelihood) == fresh
    older = bdl.likelihoods.Gaussian.__new__(bdl.likelihoods.Gaussian)
    older.__setstate__(pickle.loads(pickle.dumps(vars(likelihood))))
    assert_same(gpu, older(output).stddev, expected)
