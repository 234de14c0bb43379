import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import AutoReparam, LocScaleReparam, TransformReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch.distributions import constraints
from torch.testing import assert_close

import bdl
from bdl import Target
from tests.target.pyro_support import batched, joint

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::bdl.ConvergenceWarning")

Y = torch.tensor([2.0, 3, 1, 4])
GAPPY = torch.tensor([2.0, math.nan, 1, 4])
SEEN = ~GAPPY.isnan()
STANDARD = dist.Normal(0.0, 1.0)


@pytest.fixture(autouse=True)
def _own_store():
    with pyro.get_param_store().scope():
        yield


def schools(y=Y):
    tau = pyro.sample("tau", dist.LogNormal(0.0, 1.0))
    with pyro.plate("schools", 4):
        theta = pyro.sample("theta", dist.Normal(1.0, tau))
        pyro.sample("y", dist.Normal(theta, 1.0), obs=y)


def tables():
    rows, columns = pyro.plate("rows", 4, dim=-2), pyro.plate("columns", 4, dim=-1)
    with rows:
        slope = pyro.sample("slope", STANDARD)
    with rows, columns:
        pyro.factor("y", -(slope * Y).square())
    with pyro.plate_stack("stack", (2, 3)), poutine.scale(scale=Y[:3]):
        pyro.sample("cell", dist.Gamma(2.0, 1.0))
    for i in pyro.plate("turns", 2):
        pyro.sample(f"turn{i}", dist.Beta(2.0, 3.0))
    with pyro.plate("fixed", 4, subsample=torch.tensor([0, 2])) as chosen:
        pyro.sample("part", dist.Normal(slope[0], 1.0), obs=Y[chosen])


@pytest.mark.parametrize(
    "model",
    [
        tables,
        poutine.condition(schools, {"tau": torch.tensor(2.0)}),
        poutine.do(schools, {"tau": torch.tensor(2.0)}),
        poutine.reparam(schools, {"theta": LocScaleReparam(0.3), "tau": TransformReparam()}),
        lambda: pyro.sample("factor", dist.LKJCholesky(3, 2.0)),
    ],
)
def test_the_flat_density_is_pyros_potential(model):
    start, potential, _, _ = initialize_model(model)
    flat = Target.from_pyro(model).flat()
    point = torch.cat([start[name].flatten() for name in flat.slices])
    assert_close(flat.log_prob(point), -potential(start))
    assert_close(flat.unconstrain(flat.constrain(point)), point, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "reparam", [poutine.reparam(config={"theta": LocScaleReparam(0.0)}), AutoReparam()]
)
def test_draws_hold_a_reparameterised_site(reparam):
    model = reparam(schools)
    flat = Target.from_pyro(model).flat()
    values = flat.constrain(flat.init + 0.5)
    free = {name: values[name] for name in flat.slices}
    trace = poutine.trace(poutine.condition(model, free)).get_trace()
    assert_close(values["theta"], trace.nodes["theta"]["value"])


def test_a_delta_is_no_parameter():
    def model():
        twice = pyro.sample("twice", dist.Delta(2 * pyro.sample("x", STANDARD), log_density=1.5))
        pyro.sample("y", dist.Normal(twice, 1.0), obs=Y[0])

    flat = Target.from_pyro(model).flat()
    assert flat.constrain(torch.ones(1)) == {"x": 1, "twice": 2}
    assert_close(flat.log_prob(torch.ones(1)), joint(model, {"x": torch.tensor(1.0)}))


@pytest.mark.parametrize(
    "prior",
    [
        dist.VonMises(1.0, 2.0),
        dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(2, -3)),
        dist.Wishart(torch.tensor(3.0), torch.eye(1)),
    ],
)
def test_an_unusual_prior_integrates_to_one(prior):
    flat = Target.from_pyro(lambda: pyro.sample("x", prior)).flat()
    grid = torch.linspace(-12, 8, 101)[:, None]
    assert flat.log_probs(grid).exp().sum() * 0.2 == pytest.approx(1, abs=2e-3)


def test_a_sphere_and_an_improper_prior():
    def model():
        pyro.sample("axis", dist.ProjectedNormal(torch.ones(3)))
        pyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))

    values = Target.from_pyro(model).flat().constrain(torch.randn(5))
    assert values["axis"].norm() == pytest.approx(1)
    assert values["cuts"].diff() > 0


@pytest.mark.parametrize(
    ("family", "size"),
    [
        (lambda m: dist.LogNormal(m, 1.0), 2),
        (lambda m: dist.Poisson(m.exp()), 1),
        (lambda m: dist.Binomial(5, logits=m), 1),
    ],
)
def test_obs_mask_imputes_the_missing_rows_alone(family, size):
    def model(y):
        m = pyro.sample("m", STANDARD)
        with pyro.plate("rows", 4):
            pyro.sample("y", family(m), obs=y, obs_mask=~y.isnan())

    flat, m = Target.from_pyro(model, GAPPY).flat(), torch.tensor(0.5)
    assert (len(flat.init), batched(flat)) == (size, "vectorised")
    expected = STANDARD.log_prob(m) + family(m).log_prob(GAPPY[SEEN]).sum()
    expected += (size - 1) * STANDARD.log_prob(m - m)  # the log of the missing value is m
    assert_close(flat.log_prob(m.expand(size)), expected)
    y = flat.constrain(m.expand(1000, size))["y"]
    assert (y[:, SEEN] == GAPPY[SEEN]).all()
    centre = m.exp() if size == 2 else family(m).mean
    assert abs(y[:, 1].mean() - centre) < 4 * y[:, 1].std() / math.sqrt(1000) + 1e-5


