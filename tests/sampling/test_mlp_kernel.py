import copy
import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from bdl import likelihoods
from bdl.likelihoods import Bernoulli, Categorical, Gaussian, Heteroscedastic, Poisson
from bdl.sampling._mlp import fused_log_likelihood
from tests.helpers import python

DTYPES = torch.float32, torch.float64
ACTIVATIONS = {
    "relu": nn.ReLU(),
    "relu in place": nn.ReLU(inplace=True),
    "leaky": nn.LeakyReLU(0.3),
    "leaky with a negative slope": nn.LeakyReLU(-0.5),
    "tanh": nn.Tanh(),
    "sigmoid": nn.Sigmoid(),
    "silu": nn.SiLU(),
    "gelu": nn.GELU(),
    "gelu with tanh": nn.GELU("tanh"),
    "identity": nn.Identity(),
}
# For k targets in each of n rows: the likelihood, the number of outputs, and the targets.
HEADS = {
    "fixed noise": lambda n, k: (Gaussian(0.7), k, torch.randn(n, k)),
    "fixed noises": lambda n, k: (Gaussian(torch.rand(k) + 0.5), k, torch.randn(n, k)),
    "sampled noise": lambda n, k: (Gaussian(), k, torch.randn(n, k)),
    "sampled noises": lambda n, k: (Gaussian(outputs=k), k, torch.randn(n, k)),
    "heteroscedastic": lambda n, k: (Heteroscedastic(), 2 * k, torch.randn(n, k)),
    "categorical": lambda n, k: (Categorical(), k + 1, torch.randint(k + 1, (n,))),
    "ignored class": lambda n, k: (Categorical(ignore_index=1), k + 1, torch.arange(n) % (k + 1)),
    "bernoulli": lambda n, k: (Bernoulli(), k, torch.rand(n, k) < 0.4),
    "poisson": lambda n, k: (Poisson(), k, torch.randint(6, (n, k))),
}


def mlp(*widths, activation="relu", bias=True):
    layers = []
    for fan_in, fan_out in itertools.pairwise(widths):
        layers += [nn.Linear(fan_in, fan_out, bias=bias), copy.copy(ACTIVATIONS[activation])]
    return nn.Sequential(*layers[:-1])


