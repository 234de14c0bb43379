import math

import numpy as np
import pyro
import pyro.distributions as pyro_dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D
from torch.distributions import constraints

from bdl import Target
from bdl._inference._graph import record
from bdl._inference.batched import BatchedDensity

DATA = torch.tensor([0.0, 1, 3, 2, 1])
POSITIVE = {"s": constraints.positive}
SIMPLEX = {"p": constraints.simplex}
START = {"m": torch.zeros(2), "s": torch.ones(())}


def in_place(v):
    total = torch.zeros(()) + v["s"].log()
    total += -v["m"].square().sum()
    scaled = v["m"] * 1
    scaled[0] = v["m"][1] * v["s"]
    return total - scaled.square().sum() - v["m"].sum()


ORDINARY = {
    "normal": lambda v: (
        D.Normal(v["m"][0], v["s"]).log_prob(DATA).sum() + D.HalfCauchy(1).log_prob(v["s"])
    ),
    "counts": lambda v: (
        D.Poisson(v["s"]).log_prob(DATA).sum()
        + D.NegativeBinomial(v["s"], logits=v["m"][0]).log_prob(DATA).sum()
        + D.Binomial(5, logits=v["m"][1]).log_prob(DATA).sum()
    ),
    "classes": lambda v: (
        D.Categorical(logits=v["m"]).log_prob(DATA.long() % 2).sum()
        + D.Bernoulli(logits=v["m"][0] * DATA).log_prob(DATA % 2).sum()
        + D.Bernoulli(v["m"][1].sigmoid()).log_prob(DATA % 2).sum()
    ),
    "positive": lambda v: (
        D.Gamma(v["s"], 2).log_prob(DATA + 1).sum()
        + D.LogNormal(v["m"], 1).log_prob(v["s"]).sum()
        + D.Exponential(1).log_prob(v["s"])
        + D.InverseGamma(2, 2).log_prob(v["s"])
        + D.HalfNormal(v["s"]).log_prob(DATA).sum()
    ),
    "tails": lambda v: (
        D.StudentT(v["s"], v["m"][0]).log_prob(DATA).sum()
        + D.Laplace(0, 1).log_prob(v["m"]).sum()
        + D.Uniform(-9, 9).log_prob(v["m"]).sum()
    ),
    "simplex": lambda v: (
        D.Dirichlet(v["m"].exp()).log_prob(torch.tensor([0.3, 0.7]))
        + D.Beta(v["s"], 2).log_prob(v["m"].sigmoid()).sum()
    ),
    "matrix": lambda v: D.MultivariateNormal(v["m"], v["s"] * torch.eye(2) + 1).log_prob(DATA[:2]),
    "mixture": lambda v: (
        D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Normal(v["m"], v["s"]))
        .log_prob(DATA)
        .sum()
    ),
    "indexing": lambda v: (
        -(v["m"][DATA.long() % 2] - DATA).square().sum() * torch.where(v["s"] > 1, v["s"], 1)
    ),
    "in place": in_place,
    "branches on data": lambda v: (
        -v["m"].square().sum() * DATA.max().item() - v["s"] * DATA[DATA > 1].sum()
    ),
}


def density_of(target, chains=3):
    points = target.flat().init + torch.randn(2, chains, len(target.flat().init)) / 2
    return BatchedDensity(target.flat().log_prob, points[0], gradient=True), points[1]


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_code_takes_the_fast_route(name):
    validating = D.Distribution._validate_args
    density, points = density_of(Target(ORDINARY[name], START, POSITIVE))
    assert density.route == "recorded"
    first = density(points)
    density(-points)  # must not overwrite the earlier result
    torch.testing.assert_close(first, density.by_loop(points))
    assert D.Distribution._validate_args is validating


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_recording_rounds_as_the_function_does(dtype):
    def function(x):
        y = torch.cat([x.mul(0.1).add(1 / 3).sub(7), x.div(0.7).pow(1.0)]).view(2, -1)
        y[0] *= (x > 0).long().div(3).flatten()
        return y.where(y > 0, y.sum().mul(1e-3))

    seen, unseen = torch.randn(2, 5, 20, dtype=dtype)
    assert record(function, seen)(unseen).equal(function(unseen))


def test_branching_code_falls_back_to_a_loop():
    def log_prob(v):
        return -v["x"] if v["x"] > 0 else 2 * v["x"]

    density, _ = density_of(Target(log_prob, {"x": 1.0}))
    assert density.route == "loop"
    values, gradients = density(torch.tensor([[2.0], [-1.0]]))
    assert (values.tolist(), gradients.tolist()) == ([-2, -2], [[-1], [2]])


