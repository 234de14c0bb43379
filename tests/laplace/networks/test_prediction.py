import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl.laplace import network
from bdl.laplace.weights import _draws, _logits
from bdl.likelihoods import Categorical, Gaussian
from tests.laplace.networks import dense
from tests.laplace.networks.dense import mlp, randn
from tests.laplace.networks.test_curvature import MODELS, TARGETS


def output_covariance(fit, x):
    precision = dense.curvature_of(fit)
    precision += torch.eye(len(precision)).to(precision) / fit.prior_std**2
    whole = dense.jacobian(fit.model, fit.names, x)
    return whole @ precision.inverse() @ whole.T


@pytest.mark.parametrize("kind", MODELS)
def test_the_prediction_has_the_linearised_networks_mean_and_variance(kind, device):
    build, data = MODELS[kind]
    model, x = build().double().to(device).eval(), data()[0].to(device)
    fit = network(model, (x, model(x).detach() + 1), Gaussian(0.5), layers="all", prior_std=0.8)
    found = fit.predictive(x, samples=2 * len(dense.flat(model, fit.names)))
    assert_close(found.mean, model(x))
    assert_close(found.std.flatten() ** 2, output_covariance(fit, x).diag() + 0.25)


def test_class_probabilities_are_averaged_over_the_linearised_logits():
    model, x, y = mlp(2, 3, 3), 3 * randn(6, 2), torch.randint(3, (6,))
    fit = network(model, (x, y), "categorical", layers="all", prior_std=2.0)
    found = fit.predictive(x[:1], samples=4000)
    logits = MultivariateNormal(model(x[0]).detach(), output_covariance(fit, x[:1]))
    probs = logits.sample((10**5,)).softmax(1)
    error = probs.std(0) / math.sqrt(2000)
    assert ((found.probs[0] - probs.mean(0)).abs() < 4 * error).all()
    entropies = torch.special.entr(probs).sum(1)
    disagreement = torch.special.entr(probs.mean(0)).sum() - entropies.mean()
    assert abs(found.mutual_information[0] - disagreement) < 4 * entropies.std() / math.sqrt(2000)


def test_fewer_draws_than_weights_give_the_variance_on_average():
    model, x = mlp(3, 40, 1), randn(5, 3)
    fit = network(model, (x, randn(5)), Gaussian(0.1), layers="all", prior_std=1.0)
    new = randn(1, 3)
    found = [fit.predictive(new, samples=80, seed=s).std.item() ** 2 - 0.01 for s in range(20)]
    ratio = torch.tensor(found).mean() / output_covariance(fit, new).item()
    assert abs(ratio - 1) < 4 * math.sqrt(2 / 800)


@pytest.mark.parametrize("kind", TARGETS)
def test_every_likelihood_predicts_as_the_plain_network_under_a_narrow_prior(kind):
    likelihood, targets = TARGETS[kind]
    model, x, y = mlp(3, 4, 4), randn(7, 3), targets(7)
    fit = network(model, (x, y), likelihood, layers="all", prior_std=1e-6)
    found = fit.predictive((x, y), samples=4)
    loss = bdl.likelihoods.resolve(likelihood).loss(model(x), y)
    assert_close(-found.log_prob(y).sum() / 7, loss)


def classifier(**options):
    model, data = mlp(3, 5, 3), (randn(12, 3), torch.randint(3, (12,)))
    return network(model, data, "categorical", layers="all", seed=0, **options), *data


def test_the_draws_are_the_same_for_any_batches_and_whether_or_not_they_are_kept(monkeypatch):
    fit, x, y = classifier()
    whole = fit.predictive(x, samples=10).probs
    loader = DataLoader(TensorDataset(x, y), 5)
    assert_close(fit.predictive(loader, samples=10).probs, whole)
    assert_close(torch.cat([p.probs for p in fit.predictive_batches(loader, samples=10)]), whole)
    assert not fit.predictive(x, samples=10, seed=1).probs.allclose(whole)
    monkeypatch.setattr(_draws, "_KEPT_VALUES", 0)
    assert_close(fit.predictive(loader, samples=10).probs, whole)
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert_close(twin.predictive(x, samples=10).probs, whole)