class Written(nn.Module):
    """A model whose forward pass is a function of the inputs and some modules."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def sampled(model, likelihood):
    return [p for p in (*model.parameters(), *likelihood.parameters()) if p.requires_grad]


def fuse(model, likelihood, x, y):
    return fused_log_likelihood(model.eval(), likelihood, sampled(model, likelihood), x, y)


def by_autograd(model, likelihood, x, y, position):
    model, likelihood = copy.deepcopy(model).double(), copy.deepcopy(likelihood).double()
    params = sampled(model, likelihood)
    vector_to_parameters(position.double(), params)
    value = -len(x) * likelihood.loss(model(x.double()), y.double())
    return value.detach(), parameters_to_vector(torch.autograd.grad(value, params))


def assert_matches_autograd(model, likelihood, x, y, positions=None):
    fused = fuse(model.to(x.dtype), likelihood.to(x.dtype), x, y)
    if positions is None:
        start = parameters_to_vector(sampled(model, likelihood)).detach()
        positions = start + 0.1 * torch.randn(2, len(start), dtype=x.dtype)
    values, gradients = fused(positions)
    assert (values.dtype, gradients.dtype) == (torch.float64, x.dtype)
    tolerance = 100 * torch.finfo(x.dtype).eps
    for position, value, gradient in zip(positions, values, gradients, strict=True):
        true_value, true_gradient = by_autograd(model, likelihood, x, y, position)
        assert abs(value - true_value) <= tolerance * (1 + abs(true_value))
        assert (gradient - true_gradient).norm() <= tolerance * (1 + true_gradient.norm())


@settings(max_examples=100)
@given(
    widths=st.lists(st.integers(1, 13), min_size=1, max_size=5),
    rows=st.sampled_from([1, 2, 11, 12, 13, 24, 25, 96, 191, 192, 193, 401]),
    targets=st.integers(1, 4),
    activation=st.sampled_from(list(ACTIVATIONS)),
    head=st.sampled_from(list(HEADS)),
    biases=st.tuples(st.booleans(), st.booleans()),
    skip=st.booleans(),
    dtype=st.sampled_from(DTYPES),
)
def test_any_shape_matches_autograd(widths, rows, targets, activation, head, biases, skip, dtype):
    torch.manual_seed(rows)
    likelihood, outputs, y = HEADS[head](rows, targets)
    model = mlp(*widths, outputs, activation=activation, bias=biases[0])
    if skip:
        linear = nn.Linear(widths[0], outputs, bias=biases[1])
        model = Written(lambda x, deep, linear: deep(x) + linear(x), model, linear)
    assert_matches_autograd(model, likelihood, torch.randn(rows, widths[0], dtype=dtype), y)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("head", HEADS)
def test_every_likelihood_from_small_to_large_outputs(head, dtype):
    likelihood, outputs, y = HEADS[head](230, 3)
    for scale in 0.1, 1, 10:
        x = scale * torch.randn(230, 4, dtype=dtype)
        assert_matches_autograd(mlp(4, 7, outputs), likelihood, x, y)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_is_accurate_over_its_range(activation, dtype):
    # The network is w₂·f(w₁) + b. At w₂ = 0 and b = -1 its residual is 1, so w₂'s gradient is f.
    model = nn.Sequential(nn.Linear(1, 1, bias=False), ACTIVATIONS[activation], nn.Linear(1, 1))
    one = torch.ones(1, 1, dtype=dtype)
    fused = fuse(model.to(dtype), Gaussian(1), one, 0 * one)
    spread = torch.logspace(-6, 4, 200, dtype=dtype)
    points = torch.cat([torch.linspace(-12, 12, 2000, dtype=dtype), spread, -spread])
    exact = points.double().clone().requires_grad_()
    value = ACTIVATIONS[activation](exact.clone())
    (slope,) = torch.autograd.grad(value.sum(), exact)
    tolerance = dict.fromkeys(["atol", "rtol"], 32 * torch.finfo(dtype).eps)

    zeros = torch.zeros_like(points)
    _, gradients = fused(torch.stack([points, zeros, zeros - 1], dim=1))
    torch.testing.assert_close(gradients[:, 1].double(), value.detach(), **tolerance)
    # The gradient of b is the residual, and that of w₁ is w₂·f' times as much.
    _, gradients = fused(torch.stack([points, zeros + 1, zeros + 1e5], dim=1))
    torch.testing.assert_close((gradients[:, 0] / gradients[:, 2]).double(), slope, **tolerance)


def add_in_place(x, a, b, c):
    output = c(x)
    output += b(a(x).tanh())
    return output


@pytest.mark.parametrize(
    "forward",
    [
        lambda x, a, b, c: b(F.relu(a(x))).squeeze(-1) + c(x)[:, 0],
        lambda x, a, b, c: torch.add(c(x), b(torch.relu_(a(x)))).squeeze(),
        lambda x, a, b, c: (b(F.leaky_relu(a(x), 0.2)) + c(x)).view(x.size(0)),
        lambda x, a, b, c: b(F.dropout(F.sigmoid(a(x.float())), training=False)) + c(x),
        lambda x, a, b, c: F.linear(F.tanh(a(x)), b.weight, bias=b.bias) + c(x.view(len(x), -1)),
        add_in_place,
    ],
)
def test_a_model_may_be_written_in_any_way(forward):
    model = Written(forward, nn.Linear(3, 5), nn.Linear(5, 1), nn.Linear(3, 1)).eval()
    x, y = torch.randn(40, 3), torch.randn(40)
    position = parameters_to_vector(model.parameters()).detach()
    values, gradients = fuse(model, Gaussian(1), x, y)(position[None])
    value = -40 * Gaussian(1).loss(model(x), y)
    gradient = parameters_to_vector(torch.autograd.grad(value, list(model.parameters())))
    torch.testing.assert_close((values[0].float(), gradients[0]), (value, gradient))


def test_images_dropout_and_a_bare_linear_layer():
    model = nn.Sequential(nn.Flatten(), nn.Dropout(), *mlp(6, 4, 1), nn.Flatten(0))
    assert_matches_autograd(model, Bernoulli(), torch.randn(30, 3, 2).mT, torch.rand(30, 1))
    labels = torch.tensor([0, -100, 2] * 10)
    assert_matches_autograd(nn.Linear(2, 3), Categorical(), torch.randn(30, 2), labels)


def test_positions_follow_the_order_of_the_parameters():
    model, likelihood, x, y = mlp(2, 3, 1), Gaussian(), torch.randn(9, 2), torch.randn(9)
    params = sampled(model, likelihood)
    backwards = fused_log_likelihood(model, likelihood, params[::-1], x, y)
    _, gradients = backwards(parameters_to_vector(params[::-1])[None])
    expected = torch.autograd.grad(-9 * likelihood.loss(model(x), y), params[::-1])
    torch.testing.assert_close(gradients[0], parameters_to_vector(expected))


def error_of_the_value(likelihood, x, y):
    position = torch.tensor([0.0, 10.0])
    value, _ = fuse(nn.Linear(1, 1), likelihood, x, y)(position[None])
    return abs(value - by_autograd(nn.Linear(1, 1), likelihood, x, y, position)[0])


def test_a_sum_over_many_rows_keeps_more_digits_than_float32_has():
    x = torch.randn(200_000, 1)
    assert error_of_the_value(Gaussian(1), x, 10 + x) < 1e-3  # there, float32 has steps of 0.03


def test_the_terms_of_a_large_count_cancel_without_loss():
    counts = torch.poisson(torch.full((100,), math.exp(10)))
    assert error_of_the_value(Poisson(), torch.randn(100, 1), counts) < 1e-3  # plainly, 0.01 a row


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("activation", ["relu", "leaky", "tanh", "sigmoid", "gelu"])
def test_nan_in_any_weight_spoils_that_chain_alone(activation, head):
    likelihood, outputs, y = HEADS[head](5, 2)
    model = mlp(2, 3, outputs, activation=activation)
    start = parameters_to_vector(sampled(model, likelihood)).detach()
    spoilt = start.repeat(len(start), 1).fill_diagonal_(math.nan)
    fused = fuse(model, likelihood, torch.randn(5, 2), y)
    values, gradients = fused(torch.cat([spoilt, start[None]]))
    assert values[:-1].isnan().all()
    assert gradients[:-1].isnan().any(dim=1).all()
    assert torch.equal(gradients[-1:], fused(start[None])[1])


@pytest.mark.parametrize("head", HEADS)
def test_overflow_never_gives_a_plausible_value(head):
    likelihood, outputs, y = HEADS[head](50, 2)
    model = mlp(3, 8, outputs)
    directions = torch.randn(20, len(parameters_to_vector(sampled(model, likelihood))))
    fused = fuse(model, likelihood, torch.randn(50, 3), y)
    for scale in 1e4, 1e15, 1e30, math.inf:
        values, _ = fused(scale * directions)
        noise_is_huge = directions[:, -1] > 0 if "sampled" in head else False
        assert (~values.isfinite() | (values < -1e3) | noise_is_huge).all()


def test_threads_do_not_change_the_result():
    fused = fuse(mlp(8, 50, 2), Heteroscedastic(), torch.randn(900, 8), torch.randn(900))
    positions = 0.1 * torch.randn(7, 552)
    before, results = torch.get_num_threads(), []
    try:
        for threads in 1, 2, 9:
            torch.set_num_threads(threads)
            results.append(fused(positions))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


def test_positions_are_checked_before_memory_is_read():
    fused = fuse(nn.Linear(2, 1), Gaussian(1), torch.randn(4, 2), torch.randn(4))
    for wrong in torch.zeros(2, 4), torch.zeros(3), torch.zeros(2, 3).double():
        with pytest.raises(ValueError, match=r"float32 and of shape \[chains, 3\]"):
            fused(wrong)
    strided = torch.randn(3, 2).T
    torch.testing.assert_close(fused(strided), fused(strided.contiguous()), rtol=0, atol=0)
    assert fused(torch.zeros(0, 3))[1].shape == (0, 3)


class OwnLinear(nn.Linear):
    pass


class OwnBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.relu()

    @staticmethod
    def backward(context, gradient):
        return gradient


def changed(change):
    model = mlp(3, 3, 3)
    change(model)
    return model


def written(forward):
    return Written(forward, nn.Linear(3, 3), nn.Linear(3, 3))


def stale_view(x, a, b):
    hidden = a(x)
    view = hidden.view(-1, 3)
    hidden.relu_()
    return b(view)


ODD_MODELS = {
    "hook": lambda: changed(lambda m: m[0].register_forward_hook(lambda *_: None)),
    "backward hook": lambda: changed(lambda m: m.register_full_backward_hook(lambda *_: None)),
    "parametrized": lambda: changed(lambda m: nn.utils.parametrizations.weight_norm(m[0])),
    "frozen": lambda: changed(lambda m: m[0].bias.requires_grad_(False)),
    "tied": lambda: changed(lambda m: setattr(m[2], "weight", m[0].weight)),
    "subclass": lambda: OwnLinear(3, 3),
    "lazy": lambda: nn.LazyLinear(3),
    "other dtype": lambda: mlp(3, 3).double(),
    "wrong width": lambda: mlp(4, 3),
    "normalised": lambda: changed(lambda m: m.insert(1, nn.BatchNorm1d(3))),
    "other activation": lambda: changed(lambda m: m.insert(1, nn.ELU())),
    "two activations": lambda: changed(lambda m: m.insert(1, nn.Tanh())),
    "first activation": lambda: changed(lambda m: m.insert(0, nn.ReLU(inplace=True))),
    "last activation": lambda: changed(lambda m: m.append(nn.Tanh())),
    "unused layer": lambda: written(lambda x, a, b: a(x)),
    "layer used twice": lambda: written(lambda x, a, b: b(a(a(x)))),
    "scaled": lambda: written(lambda x, a, b: b(2 * a(x))),
    "weighted sum": lambda: written(lambda x, a, b: a(x).add(b(x), alpha=2)),
    "residual": lambda: written(lambda x, a, b: b(a(x)) + x),
    "activated sum": lambda: written(lambda x, a, b: (a(x) + b(x)).relu()),
    "transposed": lambda: written(lambda x, a, b: b(a(x).T)),
    "permuted": lambda: written(lambda x, a, b: b(a(x)[:, [2, 1, 0]])),
    "branch on values": lambda: written(lambda x, a, b: b(a(x)) if x.sum() < 1e9 else x),
    "active dropout": lambda: written(lambda x, a, b: b(F.dropout(a(x)))),
    "detached": lambda: written(lambda x, a, b: b(a(x).detach())),
    "own backward": lambda: written(lambda x, a, b: b(OwnBackward.apply(a(x)))),
    "stale view": lambda: written(stale_view),
    "pair": lambda: written(lambda x, a, b: (a(x), b(x))),
}


@pytest.mark.parametrize("name", ODD_MODELS)
def test_other_models_are_refused_and_nothing_changes(name):
    model, x, y = ODD_MODELS[name](), torch.randn(6, 3), torch.randn(6, 3)
    before = x.clone(), torch.get_rng_state()
    assert fuse(model, Gaussian(1), x, y) is None
    torch.testing.assert_close((x, torch.get_rng_state()), before, rtol=0, atol=0)


def test_other_likelihoods_and_data_are_refused():
    class OwnGaussian(Gaussian):
        pass

    model, x, y = mlp(3, 4, 2), torch.randn(6, 3), torch.randn(6, 2)
    assert fuse(model, Gaussian(1), x, y) is not None
    for likelihood, inputs, targets in [
        (OwnGaussian(1), x, y),
        (likelihoods.resolve(lambda mean: torch.distributions.Normal(mean, 1)), x, y),
        (Gaussian([1, 2, 3]), x, y),
        (Gaussian(1), x, y[:, 0]),
        (Gaussian(1), x, y[:5]),
        (Gaussian(1), x[:0], y[:0]),
        (Gaussian(1), x.to("meta"), y),
        (Gaussian(1), x.to_sparse(), y),
        (Gaussian(1), (x,), y),
        (Gaussian(1), torch.randn(6, 2, 3), torch.randn(6, 2, 2)),
        (Heteroscedastic(), x, y),
        (Heteroscedastic(dim=0), x, y[:, 0]),
        (Categorical(), x, torch.arange(6)),
        (Categorical(), x, torch.full((6,), 0.5)),
        (Categorical(), x, torch.full((6,), -100)),
    ]:
        assert fuse(model, likelihood, inputs, targets) is None
    assert fuse(model.half(), Gaussian(1), x.half(), y) is None


def test_numba_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert fuse(nn.Linear(2, 1), Gaussian(1), torch.randn(4, 2), torch.randn(4)) is None


NEW_PROCESS = """
import sys, torch
from bdl.likelihoods import Gaussian
from bdl.sampling._mlp import fused_log_likelihood

def fuse(model):
    x = torch.ones(4, 1)
    return fused_log_likelihood(model, Gaussian(1), list(model.parameters()), x, x)

assert fuse(torch.nn.PReLU()) is None and "numba" not in sys.modules
print(fuse(torch.nn.Linear(1, 1))._kernel.cache_hits)
"""


def test_numba_is_imported_late_and_the_kernel_comes_from_disk():
    fuse(nn.Linear(2, 1), Gaussian(1), torch.randn(4, 2), torch.randn(4))  # fills the cache
    assert python("-c", NEW_PROCESS).stdout.strip() == "1"
