import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Independent, Laplace, Normal
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from bdl.laplace import network
from bdl.laplace.weights import _plan, _sums
from bdl.likelihoods import Categorical, Gaussian
from tests.laplace.networks import dense
from tests.laplace.networks.dense import curvature_of, gauss_newton, mlp, randn

TARGETS = {
    "categorical": ("categorical", lambda n: torch.randint(4, (n,))),
    "bernoulli": ("bernoulli", lambda n: torch.randint(2, (n, 4)).double()),
    "gaussian": (Gaussian([0.3, 0.5, 1.0, 2.0]), lambda n: randn(n, 4)),
    "heteroscedastic": ("heteroscedastic", lambda n: randn(n, 2)),
    "poisson": ("poisson", lambda n: torch.randint(5, (n, 4))),
    "function": (
        lambda out: Independent(Normal(out[:, :2].sin(), F.softplus(out[:, 2:])), 1),
        lambda n: randn(n, 2),
    ),
}


def close(found, expected):
    assert_close(found, expected, rtol=1e-7, atol=1e-7)


def fit_all(model, data, likelihood, curvature, **options):
    return network(model, data, likelihood, layers="all", curvature=curvature, **options)


@pytest.mark.parametrize("kind", TARGETS)
def test_full_and_diagonal_curvature_are_the_dense_matrix(kind, device):
    likelihood, targets = TARGETS[kind]
    model, x, y = mlp(3, 4, 4).to(device), randn(7, 3).to(device), targets(7).to(device)
    loader = DataLoader(TensorDataset(x, y), 3)
    full = fit_all(model, loader, likelihood, "full", prior_std=0.7)
    if kind == "function":  # the divergence is one number for each row
        y = y[:, 0]
    expected = gauss_newton(model, full.names, likelihood, x, y)
    close(curvature_of(full), expected)
    diagonal = fit_all(model, loader, likelihood, "diagonal", prior_std=0.7)
    close(curvature_of(diagonal), expected.diag().diag())
    assert full.exact
    for fit, matrix in ((full, expected), (diagonal, expected.diag().diag())):
        rows = loader.dataset.tensors
        right = dense.log_evidence(model, fit.names, likelihood, *rows, matrix, 0.7)
        assert fit.log_evidence == pytest.approx(right, rel=1e-9)


def test_kronecker_factors_are_the_moments_of_the_inputs_and_the_gradients():
    model, x, y = mlp(3, 4, 5), randn(9, 3), torch.randint(5, (9,))
    fit = network(model, (x, y), "categorical", layers="0", prior_std=1.0)
    hidden, probs = model[:2](x).detach(), model(x).detach().softmax(1)
    to_output = model[2].weight.detach() * (1 - hidden**2)[:, None]
    in_output = probs.diag_embed() - probs[:, :, None] * probs[:, None]
    outputs = (to_output.mT @ in_output @ to_output).sum(0)
    inputs = F.pad(x, (0, 1), value=1.0)
    product = torch.kron(outputs, inputs.T @ inputs / 9)
    places = torch.arange(16).view(4, 4)
    order = torch.cat([places[:, :3].flatten(), places[:, 3]])  # the weight, and then the bias
    close(curvature_of(fit), product[order][:, order])


def gpt_linear():
    return pytest.importorskip("transformers.pytorch_utils").Conv1D(3, 2)


# With a Gaussian likelihood, one such layer's curvature is exactly a Kronecker product.
LINEAR_LAYERS = {
    "linear": (lambda: nn.Linear(2, 3), (5, 2)),
    "sequence": (lambda: nn.Linear(2, 3), (5, 4, 2)),
    "gpt": (gpt_linear, (5, 4, 2)),
    "conv1d": (lambda: nn.Conv1d(2, 3, 2, padding="same", dilation=2), (3, 2, 6)),
    "conv2d": (lambda: nn.Conv2d(2, 2, (2, 3), (2, 1), 1, padding_mode="reflect"), (3, 2, 4, 3)),
    "grouped": (lambda: nn.Conv2d(4, 6, 2, groups=2, bias=False), (3, 4, 3, 2)),
    "depthwise": (lambda: nn.Conv1d(3, 3, 3, groups=3, padding=1), (3, 3, 4)),
    "conv3d": (lambda: nn.Conv3d(1, 2, 2), (3, 1, 3, 2, 3)),
    "upsampling": (lambda: nn.ConvTranspose2d(2, 2, 2, 2, bias=False), (3, 2, 2, 2)),
}


