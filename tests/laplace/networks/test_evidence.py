import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from bdl.laplace import network
from bdl.likelihoods import Gaussian
from tests.laplace.networks import dense
from tests.laplace.networks.dense import mlp, randn


def ridge(x, y, noise, prior_std):
    """A linear model at its posterior mean, and the posterior's covariance."""
    inputs = nn.functional.pad(x, (0, 1), value=1.0)
    covariance = (inputs.T @ inputs / noise**2 + torch.eye(4).double() / prior_std**2).inverse()
    mean = covariance @ inputs.T @ y / noise**2
    model = nn.Linear(3, 1).double()
    model.load_state_dict({"weight": mean[None, :3], "bias": mean[3:]})
    return model, inputs, covariance


def marginal(inputs, y, noise, prior_std):
    covariance = prior_std**2 * inputs @ inputs.T + noise**2 * torch.eye(len(y)).double()
    return MultivariateNormal(0 * y, covariance).log_prob(y).item()


def regression():
    x = randn(20, 3)
    return x, x @ randn(3) + 0.3 * randn(20) + 1


@pytest.mark.parametrize("curvature", ["kron", "full"])
def test_a_linear_regression_gets_its_exact_evidence_and_prediction(curvature):
    x, y = regression()
    model, inputs, covariance = ridge(x, y, 0.3, 2.0)
    fit = network(model, (x, y), Gaussian(0.3), curvature=curvature, prior_std=2.0)
    assert fit.log_evidence == pytest.approx(marginal(inputs, y, 0.3, 2.0), rel=1e-10)
    found = fit.predictive((x, y))
    assert_close(found.mean, model(x)[:, 0])
    assert_close(found.std, (0.09 + (inputs @ covariance * inputs).sum(1)).sqrt())


def test_refitting_in_turn_reaches_the_largest_marginal_likelihood():
    x, y = regression()
    best = 1.0, 1.0
    for _ in range(8):
        model, inputs, _ = ridge(x, y, *best)
        fit = network(model, (x, y), "gaussian")
        best = fit.likelihood.std, fit.prior_std
    top = marginal(inputs, y, *best)
    assert fit.log_evidence == pytest.approx(top, rel=1e-8)
    for noise, prior in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)]:
        assert marginal(inputs, y, best[0] * noise, best[1] * prior) < top


@pytest.mark.parametrize("curvature", ["kron", "diagonal", "full"])
def test_the_chosen_prior_has_the_largest_evidence(curvature):
    model, data = mlp(3, 4, 3), (randn(30, 3), torch.randint(3, (30,)))

    def fit(prior_std=None):
        options = {"layers": "all", "curvature": curvature, "prior_std": prior_std}
        return network(model, data, "categorical", **options)

    best = fit()
    assert all(fit(best.prior_std * f).log_evidence < best.log_evidence for f in (0.99, 1.01))
    matrix = dense.curvature_of(best)
    right = dense.log_evidence(model, best.names, "categorical", *data, matrix, best.prior_std)
    assert best.log_evidence == pytest.approx(right)


@pytest.mark.parametrize("prior_std", [None, 0.2])
@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_the_chosen_noise_has_the_largest_evidence(prior_std, scale):
    model, x = mlp(3, 4, 2), randn(40, 3)
    y = model(x).detach() + scale * randn(40, 2) * torch.tensor([1.0, 10.0])
    stated = Gaussian(outputs=2)
    best = network(model, (x, y), stated, prior_std=prior_std)
    assert not stated.log_std.any()
    levels = torch.tensor(best.likelihood.std, dtype=torch.float64)
    residuals = (y - model(x).detach()).square().mean(0).sqrt()
    assert_close(levels[1] / levels[0], residuals[1] / residuals[0])

    def evidence(factor):
        return network(model, (x, y), Gaussian(levels * factor), prior_std=prior_std).log_evidence

    assert evidence(1) == pytest.approx(best.log_evidence, rel=1e-9)
    assert max(evidence(0.99), evidence(1.01)) < best.log_evidence


def test_an_evidence_with_no_maximum_is_refused():
    model, x = mlp(3, 1), randn(9, 3)
    with pytest.raises(ValueError, match=r"fits the targets exactly.*Gaussian\(std"):
        network(model, (x, model(x).detach()), "gaussian")
    for param in model.parameters():
        nn.init.zeros_(param)
    with pytest.raises(ValueError, match=r"all zero.*give prior_std"):
        network(model, (x, randn(9)), Gaussian(1))
