import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.distributions import constraints
from torch import distributions as D

from bdl import Target
from bdl._densities import bijection
from bdl._inference.batched import BatchedDensity

# Each constraint, and the highest diagonal whose entries are free to vary.
MATRICES = {
    "square": 9,
    "lower_triangular": 0,
    "symmetric": 0,
    "lower_cholesky": 0,
    "softplus_lower_cholesky": 0,
    "unit_lower_cholesky": -1,
    "positive_definite": 0,
    "positive_semidefinite": 0,
    "corr_cholesky": -1,
    "corr_matrix": -1,
}


@pytest.mark.parametrize("kind", MATRICES)
@settings(max_examples=4)
@given(n=st.integers(2, 4), batch=st.sampled_from([(), (2,)]), seed=st.integers(0, 99))
def test_a_matrix_has_the_jacobian_that_autograd_finds(kind, n, batch, seed):
    constraint = constraints.independent(getattr(constraints, kind), len(batch))
    start = torch.eye(n, dtype=torch.float64).expand(*batch, n, n)
    flat = Target(lambda v: 0 * v["m"].sum(), {"m": start}, {"m": constraint}).flat()
    point = torch.randn(len(flat.init), generator=torch.Generator().manual_seed(seed)).double() / 2
    varies = torch.ones(n, n).tril(MATRICES[kind]).bool()

    def free_entries(z):
        return flat.constrain(z)["m"][..., varies].flatten()

    jacobian = torch.autograd.functional.jacobian(free_entries, point)
    torch.testing.assert_close(flat.log_prob(point), jacobian.slogdet()[1])
    matrix, transform = flat.constrain(point)["m"], bijection("m", constraint)
    assert constraint.check(matrix).all()
    torch.testing.assert_close((free := transform.inv(matrix)).flatten(), point)
    assert transform.inverse_shape(matrix.shape) == free.shape
    assert transform.forward_shape(free.shape) == matrix.shape


def test_a_wishart_has_its_constant_mean_and_variance():
    scale = torch.tensor([[2.0, 0.6], [0.6, 0.5]])
    wishart = D.Wishart(torch.tensor(9.0), scale, validate_args=False)
    positive_definite = {"m": constraints.positive_definite}
    flat = Target(lambda v: wishart.log_prob(v["m"]), {"m": 8 * scale}, positive_definite).flat()
    spread, count = torch.tensor([0.4, 0.4, 0.8]), 20_000
    steps = spread * torch.randn(count, 3, generator=torch.Generator().manual_seed(0))
    log_probs = torch.vmap(flat.log_prob)(flat.init + steps)
    weights = (log_probs - D.Normal(0, spread).log_prob(steps).sum(1)).exp()[:, None, None]
    matrices = flat.constrain(flat.init + steps)["m"]
    variance = 9 * (scale**2 + scale.diag().outer(scale.diag()))
    for moment, exact in (1, 1), (matrices, 9 * scale), ((matrices - 9 * scale) ** 2, variance):
        terms = weights * moment
        assert ((terms.mean(0) - exact).abs() < 4 * terms.std(0) / math.sqrt(count)).all()


@pytest.mark.parametrize("kind", ["positive_definite", "corr_matrix"])
def test_a_matrix_takes_the_fast_route(kind, device):
    start, constraint = torch.eye(3, device=device), getattr(constraints, kind)
    flat = Target(lambda v: -v["m"].square().sum(), {"m": start}, {"m": constraint}).flat()
    points = flat.init + torch.randn(2, len(flat.init), device=device) / 4
    assert BatchedDensity(flat.log_prob, points, gradient=True).route not in ("loop", "vectorised")


def test_a_mixture_has_the_support_that_its_components_share():
    def support(components):
        return D.MixtureSameFamily(D.Categorical(torch.ones(2)), components).support

    assert bijection("x", support(D.Gamma(torch.ones(2), 1)))(torch.tensor(0.0)) == 1
    with pytest.raises(ValueError, match="no bijection leads to"):
        bijection("x", support(D.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 3]))))


@pytest.mark.parametrize(
    ("start", "constraint", "message"),
    [
        (torch.ones(2, 2), constraints.positive_semidefinite, "strictly inside"),
        (torch.ones(2, 3), constraints.positive_definite, "strictly inside"),
        (torch.ones(2), constraints.positive_definite, "at least 2 dimensions"),
        (torch.tensor([0.0, 1]), constraints.sphere, "divided by its norm"),
    ],
)
def test_bad_matrices(start, constraint, message):
    with pytest.raises(ValueError, match=message):
        Target(lambda v: v["m"].sum(), {"m": start}, {"m": constraint})
