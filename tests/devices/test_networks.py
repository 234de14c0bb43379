"""Posteriors over a network's weights, on a device."""

import copy

import pytest
import torch
from torch import nn

import bdl
from tests.devices import standin
from tests.devices.families import assert_on, assert_same, problem, short_runs

pytestmark = short_runs


@pytest.mark.parametrize(
    ("likelihood", "curvature"),
    [("categorical", "kron"), ("gaussian", "full"), ("poisson", "diagonal")],
)
def test_laplace_is_that_of_the_cpu(gpu, likelihood, curvature, tmp_path):
    model, x, y = problem(likelihood)
    twin, options = copy.deepcopy(model).to(gpu), {"layers": "all", "exact": True, "seed": 0}
    expected, found = (
        bdl.laplace.network(m, (x, y), likelihood, curvature=curvature, **options)
        for m in (model, twin)
    )
    assert found.log_evidence == pytest.approx(expected.log_evidence, rel=1e-4)
    found.save(tmp_path / "fit.safetensors")
    loaded = bdl.laplace.NetworkFit.load(tmp_path / "fit.safetensors", twin)
    assert_on(gpu, loaded.predictive(x, samples=2, seed=0).log_prob(y))
    assert_on(gpu, found.ensemble(2, seed=0).predict(x.to(gpu)))


@pytest.mark.parametrize("curvature", ["kron", "full"])
def test_laplace_keeps_its_precision_on_inputs_far_from_zero(gpu, curvature):
    model, x, y = nn.Linear(1, 1), 20_000 + torch.arange(20.0)[:, None], torch.randn(20)
    options = {"curvature": curvature, "prior_std": 1e4, "seed": 0}
    expected, found = (
        bdl.laplace.network(m, (x, y), bdl.likelihoods.Gaussian(1.0), **options).predictive(x).std
        for m in (model, copy.deepcopy(model).to(gpu))
    )
    assert_same(gpu, found, expected, 1e-3)


@pytest.mark.parametrize("local", [True, False])
def test_mean_field(gpu, local):
    model, x, y = (part.to(gpu) for part in problem("categorical"))
    net = bdl.vi.MeanField(model, local_reparameterization=local, likelihood="categorical")
    for _ in range(2):
        with standin.watching() as activity:
            (net.likelihood.loss(net(x), y) + net.kl() / 24).backward()
    assert not activity.reads
    assert_on(gpu, [param.grad for param in net.parameters()])
    first, again = (net.predictive(x, samples=2, seed=0).probs for _ in range(2))
    assert_same(gpu, first, again.cpu(), 0)
    assert_on(gpu, net.ensemble(2, seed=0).predict(x))
    assert_same(gpu, net.kl(), copy.deepcopy(net).cpu().kl())
    assert net.cpu()(x.cpu()).is_cpu


ROUTES = {
    "full_batch": {"method": "full_batch", "epochs": 40},
    "minibatch": {"method": "minibatch", "epochs": 16, "batch_size": 12},
    "local": {"prior_mean": "initial", "epochs": 20},
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("is_linear", [False, True])
def test_sample(gpu, route, is_linear, tmp_path):
    model, x, y = (part.to(gpu) for part in problem("gaussian"))
    model = nn.Linear(2, 1).to(gpu) if is_linear else model
    options = ROUTES[route] | {"chains": 1, "seed": 0, "checkpoint": tmp_path / "run"}
    ensemble = bdl.sample(model, (x, y), "gaussian", validation=(x.cpu(), y.cpu()), **options)
    assert_on(gpu, ensemble.predictive(x).std, list(model.parameters()))
