"""Compiled values and gradients against torch's, at points that were not traced."""

import pyro.distributions as D
import pytest
import torch
from torch.distributions import biject_to, constraints
from torch.nn import functional as F

from bdl._inference import native
from bdl._inference.batched import BatchedDensity
from bdl._inference.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")

SOURCE = torch.Generator().manual_seed(0)
Y = torch.randn(20, generator=SOURCE, dtype=torch.float64)
X = torch.randn(20, 3, generator=SOURCE, dtype=torch.float64)
SHARES, GROUPS = Y.sigmoid(), torch.randint(3, (20,), generator=SOURCE)
COUNTS, FLAGS, EYE = GROUPS.double(), (Y > 0).double(), torch.eye(3, dtype=torch.float64)


def mapped(constraint, free):
    transform = biject_to(constraint)
    return (value := transform(free)), transform.log_abs_det_jacobian(free, value)


def square(x):
    return x[:9].view(3, 3)


def definite(x):
    return square(x) @ square(x).T + EYE


def continuous(x):
    a, b = x[:2].exp()
    yield D.Beta(a, b).log_prob(SHARES) + D.Weibull(a, b).log_prob(SHARES)
    yield D.StudentT(a, x[2], b).log_prob(Y) + D.Laplace(x[3], b).log_prob(Y)
    yield D.Uniform(-5 - a, 5 + b).log_prob(Y) + D.Normal(x[4], 1 + a).cdf(Y).log()


def discrete(x):
    yield D.Binomial(5, logits=x[0]).log_prob(COUNTS) + D.Poisson(x[1].exp()).log_prob(COUNTS)
    yield D.Bernoulli(logits=X @ x[:3]).log_prob(FLAGS)
    yield D.Categorical(logits=X @ square(x)).log_prob(GROUPS)
    yield D.NegativeBinomial(x[2].exp(), probs=x[3].sigmoid()).log_prob(COUNTS)


def constrained(x):
    yield from mapped(constraints.simplex, x[:2])
    yield from mapped(constraints.corr_cholesky, x[2:5])
    yield from mapped(D.constraints.ordered_vector, x[5:8])


def gaussian(x):
    yield D.MultivariateNormal(x[9:], definite(x)).log_prob(X)
    factor = torch.linalg.cholesky(definite(x), upper=True)
    yield torch.cholesky_solve(X.T, factor, upper=True)
    yield torch.linalg.solve_triangular(factor, X, upper=True, left=False)
    yield torch.cholesky_inverse(factor.T)


def general_matrices(x):
    yield torch.linalg.inv(square(x)) + torch.linalg.solve(square(x), x[9:])
    yield torch.linalg.solve(square(x), X[:4], left=False)
    yield square(x).det() + square(x).T.slogdet()[1] * square(x).slogdet()[0]


def indexing(x):
    table = x.view(3, 2, 2)
    yield x[-GROUPS] + x.index_select(0, GROUPS) + x.gather(0, GROUPS)
    yield table[GROUPS, :, GROUPS % 2] + table[:, GROUPS % 2, 1].sum(0)[:, None]
    yield F.embedding(GROUPS, x.view(3, 4))
    yield (x[0] * Y)[Y > 0] + (x[1] * Y).masked_select(Y > 0)
    yield EYE[0].index_add(0, GROUPS, x[2] * Y) + EYE[1].scatter_add(0, GROUPS, x[3] * Y)
    yield Y[(2 * x.abs()).long()] * x


def reshaping(x):
    yield x.flip(0) + x.roll(5) + x.view(3, 4).T.reshape(12) + x[:6].repeat(2)
    yield F.pad(x, (2, -3), value=0.5) + x.diff()
    yield torch.stack(x.split(4), 1).triu(-1) + torch.cat([x[::4].diag(), x[None, 1:8:3]])
    yield x.unfold(0, 3, 2)


def reductions(x):
    table = x.view(3, 4)
    yield x.mean() + x.var() + x.norm() + x.max() + x.amin() + x.prod() + x[x.argmax()[None]]
    yield table.min(0).values + table.std(0) + table.logsumexp(0) + table.softmax(1)
    yield x.cumsum(0) + x.sigmoid().cumprod(0) + x.logcumsumexp(0) + x.log_softmax(0)
    yield (X[:, None] * table.T).sum((0, 2)) * (x > 0).any() * (x > -9).all()


