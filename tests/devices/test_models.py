"""The ready models and the latent Gaussian ones, most of which need float64, on a device."""

import pickle

import pytest
import torch
from torch.distributions import LogNormal, Poisson

import bdl
from bdl.laplace import AR1, Fixed
from tests.devices import standin
from tests.devices.families import assert_same, short_runs

pytestmark = short_runs


def same_as_on_the_cpu(device, compute, *data, tolerance=1e-4):
    found = compute(*(part.to(device) for part in data))
    assert_same(device, found, compute(*data), tolerance)


def regression(x, y):
    prior = bdl.models.LinearRegression(x.new_zeros(2), x.new_full((2,), 1e-9), 1, 1)
    fit = prior.update(x[:9], y[:9]).update(x[9:], y[9:], noise_cov=torch.ones_like(y[9:]))
    intervals = fit.predict(x).interval(0.9), fit.coefficients().interval(0.9)
    return fit.mean, fit.precision, fit.a, fit.b, fit.log_evidence, intervals


def years():
    """A design that float32 could not solve."""
    x = torch.stack([torch.ones(20), 20_000 + torch.arange(20.0)], 1)
    return x, x[:, 1] / 2 + torch.randn(20)


def test_linear_regression_keeps_its_precision(gpu):
    same_as_on_the_cpu(gpu, regression, *years(), tolerance=1e-6)
    flat = bdl.models.LinearRegression.flat(2)
    same_as_on_the_cpu(gpu, lambda x, y: dict(flat.update(x, y).sample(3, x, seed=0)), *years())


def test_a_device_with_float64_does_the_work_itself():
    with standin.device(float64=True) as device:
        x, y = (part.to(device) for part in years())
        with standin.watching() as activity:
            assert_same(device, regression(x, y), regression(x.cpu(), y.cpu()))
        assert torch.ops.aten.linalg_qr.default in activity.operations


def test_a_regression_that_was_pickled_without_its_device_still_answers():
    fit = bdl.models.LinearRegression.flat(2).update(*years())
    mean = fit.mean
    del fit._device
    assert pickle.loads(pickle.dumps(fit)).mean.equal(mean)


def test_the_mixture(gpu):
    model = bdl.models.GaussianMixture(2, 5.0)

    def fits(x):
        exact = model.cavi(x, 0)
        return (
            exact,
            x.new_tensor(model.elbo(x, exact)),
            model.svi(x, 8, 0, max_steps=20),
            model.svi(x.split(10), seed=0, num_data=40, max_steps=20),
            model.gibbs(x, 5, 2, 2, 0)["means"],
        )

    same_as_on_the_cpu(gpu, fits, torch.randn(40) + torch.tensor([-4, 4]).repeat(20))


@pytest.mark.parametrize(("method", "options"), [("gibbs", {}), ("hmc", {"max_steps": 2})])
def test_the_shallow_network(gpu, method, options):
    net = bdl.models.ShallowNet(1, 2)
    options = options | ({"precisions": [1, 1, 1]} if method == "hmc" else {})

    def fit(x, y):
        draws = getattr(net, method)(x, y, 2, 1, 1, seed=0, **options)
        return dict(draws), dict(draws.stats), net.predict(draws, [0.5])

    same_as_on_the_cpu(gpu, fit, torch.randn(8), torch.randn(8))


def test_inla_with_priors_on_the_device(gpu):
    def fit(y, index, one):
        series = AR1(index, sd=LogNormal(0 * one, one), correlation=0.5)
        found = bdl.laplace.inla(y, {"level": Fixed(one.expand(12)), "series": series}, noise_sd=1)
        sd, new = found["series.sd"], found.predict({"level": one[None], "series": index[:1]})
        return sd.mean, sd.sd, sd.density(one), new.quantile(0.9), dict(found.sample(2, seed=0))

    same_as_on_the_cpu(gpu, fit, torch.randn(12), torch.arange(12) // 3, torch.ones(()))


@pytest.mark.parametrize("solver", ["cholesky_w", "cholesky_k", "lu"])
def test_a_latent_gaussian(gpu, solver):
    def fit(x, counts):
        length = x.new_ones((), requires_grad=True)
        cov = (-((x[:, None] - x) / length).square()).exp()
        found = bdl.laplace.latent_gaussian(
            cov, lambda f: Poisson(f.exp()).log_prob(counts).sum(), solver
        )
        new = found.predict(cov, cov, corrected=True)
        assert new.sample(2, seed=0).device == x.device
        return new.mean, new.stddev, torch.autograd.grad(found.log_marginal, length)

    same_as_on_the_cpu(gpu, fit, torch.arange(4.0), torch.tensor([0.0, 1, 4, 2]))
