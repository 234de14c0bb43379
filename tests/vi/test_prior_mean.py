import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal, kl_divergence

from bdl.vi import MeanField
from tests.helpers import ROOT, small_net

pytestmark = pytest.mark.filterwarnings("error:the weights of this MeanField")


def moved(net):
    with torch.no_grad():
        for param in net.parameters():
            param.add_(torch.randn_like(param) / 4)
    return net


def exact_kl(net, model, rows=slice(None)):
    means, centres = dict(net.model.named_parameters()), dict(model.named_parameters())
    total = 0
    for name, log_variance in zip(net.names, net.log_variances, strict=True):
        posterior = Normal(means[name].double(), (log_variance.double() / 2).exp())
        prior = Normal(centres[name].detach().double(), net.prior_std)
        total = total + kl_divergence(posterior, prior)[rows].sum()
    return total


@given(prior_std=st.floats(0.01, 10), layers=st.sampled_from([None, "2", "0.bias"]))
def test_the_kl_and_its_gradient(prior_std, layers):
    model = small_net(torch.float64)
    net = moved(MeanField(model, prior_std, prior_mean="initial", layers=layers))
    found, expected = (
        (kl, torch.autograd.grad(kl, list(net.parameters()), materialize_grads=True))
        for kl in (net.kl(), exact_kl(net, model))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_centre_follows_the_net_and_skips_a_padding_row(dtype, device):
    table = nn.Embedding(4, 3, padding_idx=0)
    net = MeanField(table, 0.2, prior_mean="initial").to(device, dtype)
    expected = exact_kl(moved(net), table.to(device, dtype), slice(1, None))
    assert net.kl().item() == pytest.approx(expected.item(), rel=1e-5)


def test_the_optimum_of_a_linear_model():
    x, y, model = torch.randn(12, 3).double(), torch.randn(12).double(), nn.Linear(3, 1, bias=False)
    centre = model.double().weight.data[0].add_(3)
    net = MeanField(model, 0.4, prior_mean="initial", init_std=0.3)
    mean, log_variance = net.model.weight, net.log_variances[0]
    optimizer = torch.optim.LBFGS(net.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def negative_elbo():
        optimizer.zero_grad()
        squares = (x @ mean[0] - y).square() + x.square() @ log_variance[0].exp()
        (loss := squares.sum() / 2 + net.kl()).backward()
        return loss

    optimizer.step(negative_elbo)
    precision = x.T @ x + torch.eye(3) / 0.4**2
    exact = torch.linalg.solve(precision, x.T @ y + centre / 0.4**2), -precision.diagonal().log()
    torch.testing.assert_close((mean[0], log_variance[0]), exact, atol=1e-3, rtol=0)


def test_every_copy_keeps_the_original_centre():
    net = moved(MeanField(small_net(), 0.1, prior_mean="initial"))
    loaded = MeanField(moved(small_net()), 0.1, prior_mean="initial")
    loaded.load_state_dict(net.state_dict())
    for twin in (loaded, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert twin.kl().equal(net.kl())
    assert net.draw().keys() == small_net().state_dict().keys()


def test_a_state_with_another_kind_of_prior_is_refused():
    plain, centred = (MeanField(small_net(), prior_mean=value) for value in (0, "initial"))
    for net, other in ((plain, centred), (centred, plain)):
        with pytest.raises(RuntimeError, match=r"prior_means\.0"):
            net.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match='prior_mean must be "initial"'):
        MeanField(small_net(), prior_mean=0.5)


def test_weights_that_are_loaded_too_late_give_a_warning():
    net = MeanField(small_net(), prior_mean="initial").double()
    net.model.load_state_dict(moved(small_net()).state_dict())
    with pytest.warns(UserWarning, match="replaced before training"):
        net.kl()


def test_the_stored_state_and_pickle_open():
    saved = torch.load(ROOT / "tests/stored/prior_mean/mean_field.pt", weights_only=False)
    net = MeanField(moved(small_net()), 0.1, prior_mean="initial")
    net.load_state_dict(saved["state"])
    assert [net.kl().item(), saved["pickled"].kl().item()] == pytest.approx([saved["kl"]] * 2)
