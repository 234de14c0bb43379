"""Simulation-based calibration, on models whose posteriors have closed forms."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from torch.distributions import Bernoulli, Normal

import bdl
from bdl.diagnostics import SbcResult
from bdl.diagnostics._sbc.posterior import rank_of_first
from bdl.diagnostics._sbc.uniformity import GRID, Uniformity, counts_below

PRIOR = {"mu": Normal(0.0, 1.0)}


def sbc(prior, simulate, fit, count=100, **options):
    return bdl.diagnostics.sbc(prior, simulate, fit, count, **{"seed": 0} | options)


def simulate(values):
    return values["mu"] + torch.randn(3)


def posterior(y, shift=0.0, width=1.0):
    """Three observations give sd 1/2. `shift` is in such sds."""
    return Normal(y.sum() / 4 + shift / 2, width / 2)


def result_of(ranks, rate=0.01):
    size = len(next(iter(ranks.values())))
    empty = {"failures": {}, "warnings": {}, "untested": {}}
    draws = torch.full((size,), 100)
    return SbcResult(ranks=ranks, num_draws=draws, false_alarm_rate=rate, has_derived=True, **empty)


def test_the_band_has_its_level_and_agrees_with_the_p_value():
    test, ranks = Uniformity(80), np.random.default_rng(0).random((20_000, 80))
    lower, upper = test.band(0.1)
    counts = np.stack([counts_below(row) for row in ranks])
    leaves = ((counts < lower) | (counts > upper)).any(1)
    assert leaves.mean() == pytest.approx(0.1, abs=4 * math.sqrt(0.09 / 20_000))
    assert [test.p_value(row) <= 0.1 for row in ranks[:200]] == leaves[:200].tolist()


def test_the_p_value_of_one_value_is_that_of_its_tails():
    assert Uniformity(1).p_value(np.array([0.05])) == pytest.approx(2 * GRID[2])


def test_false_alarms_are_counted_over_all_quantities():
    alarms = [not result_of(dict(enumerate(torch.rand(5, 30))), 0.1) for _ in range(200)]
    assert np.mean(alarms) < 0.1 + 3 * math.sqrt(0.09 / 200)  # 0.41 without the correction
    assert any(alarms)


@given(size=st.integers(1, 12), levels=st.integers(1, 4))
def test_ranks_are_uniform_for_any_ties_and_any_number_of_draws(size, levels):
    torch.manual_seed(size + 100 * levels)
    values = torch.randint(levels, (size + 1, 2000)).float()
    ranks, _ = rank_of_first(values.masked_fill(values == 2, math.nan))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-5


@pytest.mark.parametrize(
    ("options", "faults"),
    [
        ({}, None),
        ({"shift": 0.6}, ("biased high",)),
        ({"shift": -3.0}, ("biased low",)),
        ({"width": 0.5}, ("too narrow",)),
        ({"width": 2.0}, ("too wide",)),
        ({"shift": 0.6, "width": 0.4}, ("biased high", "too narrow")),
    ],
)
def test_a_planted_fault_is_named(options, faults):
    result = sbc(PRIOR, simulate, lambda y: posterior(y, **options), 150)
    assert result.problems.get("mu") == faults
    assert bool(result) == (faults is None)
    assert faults is None or f"mu is {' and '.join(faults)}:" in str(result)


def test_a_right_mean_and_sd_in_a_wrong_shape():
    two_points = torch.randn(400).sign() * 0.97 + torch.randn(400) / 4
    ranks = Normal(0.0, 1.0).cdf((two_points - two_points.mean()) / two_points.std())
    assert result_of({"x": ranks}).problems == {"x": ("wrong in shape",)}


def test_only_a_quantity_with_the_data_catches_a_fit_that_ignores_them():
    blind = sbc(PRIOR, simulate, lambda y: PRIOR, 50)
    assert blind
    assert "ignores the data" in str(blind)
    error = {"error": lambda values, y: (y - values["mu"]).square().sum()}
    assert list(sbc(PRIOR, simulate, lambda y: PRIOR, 50, quantities=error).problems) == ["error"]
    known = sbc(PRIOR, lambda v: Normal(v["mu"], torch.ones(3)), lambda y: PRIOR, 50)
    assert list(known.problems) == ["log_likelihood"]


def chains(y, correlation=0.9):
    noise = np.random.normal(size=(2, 400))  # noqa: NPY002
    path = signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 100:]
    return bdl.Draws({"mu": posterior(y).mean + torch.from_numpy(path) / 2})


def test_chains_are_thinned_to_their_effective_size():
    result = sbc(PRIOR, simulate, chains, 40)
    assert result
    assert 0.5 < result.num_draws.median() / (600 * 0.1 / 1.9) < 1.3


def weighted(y):
    mu = 2 * torch.randn(1, 300)
    log_weight = posterior(y).log_prob(mu) + mu.square() / 8
    return bdl.Draws({"mu": mu}, stats={"log_weight": log_weight})


class Approximation:
    def __init__(self, y):
        self.law = posterior(y)

    def sample(self, n):
        return bdl.Draws({"mu": self.law.sample((1, n))})


@pytest.mark.parametrize(
    "fit",
    [
        weighted,
        Approximation,
        lambda y: {"mu": posterior(y).sample((50, 1)).numpy()},
        lambda y: posterior(y).sample((50,)).double(),
    ],
)
def test_each_kind_of_result(fit):
    result = sbc(PRIOR, simulate, fit, 40)
    assert result
    assert result.ranks["mu"].std() > 0.2  # draws from the proposal would give 0.14


def test_quantities_get_the_types_of_the_prior():
    def quantity(values, y):
        return y[values["k"]] * (y[:1] @ values["mu"][None])

    def fit(y):
        return {"k": torch.randint(3, (20,)).float(), "mu": torch.randn(20).double()}

    prior = PRIOR | {"k": dist.Categorical(torch.ones(3))}
    assert "q" in sbc(prior, simulate, fit, 1, quantities={"q": quantity}).ranks


def test_copies_of_a_point_are_no_pass():
    result = sbc(PRIOR, simulate, lambda y: {"mu": posterior(y).mean.expand(2, 50)}, 30)
    assert result.status == "inconclusive"
    assert "at most 1 effective draws" in str(result)


def test_a_discrete_variable_and_a_prior_without_names():
    def fit(y):
        return Bernoulli(logits=y - 0.5)

    assert sbc(Bernoulli(0.5), lambda theta: Normal(theta, 1.0), fit, 60)
    assert (
        "theta" in sbc(Bernoulli(0.5), lambda t: t + torch.randn(()), lambda y: fit(y - 3)).problems
    )


def test_failures_and_warnings_are_counted():
    calls = itertools.count()

    def fit(y):
        if (call := next(calls)) % 10 == 1:
            raise bdl.ConvergenceError("no mode")
        if call % 10 == 2:
            return {"mu": torch.full((10,), math.nan)}
        if call % 5 == 0:
            warnings.warn("R-hat is high", bdl.ConvergenceWarning, stacklevel=1)
        return posterior(y)

    result = sbc(PRIOR, simulate, fit, 50)
    assert result.status == "inconclusive"
    assert list(result.failures)[:3] == [1, 2, 11]
    assert list(result.warnings) == list(range(0, 50, 5))
    for text in ("10 of 50 fits failed", "ConvergenceError: no mode", "10 of 40 fits warned"):
        assert text in str(result)


def test_an_interrupt_that_a_sampler_catches_ends_the_study():
    calls = itertools.count()

    def conditional(state, generator):
        if next(calls) == 25:
            raise KeyboardInterrupt
        return Normal(0.0, 1.0)

    def fit(y):
        return bdl.mcmc.gibbs({"mu": conditional}, {"mu": 0.0}, 10, 0, 1)

    with pytest.warns(UserWarning, match="keeping 2 simulations"):
        assert sbc(PRIOR, simulate, fit).status == "inconclusive"


def test_the_seed_fixes_everything_and_disturbs_nothing():
    before = torch.get_rng_state()
    first, again, other = (sbc(PRIOR, simulate, chains, 3, seed=s).ranks["mu"] for s in (0, 0, 1))
    assert first.equal(again)
    assert not first.equal(other)
    assert torch.get_rng_state().equal(before)


def test_labels_untested_quantities_and_the_figure():
    def prior():
        return {"a": torch.randn(2), "one": 1.0, "hidden": Normal(0.0, 1.0)}

    def fit(_):
        values = {"a": torch.randn(1, 30, 2) + torch.tensor([0, 2]), "one": torch.ones(1, 30)}
        return bdl.Draws(values, labels={"a": [("north", r"$\oops$")]})

    result = sbc(prior, lambda values: 0, fit, 30)
    assert list(result.problems) == [r"a[$\oops$]"]
    assert list(result.untested) == ["hidden", "one"]
    figure = result.plot("a")
    figure.draw_without_rendering()
    for axes, (name, ranks) in zip(figure.axes, result.ranks.items(), strict=True):
        x, difference = axes.lines[1].get_data()
        assert axes.get_title().startswith(name)
        np.testing.assert_allclose(difference, (ranks.numpy()[:, None] < x).mean(0) - x, atol=1e-9)


def model(y=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.deterministic("log_mu", mu.log())
    with pyro.plate("rows", 20), pyro.poutine.mask(mask=torch.arange(20) < 3):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def test_a_pyro_model_whose_masked_rows_do_not_count():
    def fit(data):
        mu = posterior(data["y"][:3]).sample((30,))
        return {"mu": mu, "log_mu": mu.log()}

    result = sbc(lambda: model(torch.zeros(20)), "y", fit, 50)
    assert result
    assert list(result.ranks) == ["mu", "log_mu", "log_likelihood"]
    assert list(sbc(model, ["y"], lambda data: PRIOR, 40).problems) == ["log_likelihood"]


def unplated():
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0, 1)), 1), obs=torch.zeros(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], simulate, posterior), "prior must be"),
        ((model, simulate, posterior), "for a Pyro model"),
        ((PRIOR, "y", posterior), "simulate must be"),
        ((PRIOR, lambda values: None, posterior), "simulate returned None"),
        ((PRIOR, simulate, lambda y: None), "fit must return"),
        ((PRIOR, simulate, lambda y: {"nu": y}), "use the same names"),
        ((PRIOR, simulate, lambda y: {"mu": torch.ones(2, 9, 3)}), r"fit gave \[2, 9, 3\]"),
        ((PRIOR, simulate, lambda y: y.nothing), "first 10 fits failed.*AttributeError"),
        ((model, "z", posterior), "no site 'z'"),
        ((lambda: (model(), pyro.factor("f", torch.ones(()))), "y", posterior), "observed too"),
        ((pyro.poutine.scale(model, 2.0), "y", posterior), "subsampled or scaled"),
        ((unplated, "y", posterior), "put it in a pyro.plate"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        sbc(*arguments)


def test_a_fit_that_seeds_torch_does_not_fix_how_ties_are_broken():
    def fit(_):
        torch.manual_seed(0)
        return pd.DataFrame({"k": [0.0, 1.0]})

    ranks = sbc({"k": Bernoulli(0.5)}, lambda _: 0, fit, 8).ranks["k"]
    assert len(ranks.unique()) == 8