def test_further_training_changes_nothing():
    fit, x, _ = classifier()
    before = fit.predictive(x, samples=4).probs
    with torch.no_grad():
        for param in fit.model.parameters():
            param.add_(1)
    assert_close(fit.predictive(x, samples=4).probs, before)


def test_gradients_reach_the_inputs():
    fit, x, _ = classifier()
    x = x[:2].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fit.predictive(x, samples=4).entropy, [x])
    assert all(param.grad is None for param in fit.model.parameters())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_gradients_are_off(mode):
    fit, x, y = classifier()
    with mode():
        data = x.clone(), y.clone()
        again = network(fit.model, data, "categorical", layers="all", seed=0)
        found = again.predictive(data, samples=4).probs
    assert_close(found, fit.predictive(x, samples=4).probs)
    assert_close(again.predictive(x, samples=4).probs, found)


@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision(autocast, device):
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3)).to(device)
    x, y = torch.randn(20, 3, device=device), torch.randint(3, (20,), device=device)

    def run(x):
        fit = network(model, (x, y), "categorical", layers="all", seed=0)
        return fit.log_evidence, fit.predictive(x).probs

    evidence, probs = run(x)
    dtype = torch.float32 if autocast else torch.bfloat16
    model.to(dtype)
    with torch.autocast(device.type, torch.bfloat16, enabled=autocast):
        rough = run(x.to(dtype))
    assert rough[0] == pytest.approx(evidence, rel=0.01)
    assert_close(rough[1], probs, atol=0.02, rtol=0)


def test_a_hidden_backward_pass_is_refused_and_not_left_out():
    class Double(torch.autograd.Function):
        @staticmethod
        def forward(_, x):
            return 2 * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(_, gradient):
            return 2 * gradient

    class Model(nn.Sequential):
        def forward(self, x):
            return self[1](Double.apply(self[0](x)))

    model, data = Model(nn.Linear(2, 2), nn.Linear(2, 1)), (torch.randn(9, 2), torch.randn(9))
    with pytest.raises(RuntimeError, match=r"cannot be linearised.*fit\.ensemble"):
        network(model, data, Gaussian(1), layers="all").predictive(data)
    assert (network(model, data, Gaussian(1)).predictive(data).std > 1).all()


def test_an_ensemble_holds_draws_from_the_posterior():
    model, x = mlp(2, 2, 1), randn(8, 2)
    model.requires_grad_(False)
    fit = network(model, (x, randn(8)), Gaussian(0.5), prior_std=1.0, store="trainable")
    ensemble = fit.ensemble(800, seed=0)
    assert not any(param.requires_grad for param in model.parameters())
    assert ensemble[3]["0.weight"].equal(model[0].weight)
    errors = (ensemble.predict(x) - model(x))[:, :, 0] / output_covariance(fit, x).diag().sqrt()
    assert errors.mean(0).abs().max() < 4 / math.sqrt(800)
    assert (errors.var(0) - 1).abs().max() < 4 * math.sqrt(2 / 800)
    assert ensemble.likelihood.std == 0.5


def test_an_ensemble_keeps_tied_weights_tied_and_the_padding_row_as_it_was():
    model, data = MODELS["awkward"][0](), MODELS["awkward"][1]()
    sample = network(model, data, Categorical(dim=-1), layers="all").ensemble(2)[1]
    assert sample["table.weight"].equal(sample["head.weight"])
    model = nn.Sequential(nn.Embedding(4, 3, padding_idx=0), nn.Linear(3, 4))
    table = network(model, data, Categorical(dim=-1), layers="all").ensemble(2)[1]["0.weight"]
    assert not table[0].any()
    assert (table[1:] != model[0].weight[1:]).all()


