import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from bdl.laplace import network
from bdl.likelihoods import Gaussian
from tests.laplace.networks.dense import mlp, randn

STRUCTURES = {"kron": "kron", "diagonal": "diag", "full": "full"}


@pytest.fixture
def peer():
    peer = pytest.importorskip("laplace")
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield peer
    torch.set_default_dtype(before)


@pytest.mark.parametrize("layers", ["all", "last"])
@pytest.mark.parametrize("curvature", STRUCTURES)
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_evidence_and_covariance_agree_with_laplace_torch(peer, task, curvature, layers):
    bias = curvature != "kron"  # laplace-torch gives a bias a block of its own
    # Its Kronecker factors take a convolution's positions to be independent, and ours do not.
    kernel = (3, 2) if curvature == "kron" else 2
    first = nn.Conv2d(2, 3, kernel, bias=bias), nn.Tanh(), nn.Flatten()
    model = nn.Sequential(*first, *mlp(3 if curvature == "kron" else 6, 4, 3, bias=bias))
    is_regression = task == "regression"
    x, y = randn(16, 2, 3, 2), randn(16, 3) if is_regression else torch.randint(3, (16,))
    loader = DataLoader(TensorDataset(x, y), 8)
    likelihood = Gaussian(0.5) if is_regression else "categorical"
    ours = network(model, loader, likelihood, layers=layers, curvature=curvature, prior_std=0.5)
    theirs = peer.Laplace(
        model,
        task,
        subset_of_weights="all" if layers == "all" else "last_layer",
        hessian_structure=STRUCTURES[curvature],
        prior_precision=4.0,
        sigma_noise=0.5 if is_regression else 1.0,
    )
    theirs.fit(loader)
    assert ours.log_evidence == pytest.approx(theirs.log_marginal_likelihood().item(), rel=1e-6)
    if is_regression:
        mean, covariance = theirs(x)
        found = ours.predictive(x, samples=2 * theirs.n_params)
        assert_close(found.mean, mean)
        assert_close(found.std, (covariance.diagonal(dim1=1, dim2=2) + 0.25).sqrt())
