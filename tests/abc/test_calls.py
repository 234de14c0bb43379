"""Simulators and summaries that fail, or that only seem to work on a batch."""

import random

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from bdl import abc
from tests.abc.support import OBSERVED, PRIOR, simulate
from tests.mcmc.support import short_runs

pytestmark = short_runs
COUNT = 400
KEEP_ALL = {"epsilon": 1e30, "num_simulations": COUNT, "seed": 0}
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "coin",
    [
        lambda: np.random.rand() < 0.5,  # noqa: NPY002
        lambda: RNG.random() < 0.5,
        lambda: random.random() < 0.5,
        lambda: stats.bernoulli.rvs(0.5),
        lambda: torch.randint(2, ()).item(),
    ],
)
@pytest.mark.parametrize("place", ["simulate", "summary"])
def test_noise_is_never_shared_by_a_batch(coin, place):
    def noisy(value):
        return 0 * value + float(coin())

    functions = (noisy, 0.0, None) if place == "simulate" else (lambda t: t, 0.0, noisy)
    distance = abc.rejection(PRIOR, *functions, **KEEP_ALL).stats["distance"]
    assert abs(distance.mean() - 0.5) < 4 * 0.5 / COUNT**0.5


def test_a_batched_simulator_in_numpy_keeps_its_batches():
    sizes = []

    def many(theta):
        sizes.append(np.size(np.asarray(theta)))
        return RNG.normal(theta, 1)

    abc.rejection(PRIOR, many, 0.0, **KEEP_ALL)
    assert sizes[-1] == COUNT


@pytest.mark.parametrize("summary", [lambda y: y / y.sum(), lambda y: y[:3]])
def test_a_summary_of_one_data_set_is_not_taken_for_that_of_a_batch(summary):
    def line(theta):
        return 5 + theta[:, None] * torch.arange(4)

    draws = abc.rejection(PRIOR, line, OBSERVED, summary, scale=1, **KEEP_ALL)
    expected = [(summary(y) - summary(OBSERVED)).norm() for y in line(draws["theta"][0])]
    torch.testing.assert_close(draws.stats["distance"][0], torch.stack(expected))


@pytest.mark.parametrize("place", ["simulate", "summary"])
@pytest.mark.parametrize("batched", [True, False])
def test_errors_are_counted_and_the_first_is_quoted(place, batched):
    def fragile(value):
        assert isinstance(value, torch.Tensor) == batched
        if (value > 0.75).any():
            raise OverflowError("the epidemic exploded")
        return value

    functions = (fragile, 0.0, None) if place == "simulate" else (lambda t: t, 0.0, fragile)
    quoted = rf"from {place} at theta = 0\.[789]\d*, when it raised OverflowError: the epidemic"
    with pytest.warns(UserWarning, match=quoted) as caught:
        draws = abc.rejection(dist.Uniform(0.0, 1), *functions, **KEEP_ALL)
    failed = draws.info["failed_simulations"]
    assert str(caught[0].message).startswith(f"{failed} of {COUNT} simulations raised an error")
    assert failed + draws.num_draws == COUNT
    assert abs(failed - COUNT / 4) < 4 * (COUNT * 3 / 16) ** 0.5
    assert torch.equal(draws["theta"], draws.stats["distance"])


def test_a_batch_that_fails_only_as_a_whole_is_reported():
    def small(theta):
        if len(theta) > 100:
            raise MemoryError("too many at once")
        return simulate(theta)

    with pytest.warns(UserWarning, match="worked one by one, when it raised MemoryError"):
        assert abc.rejection(PRIOR, small, OBSERVED, **KEEP_ALL).num_draws == COUNT


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_raised_carries_the_draws():
    with pytest.raises(UserWarning, match="came from simulate at theta = -") as raised:
        abc.rejection(PRIOR, torch.sqrt, 0.0, **KEEP_ALL)
    draws = raised.value.draws
    assert draws.num_draws + draws.info["failed_simulations"] == COUNT


def test_a_simulator_that_always_raises_is_refused_with_its_error():
    with pytest.raises(ValueError, match="it raised ZeroDivisionError"):
        abc.rejection(PRIOR, lambda theta: 1 / 0, OBSERVED)
    with pytest.raises(ZeroDivisionError):
        abc.rejection(PRIOR, lambda theta: 1 / 0, OBSERVED, batched=True)


def test_a_simulator_may_reuse_its_array():
    shared = np.zeros(1)

    def in_place(theta):
        shared[0] = theta
        return shared

    draws = abc.rejection(PRIOR, in_place, [0.0], **KEEP_ALL)
    torch.testing.assert_close(draws["theta"].abs().double(), draws.stats["distance"])