def largest_tensor(run):
    """The most values in any tensor that an operation returned."""
    from torch.utils._python_dispatch import TorchDispatchMode

    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Watch():
        run()
    return max(sizes)


@pytest.mark.parametrize("task", ["tokens", "pixels"])
def test_memory_does_not_grow_with_the_square_of_the_outputs(task, monkeypatch):
    monkeypatch.setattr("bdl.laplace.weights._plan._MOST_PROBES", 2)
    if task == "tokens":
        model = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 20_000))
        x, y = torch.randint(9, (2, 4)), torch.randint(20_000, (2, 4))
    else:
        model = nn.Sequential(nn.Conv2d(1, 2, 1), nn.Conv2d(2, 20, 3, padding=1))
        x, y = torch.randn(2, 1, 64, 64), torch.randint(20, (2, 64, 64))

    def run():
        fit = network(model, (x, y), "categorical", layers="all")
        assert fit.predictive((x, y), samples=8).kind == task

    assert largest_tensor(run) <= 3 * model(x).numel()


def test_few_draws_predict_many_classes_far_better_than_their_own_average():
    model, x = mlp(6, 60), randn(120, 6)
    fit = network(model, (x, torch.randint(60, (120,))), "categorical", prior_std=1.0, seed=0)
    new = 3 * randn(4, 6)
    covariances = output_covariance(fit, new).view(4, 60, 4, 60).diagonal(dim1=0, dim2=2)
    logits = MultivariateNormal(model(new).detach(), covariances.movedim(-1, 0))
    right = logits.sample((8000,)).softmax(-1).mean(0)

    def divergence(probs):
        return (right * (right / probs).log()).sum(1).mean()

    plain = divergence(logits.sample((32,)).softmax(-1).mean(0))
    assert divergence(fit.predictive(new, samples=32).probs) < plain / 8


@pytest.mark.parametrize("count", [50, 2000])
def test_the_shrunk_covariance_keeps_what_is_not_noise(count):
    mixing = torch.eye(12).double()
    mixing[0, 0], mixing[0, 1], mixing[2:6, 2:6] = 5.0, 4.0, 1.0
    mixing -= mixing.mean(1, keepdim=True)
    right = mixing.T @ mixing
    changes = randn(count, 40, 12) @ mixing
    shared, own = _logits.shrunk_covariance(changes)
    found = torch.einsum("snk,snl->nkl", shared, shared) + own.square().diag_embed()
    plain = torch.einsum("snk,snl->nkl", changes, changes) / count
    traces = [matrix.diagonal(dim1=1, dim2=2).sum(1) for matrix in (found, plain)]
    assert_close(*traces)
    assert (found - right).norm() < 1.25 * (plain - right).norm()


def test_an_activation_with_no_second_derivative():
    model = nn.Sequential(nn.Linear(2, 3), nn.Hardsigmoid(), nn.Linear(3, 1)).double()
    x = randn(6, 2)
    fit = network(model, (x, randn(6)), Gaussian(0.5), layers="all", prior_std=1.0)
    found = fit.predictive(x, samples=26).std.flatten() ** 2
    assert_close(found, output_covariance(fit, x).diag() + 0.25)


def test_a_scale_that_the_line_makes_negative_is_refused():
    model, x = nn.Sequential(nn.Linear(2, 2), nn.Softplus()), torch.randn(4, 2)

    def likelihood(output):
        return torch.distributions.Normal(*output.unbind(1))

    fit = network(model, (x, torch.randn(4)), likelihood, prior_std=10.0)
    with pytest.raises(ValueError, match=r"impossible scale\. Move the last softplus"):
        fit.predictive(10 * x)


def test_a_large_batch_is_predicted_in_pieces():
    fit, _, _ = classifier()
    x = randn(1100, 3)
    found = fit.predictive(x, samples=4)
    assert [len(part.probs) for part in found.batches()] == [1024, 76]
    assert_close(found.probs[-3:], fit.predictive(x[-3:], samples=4).probs)
