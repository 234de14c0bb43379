import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from pyro.ops.indexing import Vindex
from torch.testing import assert_close

import bdl
from bdl import Target
from tests.target.pyro_support import batched, every_case

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::bdl.ConvergenceWarning")

Y = torch.tensor([[0.3, -1.2], [2.0, 0.7], [1.1, 1.6]])
AT = {"m": torch.tensor(0.8)}


def coin(name, logit, **options):
    logits = torch.as_tensor(logit)[..., None] * torch.arange(2)
    return pyro.sample(name, dist.Categorical(logits=logits), **options)


def normal(name, loc, obs=None):
    return pyro.sample(name, dist.Normal(loc * 1.0, 1.0), obs=obs)


def nested():
    m = normal("m", 0)
    a = coin("a", m)
    with pyro.plate("columns", 2):
        b = coin("b", a - m)
        with pyro.plate("rows", 2):
            c = coin("c", b * m)
            normal("y", a + m * Vindex(Y)[b, c], Y[:2])


def chain():
    m, before, state = normal("m", 0), 0, 0
    for t in pyro.markov(range(5), history=2):
        before, state = state, coin(f"x{t}", m * state - before)
        normal(f"y{t}", m * state, Y.flatten()[t])
    normal("after", state + coin("last", m), Y[0, 0])


def by_turns():
    m = normal("m", 0)
    for i in pyro.plate("rows", 3):
        normal(f"y{i}", m * coin(f"z{i}", m), Y[i, 0])


def branching():
    m = normal("m", 0)
    shift = m if coin("a", m, infer={"enumerate": "sequential"}) else -2 * m
    with pyro.plate("rows", 3):
        normal("y", shift * coin("z", m), Y[:, 0])


def selection():
    """All values at once would give a wrong density, and no error."""
    m = normal("m", 0)
    with pyro.plate("columns", 2):
        z = coin("z", m)
    with pyro.plate("rows", 3):
        normal("y", m * (Y * z[..., None, :]).sum(-1).mean(), Y[:, 0])


def zero_inflated():
    m = normal("m", 0)
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Poisson(m.exp() * coin("z", m)), obs=torch.tensor([0.0, 2, 0]))


CASES = {
    nested: {"a": (2, ()), "b": (2, (2,)), "c": (2, (2, 2))},
    chain: dict.fromkeys(("x0", "x1", "x2", "x3", "x4", "last"), (2, ())),
    by_turns: {f"z{i}": (2, ()) for i in range(3)},
    branching: {"a": (2, ()), "z": (2, (3,))},
    selection: {"z": (2, (2,))},
    zero_inflated: {"z": (2, (3,))},
}


@pytest.mark.parametrize("model", CASES)
def test_sums_and_draws_agree_with_brute_force(model):
    cases, log_probs = every_case(model, AT, CASES[model])
    target = Target.from_pyro(model)
    flat = target.flat()
    assert flat.names == ["m"]
    assert_close(flat.log_prob(AT["m"][None]), log_probs.logsumexp(0))
    assert_close(target.log_prob(AT), log_probs.logsumexp(0))
    assert_close(target.log_prob(AT | cases[-1]), log_probs[-1])
    assert batched(flat) == "vectorised"

    count = 40 if model is branching else 2000  # a branch on a drawn value needs a loop
    draws = flat.constrain(AT["m"].expand(count, 1))
    drawn = torch.cat([draws[name].reshape(count, -1) for name in cases[0]], 1).float()
    table = torch.stack([torch.cat([v.flatten() for v in case.values()]) for case in cases]).float()
    exact = table.T @ (log_probs.softmax(0)[:, None] * table)  # the chance of each pair
    error = (exact * (1 - exact)).clamp(min=0).sqrt() / math.sqrt(count)
    assert ((drawn.T @ drawn / count - exact).abs() <= 4.5 * error + 1e-5).all()


def recapture(seen):
    survival = pyro.sample("survival", dist.Uniform(0.0, 1.0))
    alive, known = torch.ones(len(seen)), torch.zeros(len(seen), dtype=torch.bool)
    with pyro.plate("animals", len(seen)):
        for t in pyro.markov(range(seen.shape[1])):
            with poutine.mask(mask=known):
                chance = torch.where(known, survival * alive, 1)
                alive = pyro.sample(f"z{t}", dist.Bernoulli(chance))
                pyro.sample(f"y{t}", dist.Bernoulli(0.7 * alive), obs=seen[:, t])
            known = known | seen[:, t].bool()


@settings(max_examples=5)
@given(st.lists(st.booleans(), min_size=8, max_size=8), st.floats(0.1, 0.9), st.floats(0.5, 3))
def test_masks_and_scales_act_as_in_pyro(seen, survival, scale):
    seen, at = torch.tensor(seen).view(2, 4).float(), {"survival": torch.tensor(survival)}
    model = config_enumerate(poutine.scale(recapture, scale))
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(poutine.condition(model, at), lambda _: 0, seen)
    assert Target.from_pyro(model, seen).log_prob(at).item() == pytest.approx(-loss, abs=1e-4)