@pytest.mark.parametrize("curvature", ["kron", "diagonal", "full"])
@pytest.mark.parametrize("kind", LINEAR_LAYERS)
def test_each_kind_of_linear_layer(kind, curvature):
    build, shape = LINEAR_LAYERS[kind]
    model, x = build().double(), randn(*shape) + 1
    y = randn(*model(x).shape)
    fit = network(model, (x, y), Gaussian(0.5), curvature=curvature, prior_std=1.0)
    whole = dense.jacobian(model, fit.names, x)
    expected = whole.T @ whole / 0.25
    close(curvature_of(fit), expected.diag().diag() if curvature == "diagonal" else expected)


@settings(max_examples=15)
@given(*(st.integers(low, high) for low, high in [(1, 3), (1, 3), (0, 2), (1, 2)]), st.booleans())
def test_convolutions_of_any_geometry(size, stride, padding, dilation, transposed):
    kind = nn.ConvTranspose1d if transposed else nn.Conv1d
    extra = {"output_padding": stride - 1} if transposed else {}
    layer = kind(2, 2, size, stride, padding, dilation=dilation, bias=False, **extra).double()
    x = randn(3, 2, 6)
    data = x, layer(x).detach() + 1
    whole = dense.jacobian(layer, ["weight"], x)
    close(curvature_of(network(layer, data, Gaussian(1), curvature="full")), whole.T @ whole)
    assert network(layer, data, Gaussian(1))._blocks[0].row_basis is not None


class Awkward(nn.Module):
    """Tied, shared, transformed, unused and bare parameters, and work in place."""

    def __init__(self):
        super().__init__()
        self.table, self.norm = nn.Embedding(4, 3, padding_idx=0), nn.LayerNorm(3)
        self.twice, self.unused = nn.Linear(3, 3), nn.Linear(2, 1)
        self.normed = nn.utils.parametrizations.weight_norm(nn.Linear(3, 3))
        self.time_first, self.scale = nn.Linear(3, 3), nn.Parameter(torch.ones(()))
        self.head = nn.Linear(3, 4, bias=False)
        self.head.weight = self.table.weight

    def forward(self, tokens):
        hidden = self.twice(self.twice(self.table(tokens)).tanh_()).sigmoid_()
        hidden = self.time_first(self.normed(hidden).transpose(0, 1)).transpose(0, 1)
        return self.head(self.norm(hidden.cumsum(1))) * self.scale


class Standardised(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight - self.weight.mean(1, keepdim=True), self.bias)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(2, 2, batch_first=True), nn.Linear(2, 4)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])


def tokens():
    x, y = torch.randint(4, (4, 4)), torch.randint(4, (4, 4))
    y[0, 2:] = -100
    return x, y


def attention():
    block = nn.TransformerEncoderLayer(2, 1, 2, batch_first=True)
    return nn.Sequential(block, nn.Flatten(), nn.Linear(6, 4))


def normed_convolution():
    layers = nn.Conv1d(3, 2, 2), nn.BatchNorm1d(2), nn.ReLU(inplace=True), nn.Dropout()
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(2, 4))


def sequences():
    return randn(5, 3, 2), torch.randint(4, (5,))


MODELS = {
    "awkward": (Awkward, tokens),
    "subclass": (lambda: nn.Sequential(nn.Flatten(), Standardised(6, 4)), sequences),
    "recurrent": (Recurrent, sequences),
    "attention": (attention, sequences),
    "batch norm": (normed_convolution, sequences),
}