def test_a_failed_factorisation_rejects_only_its_own_chain():
    target = Target(lambda v: torch.linalg.cholesky(torch.eye(2) * v["x"]).sum(), {"x": 9.0})
    density, _ = density_of(target)
    assert density.route == "recorded"
    assert density(torch.tensor([[4.0], [-1.0], [1.0]]))[0].tolist() == [4, -math.inf, 2]


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_jacobian_matches_autograd(numbers):
    supports = {
        "p": constraints.simplex,
        "r": constraints.interval(-1.0, 4.0),
        "s": D.ExpTransform(),
    }
    init = {"p": np.ones(3) / 3, "r": np.zeros(3), "s": np.float64(1)}
    target = Target(lambda v: 0 * v["s"], init, supports)

    def independent_parts(flat):
        values = target.flat().constrain(flat)
        return torch.cat([values["p"][:2], values["r"], values["s"][None]])

    flat = torch.tensor(numbers, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(independent_parts, flat).slogdet()[1]
    torch.testing.assert_close(target.flat().log_prob(flat), expected)


def regression(x, y):
    scale = pyro.sample("scale", pyro_dist.HalfNormal(1.0))
    w = pyro.sample("w", pyro_dist.Uniform(-scale, scale))
    pyro.deterministic("twice", 2 * w)
    pyro.factor("penalty", -w.square())
    with pyro.plate("rows", len(x), subsample_size=2) as rows:
        pyro.sample("y", pyro_dist.Normal(w * x[rows], 1.0), obs=y[rows])


def test_a_pyro_model_is_its_own_joint_density():
    target = Target.from_pyro(regression, DATA.numpy(), y=DATA.tolist())
    values = target.flat().constrain(flat := torch.tensor([0.3, -0.4]))
    scale, w = values["scale"], values["w"]
    assert values["twice"] == 2 * w
    expected = D.HalfNormal(1).log_prob(scale) - (2 * scale).log() - w**2
    expected += D.Normal(w * DATA, 1).log_prob(DATA).sum()
    torch.testing.assert_close(target.log_prob(values), expected)
    jacobian = torch.autograd.functional.jacobian(
        lambda z: torch.stack([*target.flat().constrain(z).values()][:2]), flat
    )
    torch.testing.assert_close(target.flat().log_prob(flat), expected + jacobian.slogdet()[1])
    assert density_of(target)[0].route == "recorded"

    assert target.num_data == 5
    assert target.flat().draw_rows(3)[0].shape == (3, 2)
    estimates = [target.flat().log_prob(flat, torch.tensor([row])) for row in range(5)]
    torch.testing.assert_close(sum(estimates) / 5, target.flat().log_prob(flat))


def test_a_method_can_be_written_on_the_flat_view():
    """Importance sampling of a Dirichlet, whose constant and mean need the right Jacobian."""
    dirichlet = D.Dirichlet(torch.tensor([4.0, 6, 10]))
    flat = Target(lambda v: dirichlet.log_prob(v["p"]), {"p": torch.ones(3) / 3}, SIMPLEX).flat()
    assert (flat.names, flat.slices) == (["p[0]", "p[1]"], {"p": slice(0, 2)})
    torch.testing.assert_close(flat.constrain(flat.init)["p"], torch.ones(3) / 3)

    noise = torch.randn(2, 500, 2, generator=torch.Generator().manual_seed(0))
    points = flat.init + noise
    weights = (flat.log_probs(points) - D.Normal(0, 1).log_prob(noise).sum(-1)).exp()
    terms = (weights[..., None] * flat.constrain(points)["p"]).flatten(0, 1)
    assert ((terms.mean(0) - dirichlet.mean).abs() < 4 * terms.std(0) / math.sqrt(1000)).all()


def test_the_flat_view_draws_minibatches():
    flat = Target.from_data(lambda v: 0.0, lambda v, y: v["x"] * y, (DATA,), {"x": 1}).flat()
    assert (flat.num_data, flat.draw_rows(3)) == (5, ())
    state = torch.get_rng_state()
    (rows,) = flat.draw_rows(30, batch_size=2, seed=0)
    assert torch.get_rng_state().equal(state)
    assert rows.equal(flat.draw_rows(30, batch_size=2, seed=0)[0])
    for batch in rows:
        assert flat.log_prob(flat.init, batch) == 5 * DATA[batch].mean()
    with pytest.raises(ValueError, match="one minibatch"):
        flat.log_prob(flat.init, rows)


def test_the_flat_view_refuses_what_it_would_misread():
    flat = Target(lambda v: v["x"].sum(), {"x": torch.zeros(4)}).flat()
    with pytest.raises(ValueError, match=r"one point of shape \[4\]"):
        flat.log_prob(torch.zeros(2, 2))
    with pytest.raises(ValueError, match=r"shape \[\.\.\., 4\]"):
        flat.constrain(torch.zeros(4, 1))
    shares = Target(lambda v: v["p"][0], {"p": [0.5, 0.5], "s": 1}, SIMPLEX | POSITIVE).flat()
    for values, message in (
        ({"p": [0.2, 0.2], "s": 1}, r"values\['p'\] must lie strictly inside"),
        ({"p": [0.2, 0.8], "s": -1}, r"values\['s'\] must lie strictly inside"),
        ({"p": [[0.2, 0.8]] * 3, "s": 1}, r"values\['s'\] must have shape \[3\]"),
        ({"p": [0.2, 0.8]}, r"lacks \['s'\]"),
    ):
        with pytest.raises(ValueError, match=message):
            shares.unconstrain(values)
    coin = Target(lambda v: v["b"] * 2.0, {"b": 1}, {"b": constraints.boolean})
    with pytest.raises(ValueError, match="'b' is discrete"):
        coin.flat()
    assert coin.flat(allow_discrete=True).log_prob(torch.ones(1)) == 2


def test_a_checked_density_refuses_values_outside_a_constraint_or_a_support():
    target = Target(lambda v: -v["s"], {"s": 1}, POSITIVE)
    assert target.checked_log_prob({"s": torch.tensor(2.0)}) == -2
    with pytest.raises(ValueError, match="'s' lies outside its constraint"):
        target.checked_log_prob({"s": torch.tensor(-2.0)})
    target = Target.from_pyro(regression, DATA, DATA)
    with pytest.raises(ValueError, match="support"):
        target.checked_log_prob({"scale": torch.tensor(1.0), "w": torch.tensor(2.0)})


def normal_fit(y):
    return lambda v: D.Normal(v["m"][0] * DATA, v["s"]).log_prob(y).sum()


@pytest.mark.parametrize(
    ("log_prob", "init", "supports", "message"),
    [
        (lambda v: v["m"], START, None, r"must return a scalar, got shape \[2\]"),
        (lambda v: None, START, None, "must return a scalar, got NoneType"),
        (lambda v: v["m"].log().sum(), START, None, "not finite at init"),
        (lambda v: v["mu"], START, None, "asks for 'mu'"),
        (normal_fit(DATA / 0), START, POSITIVE, "NaN in the data"),
        (normal_fit(DATA[:, None]), START, POSITIVE, r"shapes \[5, 1\] and \[5\]"),
        (
            lambda v: (DATA[:, None] - v["s"] * DATA).sum(),
            START,
            None,
            r"shapes \[5, 1\] and \[5\]",
        ),
        (normal_fit(DATA), START | {"s": -1}, POSITIVE, r"init\['s'\] must lie strictly inside"),
        (normal_fit(DATA), START | {"s": 0}, {"s": constraints.nonnegative}, "strictly inside"),
        (normal_fit(DATA), START | {"s": math.nan}, None, r"init\['s'\] holds NaN"),
        (normal_fit(DATA), START, {"t": constraints.positive}, r"constraints names \['t'\]"),
        (normal_fit(DATA), START, {"s": "positive"}, "must be one of torch.distributions"),
        (normal_fit(DATA), {}, None, "init must be a dict"),
    ],
)
def test_bad_models(log_prob, init, supports, message):
    with pytest.raises(ValueError, match=message):
        Target(log_prob, init, supports)


def test_a_square_table_is_told_from_an_accident():
    table, start = torch.randn(5, 5), {"slope": torch.ones(5)}

    def fit(mean, y):
        return D.Normal(mean, 1.0).log_prob(y).sum()

    Target(lambda v: fit((v["slope"][:, None] * DATA).tanh(), table), start)
    Target(lambda v: (v["slope"][:, None] * DATA[None, :]).sum(), start)
    for accident in (
        lambda v: fit(v["slope"], table) + fit(table @ v["slope"], DATA[:, None]),
        lambda v: fit(v["slope"][:, None] * DATA, DATA.expand(5, 5)),
        lambda v: D.Poisson(v["slope"]).log_prob(DATA[:, None]).sum(),
    ):
        with pytest.raises(ValueError, match=r"shapes \[5, 1\] and \[5\].*v\[None, :\]"):
            Target(accident, start)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([1, 2, 3], [1, 2]), r"same, positive number of rows; got \[3, 2\]"),
        (([1, 2], [1, math.nan]), r"data\[1\] holds NaN or infinity at index \[1\]"),
        (([1, 2], [[1], [2]]), r"one number per row, \[2\], got \[2, 2\]"),
        (([1, 2], [[1], [2, 3]]), "rectangular array"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        Target.from_data(lambda v: 0, lambda v, x, y: -(v["w"] * x - y).square(), data, {"w": 0})
