import math

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, Normal, constraints

import bdl
from bdl.mcmc import MetropolisStep, gibbs
from tests.mcmc.support import assert_posterior, short_runs

pytestmark = short_runs

X = torch.stack([torch.ones(12), torch.linspace(-0.7, 1.5, 12)], 1).double()
Y = X @ X.new_tensor([1.0, -2.0]) + torch.arange(12).sin()
EXACT = bdl.models.LinearRegression([0, 0], 0.5, 6, 4).update(X, Y)
INIT = {name: X.new_ones(()) for name in ("w0", "w1", "sigma2")}


def weight(own, other):
    precision, overlap = (X[:, own] @ X[:, own]).item() + 0.5, (X[:, own] @ X[:, other]).item()
    pull = (X[:, own] @ Y).item()

    def draw(state, generator):
        mean = (pull - overlap * state[f"w{other}"].item()) / precision
        noise = torch.randn((), generator=generator).item()
        return mean + math.sqrt(state["sigma2"].item() / precision) * noise

    return draw


def half_squares(state):
    w = np.array([state["w0"].item(), state["w1"].item()])
    residuals = Y.numpy() - X.numpy() @ w
    return torch.tensor(4 + (residuals @ residuals + 0.5 * w @ w) / 2)


def variance(state, generator):
    return 1 / Gamma(13, half_squares(state), validate_args=False).sample()


def log_joint(state):
    return -14 * state["sigma2"].log() - half_squares(state) / state["sigma2"]


@pytest.mark.parametrize(
    ("sweep", "noise_step"),
    [
        ("systematic", variance),
        ("random", variance),
        ("systematic", MetropolisStep(log_joint, constraint=constraints.positive, scale=50)),
    ],
    ids=["systematic", "random", "metropolis block"],
)
def test_two_weights_against_the_closed_form(sweep, noise_step):
    conditionals = {"w0": weight(0, 1), "w1": weight(1, 0), "sigma2": noise_step}
    draws = gibbs(conditionals, INIT, 2000, 200, 2, seed=0, sweep=sweep)
    weights = torch.stack([draws["w0"], draws["w1"]], -1)
    assert_posterior(weights, EXACT.mean, EXACT.coefficients().variance)
    assert_posterior(1 / draws["sigma2"], EXACT.a / EXACT.b, EXACT.a / EXACT.b**2)
    total = EXACT.predict([[1, 1]], noise=False)
    assert_posterior(weights.sum(-1, keepdim=True), total.mean, total.variance)


def test_sweep_orders_and_seeds():
    def run(sweep, seed):
        order = []

        def conditional(name):
            return lambda state, generator: order.append(name) or Normal(0.0, 1.0)

        draws = gibbs(
            {n: conditional(n) for n in "ab"}, {"a": 0, "b": 0.0}, 20, 0, 1, seed, sweep=sweep
        )
        return {"".join(order[i : i + 2]) for i in range(0, 40, 2)}, draws["a"].tolist()

    assert run("systematic", 0)[0] == {"ab"}
    assert run("random", 0)[0] == {"ab", "ba"}
    assert run("random", 0) == run("random", 0) != run("random", 1)


@pytest.mark.parametrize(
    ("conditionals", "error", "message"),
    [
        ({"b": lambda *_: 0.0}, ValueError, r"conditionals has \['b'\] but init has \['a'\]"),
        ({"a": lambda *_: torch.ones(2)}, ValueError, r"returned shape \[2\]"),
        ({"a": lambda *_: None}, ValueError, "must return its new value"),
        ({"a": lambda *_: math.nan}, bdl.DivergenceError, "'a' returned NaN"),
        (
            {"a": MetropolisStep(lambda s: s["a"], constraint=constraints.positive)},
            ValueError,
            "inside",
        ),
    ],
)
def test_bad_conditionals(conditionals, error, message):
    with pytest.raises(error, match=message):
        gibbs(conditionals, {"a": 0.0})