def networks(x):
    hidden = F.layer_norm(X @ square(x), [3])
    yield F.gelu(hidden) + F.elu(hidden) + F.silu(hidden) + hidden.tanh() + hidden.relu()
    yield F.softplus(x, 2) + F.logsigmoid(x) + F.leaky_relu(x) + x.clamp(-0.5, 0.5)
    yield F.mse_loss(x[0] * Y, SHARES) + F.cross_entropy(hidden, GROUPS)


def composed(x):
    yield x.view(3, 4).sort(0).values + x.round().argsort(stable=True, descending=True).view(3, 4)
    yield torch.cdist(square(x), square(x)) + torch.cdist(square(x), X[:3], p=1)
    yield F.conv1d(x.view(1, 2, 6), x[:8].view(2, 2, 2), x[:2], stride=2, padding=1)
    yield EYE.roll(1, 0).to_sparse() @ x[:3]


def written_in_place(x):
    """vmap refuses this, since the tensors that are written to are not batched."""
    series, matrix = torch.ones(6, dtype=x.dtype), torch.tensor([[1.0, 2], [3, 4]], dtype=x.dtype)
    for t in range(1, 6):
        series[t] = x[0] * series[t - 1].clone() + x[t]
    column = matrix[:, 0]
    matrix[1] += x[6:8]
    matrix.diagonal().mul_(2)
    yield from (series, matrix, column.exp())
    yield D.OrderedLogistic(x[8] * Y, x[9:11].exp().cumsum(0)).log_prob(GROUPS)
    yield D.Multinomial(3, logits=x[:3]).log_prob(torch.tensor([1.0, 2, 0]))


def density_of(terms):
    def log_prob(x):
        # Unequal weights, so that elements in the wrong places change the sum.
        parts = (term.flatten() for term in terms(x))
        return sum((part * torch.arange(1, len(part) + 1).sqrt()).sum() for part in parts)

    return BatchedDensity(log_prob, torch.randn(2, 12, dtype=torch.float64), gradient=True)


GROUPS_OF_OPERATIONS = [continuous, discrete, constrained, gaussian, general_matrices, indexing]
GROUPS_OF_OPERATIONS += [reshaping, reductions, networks, composed, written_in_place]


@pytest.mark.parametrize("terms", GROUPS_OF_OPERATIONS)
def test_values_and_gradients(terms):
    density, points = density_of(terms), torch.randn(6, 12, dtype=torch.float64)
    assert density.route == ("loop" if terms is written_in_place else "recorded")
    compiled = native.RowByRow(trace(density.of_one, points[:1]))
    torch.testing.assert_close(compiled(points), density.by_loop(points), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "bad"),
    [
        (lambda x: Y[(10 * x).long()], 2.0),
        (lambda x: Y[(10 * x).long()], torch.nan),
        (lambda x: torch.linalg.cholesky(x[..., None]), -1.0),
        (lambda x: torch.linalg.inv(x[..., None]), 0.0),
        (lambda x: x if x > 0 else -x, -1.0),
    ],
)
def test_the_code_gives_up_where_torch_would_raise_or_branch(function, bad):
    good = torch.tensor([[0.5], [1.5]], dtype=torch.float64)
    compiled = native.RowByRow(trace(lambda x: (function(x),), good[:1]))
    assert compiled(torch.cat([good, good.new_tensor([[bad]])])) is None
    torch.testing.assert_close(compiled(good)[0][1:], function(good[1:]))
    assert compiled(good.float()) is None


@pytest.mark.parametrize(
    ("function", "dtype", "named"),
    [(torch.i0, torch.float32, "aten.i0"), (torch.exp, torch.bfloat16, "bfloat16")],
)
def test_what_cannot_be_compiled_is_named(function, dtype, named):
    with pytest.raises(native.Unsupported, match=named):
        native.RowByRow(trace(lambda x: (function(x),), torch.zeros(1, 2, dtype=dtype)))


def test_a_long_sum_in_float32_is_as_accurate_as_torchs():
    terms = 1 + torch.rand(1, 10**6)
    ones = torch.ones(10**6)
    for total in native.RowByRow(trace(lambda x: (x.sum(1), x @ ones), terms))(terms):
        assert total.item() == pytest.approx(terms.double().sum().item(), rel=2**-23)