def test_padding_is_no_parameter_but_a_flat_prior_is():
    def model(seen):
        bound = pyro.sample("bound", dist.HalfNormal(1.0).mask(False))
        u = pyro.sample("u", dist.Uniform(0, bound).expand(seen.shape).mask(seen).to_event(1))
        y = GAPPY if len(seen) == 4 else GAPPY[SEEN]
        pyro.sample("y", dist.Normal(u, 1.0).mask(seen).to_event(1), obs=y)

    padded, packed = (Target.from_pyro(model, seen).flat() for seen in (SEEN, SEEN[SEEN]))
    point = torch.randn(4)
    assert_close(padded.log_prob(point), packed.log_prob(point))
    values = padded.constrain(point.expand(50, 4))
    assert_close(values["u"][0, SEEN], packed.constrain(point)["u"])
    assert 0.15 < (values["u"][:, 1] / values["bound"]).std() < 0.4
    assert_close(padded.unconstrain(values), point.expand(50, 4), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("use", "size"),
    [
        (lambda u: u[pyro.sample("z", dist.Categorical(torch.tensor([1, 1e-6, 1e-6, 1e-6])))], 4),
        (lambda u: (Y - 50 - u).relu(), 4),
        (lambda u: (u > Y + 50).float(), 4),
        (lambda u: torch.where(SEEN, Y, u), 1),
    ],
    ids=["a rare component", "a hinge", "a step", "imputation"],
)
def test_a_flat_prior_is_a_parameter_if_any_point_uses_it(use, size):
    def model():
        u = pyro.sample("u", STANDARD.expand([4]).to_event(1).mask(False))
        pyro.sample("y", dist.Normal(use(u), 1.0), obs=Y)

    assert sum(name.startswith("u") for name in Target.from_pyro(model).flat().names) == size


def test_missing_rows_of_discrete_answers_are_only_drawn():
    def model(y):
        answers = dist.Bernoulli(logits=pyro.sample("m", STANDARD).expand(3)).to_event(1)
        with pyro.plate("rows", 4):
            pyro.sample("y", answers, obs=y, obs_mask=SEEN)

    flat, m = Target.from_pyro(model, (GAPPY / GAPPY)[:, None].expand(4, 3)).flat(), torch.ones(1)
    assert_close(flat.log_prob(m), (STANDARD.log_prob(m) + 9 * m.sigmoid().log())[0])
    drawn = flat.constrain(m.expand(300, 1))["y"][:, 1]
    assert abs(drawn.mean() - m.sigmoid()) < 4 * 0.45 / 30


def test_a_mask_that_depends_on_a_latent_site_drops_nothing():
    def model():
        with poutine.mask(mask=pyro.sample("m", STANDARD) > 5):
            pyro.sample("u", STANDARD)

    assert Target.from_pyro(model).flat().names == ["m", "u"]


def regression(x, y, is_masked):
    slope, noise = pyro.sample("slope", STANDARD), pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(y)), poutine.mask(mask=~x.isnan() if is_masked else True):
        mean = slope * torch.ones(len(x))
        mean += (slope * x).tanh()
        pyro.sample("y", dist.Normal(mean.exp(), noise), obs=y)


def value_and_gradient(*args):
    point = torch.tensor([0.3, -0.2], requires_grad=True)
    value = Target.from_pyro(regression, *args).flat().log_prob(point)
    return value, torch.autograd.grad(value, point)


def test_missing_values_are_masked_left_out_or_refused():
    expected = value_and_gradient(Y[SEEN], Y[SEEN], False)
    assert_close(value_and_gradient(GAPPY, Y, True), expected)
    with pytest.warns(UserWarning, match=r"'y' have missing values.*left out \(1 in all\)"):
        assert_close(value_and_gradient(Y, GAPPY, False), expected)
    with pytest.raises(ValueError, match="NaN in the data, in x"):
        Target.from_pyro(regression, GAPPY, Y, False)


@pytest.mark.parametrize("use", [lambda x: x > 1, lambda x: x.bool(), lambda x: x.long() % 2])
def test_a_missing_value_is_no_number(use):
    def model(x, is_masked):
        likelihood = dist.Normal(pyro.sample("m", STANDARD) * use(x), 1.0)
        pyro.sample("y", likelihood.mask(x > 0 if is_masked else True).to_event(1), obs=Y)

    Target.from_pyro(model, GAPPY, True)
    with pytest.warns(UserWarning, match="in x, and the density of 'y' takes them for numbers"):
        Target.from_pyro(model, GAPPY, False)


