"""A finished run is never thrown away."""

import math
import warnings
from unittest import mock

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D

import bdl
from bdl import ConvergenceWarning, Draws, Target
from bdl._inference import driver
from bdl.diagnostics import series
from bdl.mcmc import mclmc, metropolis, sgmcmc
from tests.mcmc.support import short_runs

pytestmark = short_runs


class Counting:
    """Its state is the number of steps taken."""

    def __init__(self, error=None, at=None):
        self.count, self.error, self.at = 0, error, at

    def step(self, warming_up):
        self.count += 1
        if self.count == self.at:
            raise self.error
        return {"n": torch.full((2,), self.count)}, {"warming_up": torch.full((2,), warming_up)}


class InBlocks(Counting):
    def sample(self, count, thin):
        records = [self.step(False) for _ in range(count * thin)][thin - 1 :: thin]
        return tuple(
            {name: torch.stack([part[name] for part in column], 1) for name in column[0]}
            for column in zip(*records, strict=True)
        )


def plan(num_draws=40, warmup=5, thin=1):
    return driver.Plan(num_draws, warmup, 2, thin, False)


def independent(**stats):
    values = torch.randn(4, 1000, 2, generator=torch.Generator().manual_seed(0))
    return Draws({"a": values}, stats=stats, labels={"a": [("north", "south")]})


@given(num_draws=st.integers(1, 45), warmup=st.integers(0, 3), thin=st.integers(1, 3))
def test_blocks_and_single_steps_keep_the_same_draws(num_draws, warmup, thin):
    for kernel in (Counting(), InBlocks()):
        draws = driver.run(kernel, plan(num_draws, warmup, thin))
        assert draws["n"][1].tolist() == [warmup + thin * (k + 1) for k in range(num_draws)]
        assert kernel.count == warmup + thin * num_draws
        assert not draws.stats["warming_up"].any()


@pytest.mark.parametrize("kernel", [Counting, InBlocks])
def test_a_run_that_stops_keeps_its_draws(kernel):
    with pytest.warns(UserWarning, match="interrupted: keeping 10 draws"):
        assert driver.run(kernel(KeyboardInterrupt(), 16), plan()).num_draws == 10
    with pytest.warns(ConvergenceWarning, match=r"keeping 30 draws.*KeyError: 'late' \(in step"):
        assert driver.run(kernel(KeyError("late"), 36), plan()).num_draws == 30
    with pytest.raises(KeyError, match="early") as raised:
        driver.run(kernel(KeyError("early"), 16), plan())
    assert raised.value.draws.num_draws == 10


def test_a_conversion_that_stops_loses_nothing():
    convert = mock.Mock(side_effect=[KeyboardInterrupt, {"m": torch.zeros(2, 40)}, MemoryError])
    assert list(driver.run(Counting(), plan(), convert)) == ["m"]
    with pytest.raises(MemoryError) as raised:
        driver.run(Counting(), plan(), convert)
    assert raised.value.draws["n"].shape == (2, 40)


@pytest.mark.parametrize(
    ("error", "message"), [(KeyboardInterrupt, "interrupted"), (ImportError("arviz"), "arviz")]
)
def test_a_diagnostic_that_stops_loses_nothing(error, message):
    draws = independent()
    with mock.patch.object(series, "ess", side_effect=error), pytest.warns(match=message):
        assert driver.checked(draws) is draws


def test_a_warning_that_is_an_error_holds_the_draws():
    def model():
        pyro.deterministic("root", pyro.sample("x", pyro.distributions.Normal(0.0, 1.0)).sqrt())

    with warnings.catch_warnings(action="error"), pytest.raises(ConvergenceWarning) as raised:
        metropolis(Target.from_pyro(model), 20, 20, seed=0)
    draws = raised.value.draws
    assert f"'root' is NaN or infinite in {(draws['x'] < 0).sum()} of the 80" in str(raised.value)
    assert "for x" in str(raised.value)  # the other variables are still checked


def test_blocked_paths_are_a_wall_and_no_divergence():
    with pytest.warns(ConvergenceWarning, match="^8 of the paths.*wall.*still right") as seen:
        driver.checked(independent(blocked=(torch.arange(1000) < 2).expand(4, -1)))
    assert "target_accept" not in str(seen[0].message)


def test_a_warning_names_an_element_by_its_label():
    draws = independent()
    draws["a"][0, :, 1] += 1
    with pytest.warns(ConvergenceWarning, match=r"R-hat is \S+ for a\[south\]"):
        driver.checked(draws)


@pytest.mark.parametrize(
    ("sample", "options", "route"),
    [
        (metropolis, {}, "recorded"),
        (metropolis, {"proposal": lambda v: {"a": D.Normal(v["a"], 1.0)}}, "loop"),
        (mclmc, {}, "recorded"),
        (sgmcmc, {"lr": 0.1}, "recorded"),
    ],
)
def test_draws_have_their_labels_and_route(sample, options, route):
    target = Target(lambda v: -v["a"].square().sum(), {"a": [0.0, 0.0]})
    target.labels = {"a": [("north", "south")]}
    draws = sample(target, 2, 0, 2, 0, **options)
    assert (draws.labels, draws.info["route"]) == (target.labels, route)


def test_a_few_draws_outside_a_support_are_kept_with_a_warning():
    target = Target(lambda v: D.Exponential(1.0).log_prob(v["x"]) - (v["x"] - 2.3) ** 2, {"x": 2})
    with pytest.warns(ConvergenceWarning, match="they are wrong.*lacks its entry in constraints"):
        assert metropolis(target, 500, 50, 8, seed=0)["x"].min() < 0


def test_a_late_divergence_keeps_the_draws_before_the_runaway(device):
    calls = []

    def log_prob(v):
        calls.append(float(v["x"].detach()))  # which also keeps it out of vmap
        return -v["x"].square() / 2 * (1 if len(calls) < 90 else 1e4)

    target = Target(log_prob, {"x": torch.zeros((), device=device)})
    with pytest.warns(ConvergenceWarning, match="stopped early.*smaller lr"):
        draws = sgmcmc(target, 120, 0, 1, seed=0, lr=0.5, sampler=bdl.optim.SGLD)
    assert 70 < draws.num_draws < 90
    assert draws["x"].abs().max() < 5 < 1e10 < max(filter(math.isfinite, calls))