@pytest.mark.parametrize("kind", MODELS)
def test_any_model_gets_the_right_curvature(kind):
    build, data = MODELS[kind]
    model, (x, y), likelihood = build().double(), data(), Categorical(dim=-1)
    fits = {c: fit_all(model, [(x, y)], likelihood, c) for c in ("full", "diagonal", "kron")}
    expected = gauss_newton(model, fits["full"].names, likelihood, x, y)
    close(curvature_of(fits["full"]), expected)
    close(curvature_of(fits["diagonal"]), expected.diag().diag())
    # What has no Kronecker factors has its exact diagonal.
    blocks = fits["kron"]._blocks
    plain = {name for block in blocks if block.row_basis is None for name in block.shapes}
    sizes = {name: param.numel() for name, param in model.named_parameters()}
    is_plain = torch.tensor([name in plain for name in sizes for _ in range(sizes[name])])
    assert is_plain.any()
    close(curvature_of(fits["kron"])[is_plain], expected.diag().diag()[is_plain])


@pytest.mark.parametrize("curvature", ["full", "diagonal"])
def test_rows_that_depend_on_each_other(curvature):
    class Graph(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Linear(2, 3), nn.Linear(3, 3)

        def forward(self, x):
            hidden = self.first(x).tanh()
            return self.second(hidden + hidden.roll(1, 0))

    model, x, y = Graph().double(), randn(6, 2), torch.randint(3, (6,))
    fit = fit_all(model, [(x, y)], "categorical", curvature)
    expected = gauss_newton(model, fit.names, "categorical", x, y)
    close(curvature_of(fit), expected if curvature == "full" else expected.diag().diag())


def test_padding_leaves_the_kronecker_factors_alone():
    model, x, y = mlp(2, 3, 4), randn(5, 3, 2), torch.randint(4, (5, 3))
    padded = F.pad(x, (0, 0, 0, 4), value=7.0), F.pad(y, (0, 4), value=-100)
    found = [curvature_of(fit_all(model, data, "categorical", "kron")) for data in ((x, y), padded)]
    close(*found)


def test_a_long_side_keeps_its_diagonal(monkeypatch):
    monkeypatch.setattr(_sums, "MOST_OUTPUTS", 3)
    model, x, y = mlp(2, 4, bias=False), randn(9, 2), torch.randint(4, (9,))
    probs = model(x).detach().softmax(1)
    expected = torch.kron((probs * (1 - probs)).sum(0).diag(), x.T @ x / 9)
    close(curvature_of(network(model, (x, y), "categorical")), expected)


def assert_unbiased(fit_with_seed, expected, runs=12):
    """Each tensor's share of the trace, which any wrong factor would change."""
    found = torch.stack([curvature_of(fit_with_seed(seed)).diag() for seed in range(runs)])
    ratios = (found / expected.diag()).mean(1)
    error = ratios.std() / math.sqrt(runs)
    assert 0 < error < 0.04
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize("curvature", ["diagonal", "full"])
def test_random_probes_and_groups_are_unbiased(curvature, monkeypatch):
    limits = {"_PROBING_WORK": 0, "_FEWEST_PROBED_TARGETS": 0, "_FEWEST_PROBED_ROWS": 120}
    limits |= {"_MOST_SQUARES": 80, "_FEWEST_SQUARES": 40, "_SQUARING_WORK": 0}
    for name, value in (limits | {"_SQUARES_FOR_A_WEIGHT": 0}).items():
        monkeypatch.setattr(_plan, name, value)
    model = nn.Sequential(nn.Linear(2, 3), nn.LayerNorm(3), nn.Linear(3, 4)).double()
    data = randn(60, 2), torch.randint(4, (60,))
    exact = fit_all(model, data, "categorical", curvature, exact=True)
    assert exact.exact
    assert not fit_all(model, data, "categorical", curvature).exact
    expected = gauss_newton(model, exact.names, "categorical", *data)
    close(curvature_of(exact).diag(), expected.diag())
    assert_unbiased(lambda s: fit_all(model, data, "categorical", curvature, seed=s), expected)


def test_another_distribution_gets_its_fisher_information_from_draws(monkeypatch):
    monkeypatch.setattr(_plan, "_MOST_PROBES", 20)
    model, x, y = mlp(2, 2), randn(30, 2), randn(30)

    def fit(seed):
        return network(model, (x, y), likelihood, curvature="full", seed=seed)

    def likelihood(output):
        return Laplace(output[:, 0], output[:, 1].exp())

    scales = model(x)[:, 1].detach().exp()
    information = torch.stack([scales**-2, torch.ones_like(scales)], 1).flatten()
    whole = dense.jacobian(model, ["0.weight", "0.bias"], x)
    assert_unbiased(fit, whole.T @ (information[:, None] * whole))
    with pytest.raises(ValueError, match="estimated from its draws"):
        network(model, (x, y), likelihood, exact=True)


def test_float32_inputs_far_from_zero_keep_their_small_directions():
    years = 2000 + torch.arange(-10.0, 11)[:, None]
    model = nn.Linear(1, 1)
    fit = network(model, (years, torch.randn(21)), Gaussian(1.0), prior_std=1e4)
    inputs = F.pad(years.double(), (0, 1), value=1.0)
    covariance = (inputs.T @ inputs + torch.eye(2) / 1e8).inverse()
    expected = (1 + (inputs @ covariance * inputs).sum(1)).sqrt()
    assert_close(fit.predictive(years).std[:, 0].double(), expected, rtol=2e-3, atol=0)


def test_tokens_that_the_model_lists_as_rows():
    def forward(model, batch):
        return model(batch[0]).flatten(0, 1), batch[1].flatten()

    model, (x, y) = Awkward().double(), tokens()
    fit = fit_all(model, (x, y), "categorical", "full", forward=forward, exact=True)
    close(curvature_of(fit), gauss_newton(model, fit.names, Categorical(dim=-1), x, y))
    assert not fit_all(model, (x, y), "categorical", "full", forward=forward).exact


class Pooled(nn.Module):
    def __init__(self, time_first):
        super().__init__()
        self.layer, self.time_first = nn.Linear(4, 5), time_first

    def forward(self, x):
        return self.layer(x.transpose(0, 1)).mean(0) if self.time_first else self.layer(x).mean(1)


@pytest.mark.parametrize("time_first", [False, True])
@pytest.mark.parametrize(("tokens", "batch_size"), [(3, 4), (9, 4), (3, 1)])
def test_kronecker_factors_are_exact_for_positions_that_are_averaged(
    tokens, batch_size, time_first
):
    model, x = Pooled(time_first).double(), randn(6, 1, 4) + 0.3 * randn(6, tokens, 4)
    loader = DataLoader(TensorDataset(x, randn(6, 5)), batch_size)
    whole = dense.jacobian(model, ["layer.weight", "layer.bias"], x)
    close(curvature_of(network(model, loader, Gaussian(1))), whole.T @ whole)
    diagonal = network(model, loader, Gaussian(1), curvature="diagonal")
    close(curvature_of(diagonal).diag(), whole.square().sum(0))


def test_a_loader_keeps_its_batches_where_the_rows_depend_on_each_other():
    norm = nn.BatchNorm1d(3, track_running_stats=False)
    model = nn.Sequential(nn.Linear(2, 3), norm, nn.Linear(3, 3)).double()
    x, y = randn(10, 2), torch.randint(3, (10,))
    fit = fit_all(model, DataLoader(TensorDataset(x, y), 5), "categorical", "full")
    halves = zip(x.split(5), y.split(5), strict=True)
    close(curvature_of(fit), sum(gauss_newton(model, fit.names, "categorical", *h) for h in halves))


def test_first_rows_without_targets_hide_no_second_use_of_a_weight():
    class Reused(nn.Linear):
        def forward(self, x):
            return super().forward(self.weight[x].cumsum(1))

    model, (x, y), likelihood = Reused(3, 4).double(), tokens(), Categorical(dim=-1)
    y[0] = -100
    fit = fit_all(model, DataLoader(TensorDataset(x, y), 1), likelihood, "full")
    close(curvature_of(fit), gauss_newton(model, fit.names, likelihood, x, y))