def test_a_mask_counts_as_it_was_at_its_site():
    def model():
        m, mask = pyro.sample("m", STANDARD), SEEN.clone()
        with poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(m, 1.0), obs=Y)
        mask |= True

    expected = STANDARD.log_prob(torch.tensor([0.0, 2, 1, 4])).sum()
    assert_close(Target.from_pyro(model).log_prob({"m": torch.zeros(())}), expected)


def own_batches(choose):
    m, rows = pyro.sample("m", STANDARD), choose()
    batch = Y[rows]
    with pyro.plate("rows", 4, subsample=rows):
        pyro.sample("y", dist.Normal(m, 1.0), obs=batch)


@pytest.mark.parametrize("choose", [lambda: torch.randperm(4)[:2], lambda: torch.randint(4, (2,))])
def test_a_programs_own_random_rows_are_a_minibatch(choose):
    flat, point = Target.from_pyro(own_batches, choose).flat(), torch.zeros(1)
    prior, terms = STANDARD.log_prob(point[0]), STANDARD.log_prob(Y)
    assert_close(flat.log_prob(point), prior + terms.sum())
    assert flat.draw_rows(3)[0].shape == (3, 2)
    assert_close(flat.log_prob(point, torch.tensor([1, 3])), prior + 2 * terms[1::2].sum())


def test_rows_that_are_drawn_in_another_way_are_refused():
    with pytest.raises(ValueError, match="the density is random"):
        Target.from_pyro(own_batches, lambda: torch.randint(3, (20,)))


def test_latents_in_a_subsampled_plate_take_all_the_rows():
    def model():
        with pyro.plate("rows", 4, subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("u", STANDARD), 1.0), obs=Y[rows])

    flat = Target.from_pyro(model).flat()
    assert (len(flat.init), flat.draw_rows(3)) == (4, ())
    with pytest.raises(ValueError, match="'u' is a latent variable inside"):
        flat.draw_rows(3, batch_size=2)


@pytest.mark.parametrize("beside", [lambda: None, tables])
def test_a_column_against_a_vector_is_refused(beside):
    def model():
        beside()
        pyro.sample("slip", dist.Normal(pyro.sample("m", STANDARD) * Y, 1.0), obs=Y[:, None])

    with pytest.raises(ValueError, match=r"shapes \[4, 1\] and \[4\]"):
        Target.from_pyro(model)


def test_dropout_is_named_as_randomness():
    def model():
        loc = torch.nn.functional.dropout(pyro.sample("m", STANDARD) + Y)
        pyro.sample("y", dist.Normal(loc, 1.0), obs=Y)

    with pytest.raises(ValueError, match="log_prob is random"):
        bdl.mcmc.nuts(Target.from_pyro(model), 2, 2, seed=0)


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](1, 1)
        self.layer.weight = PyroSample(STANDARD.expand([1, 1]).to_event(2))
        self.noise = PyroParam(torch.tensor(2.0), constraint=constraints.positive)

    def forward(self):
        shift = pyro.param("shift", lambda: torch.randn(()))
        pyro.sample("y", dist.Normal(self.layer(Y[:, None])[:, 0] + shift, self.noise), obs=Y)


def test_parameters_stay_out_of_the_store_and_follow_it():
    network, at = Network(), {"layer.weight": torch.ones(1, 1)}
    target = Target.from_pyro(network)
    assert target.log_prob(at) == target.log_prob(at)
    assert not pyro.get_param_store()
    pyro.param("shift", torch.tensor(3.0))
    assert_close(target.log_prob(at), joint(network, at))


def test_held_parameters_are_named():
    with pytest.warns(UserWarning, match="'shift', 'layer.bias', 'noise' are held"):
        bdl.laplace.approximate(Target.from_pyro(Network()))


def test_advi_learns_parameters_by_their_marginal_likelihood():
    centre = torch.nn.Linear(1, 1)
    centre.weight.requires_grad_(False).zero_()
    before = centre.bias.item()

    def model():
        spread = pyro.param("spread", torch.tensor(10.0), constraint=constraints.positive)
        loc = pyro.module("centre", centre.eval())(torch.zeros(1))
        with pyro.plate("rows", 4):
            u = pyro.sample("u", dist.Normal(loc, spread))
            pyro.sample("y", dist.Normal(u, 1.0), obs=2 * Y)

    fit = bdl.vi.advi(Target.from_pyro(model), seed=0)  # y has mean 5 and variance 5
    expected = {"spread": torch.tensor(2.0), "centre$$$bias": torch.tensor([5.0])}
    assert fit.converged
    assert_close(fit.params, expected, atol=0.02, rtol=0)
    assert (fit.sample(400, seed=0)["u"].mean(1) - (1 + 1.6 * Y)).abs().max() < 4 * 0.9 / 20
    assert (centre.bias.item(), len(pyro.get_param_store())) == (before, 0)


def test_a_target_can_be_pickled_after_use():
    flat = Target.from_pyro(schools).flat()
    assert pickle.loads(pickle.dumps(flat)).log_prob(flat.init) == flat.log_prob(flat.init)