def test_a_long_chain_agrees_with_the_hmm_distribution():
    y, steps = torch.randn(66), torch.tensor([[0.9, 0.1], [0.3, 0.7]])

    def by_sites():
        m, state = normal("m", 0), 0
        for t in pyro.markov(range(len(y))):
            state = pyro.sample(f"x{t}", dist.Categorical(steps[state]))
            normal(f"y{t}", m * state, y[t])

    def at_once():
        emission = dist.Normal(normal("m", 0) * torch.arange(2), 1.0)
        pyro.sample("y", dist.DiscreteHMM(torch.tensor([0.0, -99]), steps.log(), emission), obs=y)

    target = Target.from_pyro(at_once)
    assert_close(Target.from_pyro(by_sites).log_prob(AT), target.log_prob(AT))
    assert batched(target.flat()) == "vectorised"


def mixture(y, batch_size=None):
    share = pyro.sample("share", dist.Beta(1.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=batch_size):
        z = pyro.sample("z", dist.Bernoulli(share))
        pyro.deterministic("centre", 12 * z)
        normal("y", 12 * z, pyro.subsample(y, event_dim=0))


APART = torch.tensor([0.0, 1, -1, 0, 0, 11, 12, 13])  # so that share is Beta(4, 6)


@pytest.mark.parametrize("method", ["hmc", "nuts", "advi", "laplace"])
def test_every_family_draws_the_summed_sites(method):
    target = Target.from_pyro(mixture, APART)
    if method in ("hmc", "nuts"):
        draws = getattr(bdl.mcmc, method)(target, 60, 60, 2, seed=0, max_steps=4)
    else:
        fit = getattr(bdl.vi, method, bdl.laplace.approximate)(target, seed=0)
        draws = fit.sample(120, seed=0)
    assert abs(draws["share"].mean() - 0.4) < 4 * 0.148 / math.sqrt(40)
    assert (draws["z"] == (APART > 6)).all()
    assert draws["centre"].equal(12 * draws["z"])


def test_draws_of_summed_sites_follow_the_seed():
    fit = bdl.laplace.approximate(Target.from_pyro(mixture, torch.full((9,), 6.0)))
    first, again, other = (fit.sample(20, seed=seed)["z"] for seed in (0, 0, 1))
    assert first.equal(again)
    assert not first.equal(other)


def test_only_marked_sites_are_summed_for_a_method_that_takes_discrete_ones():
    plain, marked = (Target.from_pyro(m, APART) for m in (mixture, config_enumerate(mixture)))
    assert list(plain.flat(allow_discrete=True).slices) == list(marked.init) == ["share", "z"]
    assert list(marked.flat(allow_discrete=True).slices) == ["share"]
    assert batched(marked.flat(), record=True) == "recorded"


def test_a_minibatch_scales_the_sum_and_not_its_terms():
    flat = Target.from_pyro(mixture, APART / 2, 2).flat()
    assert flat.draw_rows(3)[0].shape == (3, 2)
    estimates = [flat.log_prob(flat.init, rows) for rows in torch.arange(8).view(4, 2)]
    assert_close(sum(estimates) / 4, flat.log_prob(flat.init))


def test_a_site_outside_the_subsampled_plate_takes_all_the_rows():
    def model():
        loc = normal("m", 0) * coin("z", 0.0)
        with pyro.plate("rows", 8, subsample_size=2) as rows:
            normal("y", loc, APART[rows])

    flat = Target.from_pyro(model).flat()
    assert flat.draw_rows(3) == ()
    with pytest.raises(ValueError, match="'z' is summed outside"):
        flat.draw_rows(3, batch_size=2)


def test_a_program_with_only_discrete_sites_has_its_exact_evidence():
    fit = bdl.laplace.approximate(Target.from_pyro(lambda: normal("y", coin("z", 0.0), Y[1, 0])))
    exact = dist.Normal(torch.arange(2.0), 1).log_prob(Y[1, 0]).exp().mean().log()
    assert fit.log_evidence == pytest.approx(exact.item(), abs=1e-4)
    assert list(fit.sample(2, seed=0)) == ["z"]


def count():
    normal("y", pyro.sample("z", dist.Poisson(2.0)) * normal("m", 0), Y[0, 0])


def hidden_count():
    normal("y", coin("on", -30.0) * pyro.sample("z", dist.Poisson(2.0)), Y[0, 0])


def selected():
    normal("y", pyro.sample("z", dist.Bernoulli(0.5).expand([9]).to_event(1)).sum(), Y[0, 0])


def shared():
    with pyro.plate("groups", 9):
        z = coin("z", normal("m", 0))
    normal("y", z.sum(), Y[0, 0])


def crossed():
    rows, columns = pyro.plate("rows", 5, dim=-2), pyro.plate("columns", 4, dim=-1)
    with rows:
        z = coin("z", 0.0)
    with columns:
        other = coin("other", 0.0)
    with rows, columns:
        normal("y", z * other, torch.ones(5, 4))


def changing():
    if coin("z", 0.0):
        normal("extra", 0)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (count, "cannot list the values"),
        (hidden_count, "'z' is discrete.*cannot list the values"),
        (selected, "declared with to_event"),
        (shared, "the density of 'y' changes"),
        (crossed, "different plates"),
        (changing, "'z' is discrete"),
    ],
)
def test_what_cannot_be_summed_is_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        Target.from_pyro(model).flat()
