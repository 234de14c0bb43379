import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import Target
from bdl._inference.batched import BatchedDensity

TRIANGLE = {
    "beta": lambda v: constraints.interval(0, 1 - v["alpha"]),
    "alpha": constraints.unit_interval,
}
DIRICHLET = D.Dirichlet(torch.tensor([6.0, 9, 15]), validate_args=False)


def dirichlet(device="cpu"):
    """Without its Jacobian, the mean of alpha would be 6/29 and the constant far from 1."""
    density = D.Dirichlet(DIRICHLET.concentration.to(device), validate_args=False)
    return Target(
        lambda v: density.log_prob(
            torch.stack([v["alpha"], v["beta"], 1 - v["alpha"] - v["beta"]])
        ),
        {"beta": 0.3, "alpha": 0.2},
        TRIANGLE,
    )


@settings(max_examples=10)
@given(st.permutations("abcd"), st.lists(st.floats(-2, 2), min_size=5, max_size=5))
def test_the_jacobian_is_right_in_any_order(order, numbers):
    supports = {
        "a": constraints.positive,
        "b": lambda v: constraints.greater_than(v["a"]),
        "c": lambda v: constraints.interval(-v["b"], v["a"] * v["b"]),
        "d": lambda v: D.AffineTransform(v["c"].sum(), v["b"]),
    }
    start = {"a": 1.0, "b": 2.0, "c": [0.0, 1.0], "d": 0.0}
    init = {name: torch.tensor(start[name]).double() for name in order}
    flat = Target(lambda v: 0 * v["a"], init, supports).flat()
    point = torch.tensor(numbers).double()
    jacobian = torch.autograd.functional.jacobian(
        lambda z: torch.cat([value.flatten() for value in flat.constrain(z).values()]), point
    )
    torch.testing.assert_close(flat.log_prob(point), jacobian.slogdet()[1])
    torch.testing.assert_close(flat.constrain(flat.init), init)
    assert list(flat.constrain(point)) == order
    points = torch.stack([point, -point])
    torch.testing.assert_close(flat.unconstrain(flat.constrain(points)), points)


def test_the_fast_route_follows_the_bounds(device):
    flat = dirichlet(device).flat()
    points = torch.randn(2, 3, 2, device=device)
    density = BatchedDensity(flat.log_prob, points[0], gradient=True)
    assert density.route not in ("loop", "vectorised")
    torch.testing.assert_close(density(points[1]), density.by_loop(points[1]))


def test_the_constant_of_a_dirichlet():
    # Laplace's method errs here by Stirling's terms, 1/12 of 1/6 + 1/9 + 1/15 - 1/30.
    fit = bdl.laplace.approximate(dirichlet(), seed=0, check_draws=0)
    assert fit.log_evidence == pytest.approx(-(1 / 6 + 1 / 9 + 1 / 15 - 1 / 30) / 12, abs=1e-3)


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_a_proposal_is_refused_beyond_the_bound():
    flat_prior = Target(lambda v: 0 * v["alpha"], {"beta": 0.3, "alpha": 0.2}, TRIANGLE)
    square = dict.fromkeys(TRIANGLE, D.Uniform(0.0, 1.0))
    draws = bdl.mcmc.metropolis(flat_prior, 400, 0, 1, seed=0, proposal=lambda v: square)
    assert (draws["alpha"] + draws["beta"] < 1).all()
    # Half the moves are refused, which leaves a third of the draws' worth.
    assert abs(draws["beta"].mean() - 1 / 3) < 4 * math.sqrt(1 / 18 / (400 / 3))
    with pytest.raises(ValueError, match=r"'beta' lies outside its constraint.*0\.25"):
        flat_prior.checked_log_prob({"alpha": torch.tensor(0.75), "beta": torch.tensor(0.5)})


def test_bounds_that_have_crossed_leave_no_density():
    supports = {"beta": TRIANGLE["beta"]}
    flat = Target(lambda v: 0 * v["alpha"], {"alpha": 0.5, "beta": 0.1}, supports).flat()
    assert flat.log_prob(torch.tensor([2.0, 0.0])) == -math.inf


def test_a_count_below_another():
    supports = {
        "n": constraints.integer_interval(0, 5),
        "k": lambda v: constraints.integer_interval(0, v["n"]),
    }
    target = Target(lambda v: 0.0, {"n": 3, "k": 1}, supports)
    assert target.init["k"].dtype is torch.long
    with pytest.raises(ValueError, match="'k' lies outside"):
        target.checked_log_prob({"n": torch.tensor(1), "k": torch.tensor(2)})
    with pytest.raises(ValueError, match="'k' has the constraint a function of other variables"):
        bdl.vi.bbvi(target, 0, max_steps=1)


@pytest.mark.parametrize(
    ("supports", "message"),
    [
        (
            TRIANGLE | {"alpha": lambda v: constraints.interval(0, 1 - v["beta"])},
            "cycle: 'alpha' needs 'beta' needs 'alpha'",
        ),
        ({"beta": lambda v: constraints.less_than(2 * v["beta"])}, "cycle: 'beta' needs 'beta'"),
        ({"beta": lambda v: constraints.less_than(v["gamma"])}, "'beta' asks for 'gamma'"),
        ({"beta": lambda v: v["beta"] < 1 - v["alpha"]}, "must be one of torch.distributions"),
        ({"beta": constraints.interval}, "must be one of torch.distributions"),
        ({"beta": lambda v: constraints.less_than(v["alpha"])}, "strictly inside"),
        ({"beta": lambda v: constraints.greater_than(v["alpha"].repeat(2))}, r"have shape \[2\]"),
    ],
)
def test_bad_constraints(supports, message):
    with pytest.raises(ValueError, match=message):
        Target(lambda v: 0 * v["alpha"], {"alpha": 0.2, "beta": 0.3}, supports)
